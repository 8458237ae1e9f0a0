"""Published problems that bisection alone does not finish, equalities, and separable sums."""

import copyreg
import functools
import pickle
import warnings
from fractions import Fraction

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.optimize import linprog, minimize

from benchmarks.problems.programs import PROGRAMS, arguments
from jaxnsd import Interval, _formats, find_minimum, find_roots
from tests.search.checks import assert_all_verified, holders

pytestmark = [pytest.mark.usefixtures("never_compiled"), pytest.mark.filterwarnings("error")]


@pytest.mark.parametrize(
    "name", ["Rosenbrock, n = 10", "Trid, n = 10", "ex2_1_3", "ex4_1_8", "Haverly's pool", "HS71"]
)
def test_published_minima(x64, name):
    program = PROGRAMS[name]
    f, options = arguments(program, jnp)
    result = find_minimum(f, Interval(program.lo, program.hi), tol=1e-6, max_boxes=2000, **options)
    assert result.complete and len(result.boxes) == 1 and result.boxes.width.max() < 1e-2
    assert result.value.lo - 5e-8 <= program.minimum <= result.value.hi + 5e-8
    value, at_most_zero, zero = program.formulas(list(map(mpmath.mpf, result.point.tolist())), None)
    assert value <= float(result.value.hi) + 1e-12 and all(abs(h) < 1e-11 for h in zero)
    assert all(g <= 0 for g in at_most_zero) and (result.feasible is None) == (not zero)


def test_browns_system_has_three_roots(x64):
    f = lambda x: jnp.append((x + x.sum() - 8)[:-1], x.prod() - 1)
    result = find_roots(f, Interval([-1e8] * 7, [1e8] * 7), max_boxes=500)
    with mpmath.workdps(40):
        reals = [a for a in mpmath.polyroots([-1, 0, 0, 0, 0, 0, 8, -7], asc=True) if not a.imag]
        assert_all_verified(result, [[a.real] * 6 + [8 - 7 * a.real] for a in reals])


def test_a_near_triple_root_leaves_one_cluster(x64):
    terms = [24.109999999999996, -70.33, 65.33, -15.11, -5, 1]
    f = lambda z: sum(c * z**k for k, c in enumerate(terms))
    result = find_roots(f, Interval(-10 - 10j, 10 + 10j), max_boxes=2000)
    assert (len(result.verified), len(result.possible), result.complete) == (2, 1, True)
    with mpmath.workdps(60):
        roots = map(complex, mpmath.polyroots(terms, asc=True, maxsteps=500, extraprec=200))
    assert sum(bool(result.possible.contains(z).any()) for z in roots) == 3
    assert result.possible.real.width < 1e-4 and result.possible.imag.width < 1e-4


def on_a_circle(square, **options):
    h = lambda x, square: x[0] ** 2 + x[1] ** 2 - square
    f, box = lambda x, _: x[0] + 2 * x[1], Interval([-3, -3], [3, 3])
    return find_minimum(f, box, args=(square,), equalities=h, **options)


def test_the_feasible_box_holds_a_point_of_the_circle(dtype, strict):
    result = on_a_circle(3.0)
    assert result.complete and float(result.value.lo) <= -(15**0.5) <= float(result.value.hi)
    lo, hi = (
        [Fraction(x) for x in end.tolist()] for end in (result.feasible.lo, result.feasible.hi)
    )
    assert hi[0] ** 2 + hi[1] ** 2 <= 3 <= lo[0] ** 2 + lo[1] ** 2
    assert hi[0] + 2 * hi[1] <= Fraction(float(result.value.hi)) + 4 * Fraction(
        float(np.finfo(dtype).eps)
    )
    assert result.feasible.contains(result.point).all()
    assert result.feasible.width.max() < 32 * np.finfo(dtype).eps


def test_equalities_survive_pickle_and_resume():
    partial = pickle.loads(pickle.dumps(on_a_circle(3.0, tol=0.1)))
    assert partial.feasible.contains(partial.point).all()
    assert on_a_circle(3.0, tol=1e-4, resume=partial).value.width <= 1e-4
    h = lambda x: x * x - 2
    earlier = find_minimum(jnp.sin, Interval(0, 2), equalities=h)
    with pytest.raises(ValueError, match="another search"):
        find_minimum(jnp.sin, Interval(0, 2), constraints=[h, lambda x: -h(x)], resume=earlier)


def test_a_result_of_format_2_has_no_feasible_box(monkeypatch):
    def as_in_format_2(name, value):
        restore, (_, _, fields) = _formats._reduce(name, value)
        return restore, (name, 2, {key: x for key, x in fields.items() if key != "feasible"})

    for name in "MinimumResult", "MinimumResult.Best":
        reduce = functools.partial(as_in_format_2, name)
        monkeypatch.setitem(copyreg.dispatch_table, _formats._CLASSES[name], reduce)
    saved = pickle.dumps(find_minimum(jnp.cos, Interval(0, 5), tol=0.5))
    assert b"feasible" not in saved and vars(pickle.loads(saved))["feasible"] is None
    result = find_minimum(jnp.cos, Interval(0, 5), tol=1e-4, resume=pickle.loads(saved))
    assert result.complete and -1 in result.value and result.feasible is None


def test_equalities_that_nothing_meets():
    assert on_a_circle(-1e-6).value.is_empty and on_a_circle(18.001).feasible is None
    # A jump over zero is no root, and a point that only nearly meets an equality is no solution.
    for h in lambda x: jnp.where(x < 0.3, x - 0.31, x - 0.29), lambda x: (x - 0.3) ** 2 + 1e-30:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert find_minimum(jnp.sin, Interval(0, 1), equalities=h).point is None


def test_dependent_equalities_are_proved_where_they_hold_exactly(x64):
    costs = np.array([4.0, 6, 9, 5, 3, 8])
    rows = np.vstack([np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))])
    totals = np.array([15.0, 20, 10, 12, 13])
    h = lambda x: [
        sum(x[i] for i in np.flatnonzero(a)) - b for a, b in zip(rows, totals, strict=True)
    ]
    result = find_minimum(lambda x: x @ costs, Interval([0] * 6, [20] * 6), equalities=h)
    assert result.complete and linprog(costs, A_eq=rows, b_eq=totals).fun in result.value
    assert (rows @ result.point == totals).all()


def test_an_equality_may_pin_a_side_to_its_face(dtype):
    h = lambda x: [x[0] * x[1], x[1] ** 2 + x[2] ** 2 - 3]
    result = find_minimum(
        lambda x: x[0] - x[1] - 2 * x[2], Interval([0] * 3, [2] * 3), equalities=h
    )
    assert result.complete and float(result.value.lo) <= -(15**0.5) <= float(result.value.hi)
    assert result.feasible.hi[0] == 0


def test_a_touching_equality_gives_only_a_lower_bound():
    with pytest.warns(RuntimeWarning, match="follows from the others"):
        result = find_minimum(lambda x: x, Interval(0, 2), equalities=lambda x: (x * x - 2) ** 2)
    assert not result.complete and result.feasible is None and 1.41 < result.value.lo <= 2**0.5


def test_a_search_with_no_provable_point_ends():
    h = lambda x: [x @ x - 3, 2 * (x @ x) - 6]
    with pytest.warns(RuntimeWarning, match="follows from the others"):
        result = find_minimum(jnp.sum, Interval([-2, -2], [2, 2]), equalities=h, max_boxes=20_000)
    assert result.stats.stopped_by is None and -2.4496 < result.value.lo <= -(6**0.5)
    assert holders(result.boxes, [-(1.5**0.5)] * 2)


def test_a_boolean_is_no_equality():
    with pytest.raises(TypeError, match="real floats"):
        find_minimum(jnp.sin, Interval(0, 2), equalities=lambda x: x == 1)


def quartic(x, c):
    return (x**4 - 16 * x**2 + c * x).sum() + abs(x[0] - x[1]) / 4


def test_separate_terms_are_searched_one_by_one(x64):
    c = np.array([5.0, 5, 0, -3, 0, 1, 2, 7])
    result = find_minimum(quartic, Interval([-5] * 8, [5] * 8), args=(c,), max_boxes=200)
    lowest = [min(np.roots([4, 0, -32, k]), key=lambda x, k=k: x**4 - 16 * x**2 + k * x) for k in c]
    assert result.complete and len(result.boxes) == 4
    assert result.value.lo - 1e-11 <= quartic(np.array(lowest), c) <= result.value.hi + 1e-11
    for signs in (1, 1), (1, -1), (-1, 1), (-1, -1):
        point = np.array(lowest)
        point[[2, 4]] *= signs
        assert holders(result.boxes + Interval(-1e-12, 1e-12), point) == 1


def test_a_jump_can_tie_terms_together():
    f = lambda x: (x**2).sum() - jnp.where((x[0] > 0.5) & (x[2] > 0.5), 3.0, 0.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert -2.5 in find_minimum(f, Interval([-1] * 3, [1] * 3)).value


def test_a_convex_program_of_twenty_unknowns(x64):
    rng = np.random.default_rng(0)
    root, c, rows = (rng.normal(size=shape) for shape in ((20, 20), 20, (10, 20)))
    f, g = lambda x: x @ (root @ root.T / 20) @ x + c @ x, lambda x: rows @ x - 0.1
    result = find_minimum(f, Interval([-1] * 20, [1] * 20), constraints=g, max_boxes=500)
    sides = {"type": "ineq", "fun": lambda x: -g(x)}
    least = minimize(f, 0 * c, method="SLSQP", bounds=[(-1, 1)] * 20, constraints=sides, tol=1e-13)
    assert result.complete and result.value.lo - 1e-9 <= least.fun <= result.value.hi + 1e-9


def polynomial(x, q, c):
    return x @ q @ x + c @ x + c[0] * x[0] ** 3 + abs(x[1] - c[2])


def test_random_programs_against_many_local_searches(dtype):
    rng, box = np.random.default_rng(0), Interval([-1] * 3, [2] * 3)
    g = lambda x, q, c: x @ q.T @ x - c[::-1] @ x - 1
    h = lambda x, q, c: x[0] * x[1] + c[1] * x[2] - 0.25
    for i in range(3):
        args = tuple(rng.normal(size=shape).astype(dtype) for shape in ((3, 3), 3))
        result = find_minimum(polynomial, box, args=args, constraints=g, equalities=h, tol=1e-3)
        sides = [("ineq", lambda *a: -g(*a) - 1e-7), ("eq", h)]
        options = {
            "bounds": [(-1, 2)] * 3,
            "constraints": [{"type": kind, "fun": f, "args": args} for kind, f in sides],
        }
        found = [
            minimize(polynomial, x, args, "SLSQP", tol=1e-10, **options)
            for x in rng.uniform(-1, 2, (30, 3))
        ]
        best = min((x for x in found if x.success), key=lambda x: x.fun)
        assert result.complete and result.value.lo - 1e-6 <= best.fun <= result.value.hi + 1e-4, i
        assert holders(result.boxes + Interval(-1e-3, 1e-3), best.x)

"""`solve_abs_normal`, against the form's formulas in NumPy and brute force over the pieces."""

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest

from jaxnsd import RESULTS, AbsNormalForm, abs_normal_form, solve_abs_normal

from ..abs_normal.test_rules import by_formula
from ..quick import quick_jit
from .problems import dense_example, has_root, obstacle

DIRECT, ITERATIVE = "direct", "iterative"
# method, approach: store_matrices, schur, linear_solver, signed_solver
APPROACHES = {
    ("modulus", "I"): (True, True, DIRECT, None),
    ("modulus", "II"): (True, True, ITERATIVE, None),
    ("modulus", "III"): (True, False, DIRECT, None),
    ("modulus", "VI"): (False, False, ITERATIVE, None),
    ("signed", "I"): (True, True, DIRECT, DIRECT),
    ("signed", "V"): (False, False, DIRECT, ITERATIVE),
    ("signed", "VI"): (False, False, ITERATIVE, ITERATIVE),
    ("auto", "Lineax"): (False, False, lx.QR(), None),
}


def stack(problems, dtype=None):
    return [np.array(part, dtype) for part in zip(*problems, strict=True)]


def solve_all(problems, dtype=None, **options):
    def solve(*matrices):
        return solve_abs_normal(AbsNormalForm.from_matrices(*matrices), 0.0, throw=False, **options)

    parts = stack(problems, dtype)
    return jax.device_get(quick_jit(lambda parts: jax.lax.map(lambda p: solve(*p), parts))(parts))


def is_result(solution, result):
    return np.asarray(solution.result == result)


@pytest.mark.parametrize(("method", "approach"), APPROACHES)
def test_approaches(method, approach, x64):
    rng = np.random.default_rng(0)
    first, second, last = (rng.normal(size=shape) / 8 for shape in ((7, 5), (7, 7), (5, 7)))
    f = lambda x: x + last @ jnp.abs(second @ jnp.maximum(first @ x, 0.1) - 0.02)
    x, root = rng.normal(size=5), 3 * rng.normal(size=5)
    names = "store_matrices", "schur", "linear_solver", "signed_solver"
    options = dict(
        zip(names, APPROACHES[method, approach], strict=True), method=method, throw=False
    )
    solve = lambda x: solve_abs_normal(abs_normal_form(f, x), f(root) - f(x), **options)
    solution = quick_jit(solve)(x)
    assert solution.success
    np.testing.assert_allclose(x + solution.value, root, atol=1e-11)


def test_auto_finds_a_root_exactly_when_there_is_one(dtype, strict):
    rng = np.random.default_rng(1)
    problems = []
    for i in range(150):
        a, b, Z, L, J, Y = (rng.normal(size=s) for s in (5, 3, (5, 3), (5, 5), (3, 3), (3, 5)))
        problems.append((a, 3 * b, Z, np.tril(L, -1), J * (i % 2), Y))
    solutions = solve_all(problems, dtype)
    assert solutions.value.dtype == dtype
    solvable = np.array([has_root(*problem) for problem in problems])
    assert 30 < solvable.sum() < 120
    np.testing.assert_array_equal(solutions.success, solvable)
    for problem, dx in zip(problems, solutions.value, strict=True):
        if has_root(*problem):
            size = 1 + np.abs(dx).max()
            assert np.abs(by_formula(*problem, dx)).max() < 1e4 * size * np.finfo(dtype).eps


# x - 2 |x| = 1 has no root, |x| = 1 has J = 0, and x + 3 |x| = 3 is too steep for the modulus.
SCALAR = [
    ([0], [b], [[1]], [[0]], [[J]], [[Y]]) for b, J, Y in [(-1, 1, -2), (-1, 0, 1), (-3, 1, 3)]
]
SCALAR += [([0], [np.nan], [[1]], [[0]], [[1]], [[0.5]])]


@pytest.mark.parametrize(
    ("method", "results"),
    [
        ("modulus", ["diverged", "singular", "diverged", "nonfinite"]),
        ("signed", ["cycled", "singular", "successful", "nonfinite"]),
        ("auto", ["stagnated", "successful", "successful", "nonfinite"]),
    ],
)
def test_failures_are_named(method, results):
    solutions = solve_all(SCALAR, np.float32, method=method)
    for i, name in enumerate(results):
        assert is_result(solutions, getattr(RESULTS, name))[i], (i, name)


def test_auto_solves_a_system_on_which_the_signed_iteration_cycles(x64):
    """z = 1 + S |z|, where S is a cyclic shift."""
    n, rng = 5, np.random.default_rng(0)
    shift = 0.7 * np.roll(np.eye(n), 1, axis=0)
    starts = rng.choice([-1.0, 1.0], (20, n))
    problems = [(z, z - 1, np.eye(n), np.zeros((n, n)), np.eye(n), -shift) for z in starts]
    assert is_result(solve_all(problems, method="signed"), RESULTS.cycled).any()
    np.testing.assert_allclose(starts + solve_all(problems).value, 1 / 0.3)


def test_dense_example_without_factoring(dtype):
    problem = dense_example(np.random.default_rng(0), 60, 60)
    solution = solve_all([problem], dtype, linear_solver=ITERATIVE)
    assert solution.success.all()
    assert np.abs(by_formula(*problem, solution.value[0])).max() < 100 * np.finfo(dtype).eps ** 0.8


def test_a_slow_modulus_iteration_is_a_failure(x64):
    floor, force = obstacle(20)

    def solve(scale):
        form = abs_normal_form(lambda x: jnp.minimum(x - floor, scale * force(x)), 0 * floor)
        return solve_abs_normal(form, -form.y, method="modulus", max_steps=500, throw=False)

    solve = quick_jit(solve)
    good, bad = solve(19.0**-2), solve(1.0)
    assert good.success and np.sum(good.value < floor + 1e-9) == 80
    assert bad.result == RESULTS.max_steps_reached and bad.stats["residual"] > 1e-6


def test_derivative_of_the_solution_and_pytrees():
    def solve(slope, dy):
        f = lambda x: {"y": jnp.where(x["u"] > 0, slope * x["u"], x["u"])}
        form = abs_normal_form(f, {"u": jnp.array([-1.0, 1.0]), "name": "unknown"})
        return solve_abs_normal(form, {"y": dy}, throw=False).value["u"]

    # dx = (1 + (dy - 1) / slope, dy + slope - 1)
    by_slope, by_dy = quick_jit(jax.jacrev(solve, (0, 1)))(2.0, jnp.array([5.0, -3.0]))
    np.testing.assert_allclose(by_slope, [-1, 1], atol=1e-6)
    np.testing.assert_allclose(by_dy, [[0.5, 0], [0, 1]], atol=1e-6)


def test_bad_input():
    form = abs_normal_form(jnp.abs, jnp.ones(2))
    for options, message in [
        ({"method": "newton"}, "`method` must be"),
        ({"linear_solver": "lu"}, "`linear_solver` must be"),
        ({"schur": True}, "need method="),
        ({"tol": -1.0}, "`tol` must be"),
        ({"max_steps": 1.5}, "`max_steps` must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve_abs_normal(form, 0.0, **options)
    with pytest.raises(ValueError, match=r"shape \(3,\), in place of \(2,\)"):
        solve_abs_normal(form, jnp.ones(3))
    wide = abs_normal_form(jnp.max, jnp.ones(2))
    with pytest.raises(ValueError, match="1 equations in 2 unknowns"):
        solve_abs_normal(wide, 0.0)
    assert solve_abs_normal(wide, 0.0, throw=False).result == RESULTS.non_square

"""The limit at singular points, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.nn import relu
from jax.numpy.linalg import norm
from jax.scipy.special import betaln
from jax.sharding import PartitionSpec as P

import jaxnsd
from benchmarks.problems import models
from jaxnsd import clarke_grad, clarke_report
from jaxnsd._clarke.rewrite import doubts
from tests.quick import quick_jit

from .singular_points import (
    AXIAL,
    BIG,
    LIMITS,
    ONE,
    M,
    W,
    matrix_log,
    polar,
    quaternion_log,
    rodrigues,
    safe,
)

exprel = lambda x: jnp.expm1(x) / x


def close(found, expected):
    tolerance = 1e-4 if jnp.asarray(found).dtype == "float32" else 1e-5
    np.testing.assert_allclose(found, np.broadcast_to(expected, found.shape), 0, tolerance)


@pytest.mark.parametrize("f, x, limit", LIMITS.values(), ids=LIMITS)
def test_the_limit_at_every_scale(f, x, limit, dtype):
    x = np.asarray(x, dtype)
    gradient = quick_jit(lambda d, s: s * clarke_grad(lambda y: f(y / s), direction=d)(s * x))
    for seed, scale in enumerate(2.0 ** np.repeat([-10, 0, 10], 4)):
        d = np.random.default_rng(seed).normal(size=x.shape).astype(dtype)
        close(gradient(d, dtype.type(scale)), limit(d) if callable(limit) else limit)


def test_a_step_that_overflows_is_shortened(x64):
    """The scale is chosen at the point. A long step would erase the derivative of the angle."""

    def f(x):
        y = x * jnp.where(abs(x).max() <= 1e-8, 2.0**537, 1)
        return jnp.sqrt(x @ x) * jnp.cos(jnp.arctan2(y[1], y[0]))

    close(for_keys(f)(jnp.zeros(2)), [1, 0])


def test_polar_coordinates_mapped_along_different_axes(dtype):
    x, y = np.array([[[0, 1], [2, 3]], [[0, 5], [0.5, 1]]], dtype)
    weights = np.array([[1, 2], [3, 4]], dtype)
    width = lambda x, y: jnp.hypot(x, y) * jnp.cos(jnp.arctan2(y, x))
    f = lambda x, y: jnp.sum(weights * jax.vmap(width, (0, 1))(x, y))
    by_x, by_y = quick_jit(clarke_grad(f, (0, 1)))(x, y)
    close(by_x, weights)
    close(by_y, 0)


def test_the_random_direction_splits_every_eigenvalue(dtype, strict):
    """It has rank one, which alone would leave six of these eight repeated."""
    weights = jnp.asarray(BIG, dtype)

    def f(a):
        values, vectors = jnp.linalg.eigh(a)
        return jnp.sum(vectors @ jnp.diag(jnp.log(values)) @ vectors.T * weights)

    close(jax.jit(clarke_grad(f))(jnp.eye(8)), (BIG + BIG.T) / 2)


def for_keys(f):
    keys = jax.random.split(jax.random.key(0), 8)
    return quick_jit(lambda x: jax.vmap(lambda key: clarke_grad(f, key=key)(x))(keys))


def test_a_limit_that_depends_on_the_path_is_that_of_one_path(dtype):
    """Any limit of the nuclear norm's gradient is orthogonal, and no mixture of two is."""
    gradients = for_keys(lambda a: norm(a, "nuc"))
    for a in (np.zeros((5, 5)), np.ones((5, 5)), np.outer(BIG[0, :5], BIG[1, :5])):
        close(np.linalg.svd(gradients(a.astype(dtype)), compute_uv=False), 1)


def test_the_determinant_two_ranks_short(dtype):
    close(for_keys(jnp.linalg.det)(np.diag([0, 0, 3, 1]).astype(dtype)), 0)


def test_a_row_that_the_direction_moves_slowly(dtype):
    rows = np.random.default_rng(0).normal(size=(64, 4)).astype(dtype)
    rows[0] = ONE
    total = lambda qs: jax.vmap(lambda q: quaternion_log(q, "arccos"))(qs).sum()
    close(for_keys(total)(rows)[:, 0] / 6, [0, *(W / 3)])


NO_LIMIT = {
    "root": jnp.sqrt,
    "entropy": lambda x: x * jnp.log(abs(x)),
    "faint root": lambda x: x + 1e-7 * jnp.sqrt(abs(x)),
    "faint logarithm": lambda x: exprel(x) + 1e-4 * x * jnp.log(abs(x)),
    "pole under a kink": lambda x: relu(1 + x / jnp.sqrt(abs(x))),
    "oscillation": lambda x: x**2 * jnp.sin(1 / x),
    "slow oscillation": lambda x: x * jnp.sin(jnp.log(abs(x))),
}


@pytest.mark.parametrize("f", NO_LIMIT.values(), ids=NO_LIMIT)
def test_no_limit_is_no_number_and_spoils_no_other_entry(f):
    total = lambda x: f(x[0]) + 1e3 * x[1] + exprel(x[2])
    gradient = quick_jit(clarke_grad(total, direction=jnp.ones(3)))(jnp.zeros(3))
    assert not np.isfinite(gradient[0])
    np.testing.assert_allclose(gradient[1:], [1e3, 0.5], 1e-4)


def test_what_lies_nearer_than_the_steps_stays_on_its_side(x64):
    def f(x):
        kinks = relu(x[1] - 1e-12) + abs(x[2] - 1e-9) + jnp.max(x[3:5]) + jnp.floor(x[5]) * x[5]
        return exprel(x[0]) + kinks + jnp.tanh(1e5 * x[6]) / 1e5 + relu(exprel(x[7]) - 1.00001)

    x = jnp.array([0, 0, 0, 0, 1e-9, 1 - 1e-9, 0, 0])
    gradient = quick_jit(clarke_grad(f, direction=jnp.ones(8).at[3].set(5)))(x)
    close(gradient, [0.5, 0, -1, 0, 1, 0, 1, 0])


def test_a_step_that_rounding_swallows_does_not_converge(x64):
    f = lambda x: jnp.sum(x * (1 - jnp.cos(x)) / x**2 + x * (jnp.sqrt(1 + x**2) - 1) / x**2)
    speeds = 10.0 ** -np.arange(14)
    gradient = quick_jit(clarke_grad(f, direction=speeds))(jnp.zeros(14))
    assert np.isfinite(gradient[:2]).all()
    close(gradient[np.isfinite(gradient)], 1)


def test_ties_fall_as_they_do_without_a_singularity():
    mixed = np.random.default_rng(0).normal(size=(2000, 3)).astype("float32")
    kinks = lambda v: relu(jnp.tanh(mixed @ v) + (mixed @ v)[::-1] ** 2).mean()
    both = quick_jit(clarke_grad(lambda v: kinks(v) + (rodrigues(v) * M).sum()))(jnp.zeros(3))
    np.testing.assert_allclose(both - AXIAL, clarke_grad(kinks)(jnp.zeros(3)), atol=2e-5)


BATCHES = {
    "sum": lambda g, f: g(lambda xs: jax.vmap(f)(xs).sum()),
    "vmap": lambda g, f: jax.vmap(g(f)),
    "scan": lambda g, f: g(lambda xs: lax.scan(lambda c, x: (c + f(x), None), 0.0, xs)[0]),
    "in a scan": lambda g, f: lambda xs: lax.map(g(f), xs),
    "checkpoint": lambda g, f: g(lambda xs: jax.vmap(jax.checkpoint(f))(xs).sum()),
    "shard_map": lambda g, f: g(lambda xs: sharded(jax.vmap(f))(xs).sum()),
    "in a shard_map": lambda g, f: sharded(g(lambda xs: jax.vmap(f)(xs).sum())),
}


def sharded(f):
    mesh = jax.make_mesh((4,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    return jax.shard_map(f, mesh=mesh, in_specs=P("i"), out_specs=P("i"))


@pytest.mark.parametrize("batch", BATCHES.values(), ids=BATCHES)
def test_one_singular_example_among_regular_ones(batch):
    f = lambda v: jnp.sin(r := norm(v)) * v @ W / safe(r)
    xs = jax.random.normal(jax.random.key(0), (8, 3)).at[5].set(0)
    close(quick_jit(batch(clarke_grad, f))(xs), jax.vmap(jax.grad(f))(xs).at[5].set(W))


ENTRY_POINTS = {
    "value_and_grad": lambda f, x, **k: jaxnsd.clarke_value_and_grad(f, **k)(x)[1],
    "jacobian": lambda f, x, **k: jaxnsd.clarke_jacobian(lambda x: f(x) * W, **k)(x)[0],
    "vjp": lambda f, x, **k: jaxnsd.clarke_vjp(f, x, **k)[1](1.0)[0],
    "jvp": lambda f, x, **k: jaxnsd.directional_derivative(f, (x,), (1.0,), **k)[1],
    "filter": lambda f, x, **k: jaxnsd.filter_clarke_grad(**k)(f)(x),
    "filter, with value": lambda f, x, **k: jaxnsd.filter_clarke_value_and_grad(f, **k)(x)[1],
    "clarke": lambda f, x, **k: jax.grad(jaxnsd.clarke(f, **k))(x),
    "clarke, forward": lambda f, x, **k: jax.jacfwd(jaxnsd.clarke(f, **k))(x),
}


@pytest.mark.parametrize("take", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_every_entry_point_and_its_keyword(take):
    f, x = LIMITS["second-order tie"][0], jnp.zeros(())
    assert take(f, x) == 1 and take(f, x, extrapolate=False) == 0
    with pytest.raises(TypeError, match="must be True, False or None"):
        take(f, x, extrapolate="no")


@pytest.mark.parametrize("v, expected", [(1.0, 1), (-2.0, 2)])
def test_the_top_eigenvalue_is_one_sided(v, expected):
    f = lambda x: jnp.linalg.eigvalsh(x * np.array([[0.0, 1], [1, 0]]))[-1]
    close(jaxnsd.directional_derivative(f, (0.0,), (v,))[1], expected)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(outer):
    close(quick_jit(outer(clarke_grad(exprel)))(0.0), 1 / 3)


def test_a_direction_that_leaves_the_domain_is_turned_unless_it_is_given():
    f, keys = lambda x: jnp.arccos(x) ** 2, jax.random.split(jax.random.key(0), 8)
    close(quick_jit(jax.vmap(lambda key: clarke_grad(f, key=key)(1.0)))(keys), -2)
    assert not np.isfinite(quick_jit(clarke_grad(f, direction=1.0))(1.0))


def test_constants_stay_as_the_plain_program_has_them():
    def f(x, data):
        held = lax.stop_gradient(jnp.where(x == 0, 3, 7))
        return exprel(x) * held + jnp.floor(data * 10) * x + jnp.where(lax.stop_gradient(x), x, 0)

    close(quick_jit(clarke_grad(f))(0.0, np.float32(0.7)), 1.5 + 7)


def test_the_nans_on_the_way_stay_inside():
    with jax.debug_nans():
        assert clarke_grad(lambda x: jnp.where(x > 0, jnp.log(x), x))(-1.0) == 1
        close(clarke_grad(lambda x: jnp.where(x == 0, 0, jnp.sqrt(abs(x)) ** 2) - abs(x))(0.0), 0)


def test_a_pytree_of_several_dtypes_one_of_them_explicitly_sharded():
    def f(p):
        return exprel(p["rows"]).sum() * p["half"].astype("float32") + exprel(p["complex"]).imag

    with jax.set_mesh(jax.make_mesh((4,), ("i",))):
        rows = jax.device_put(np.zeros((4, 2), "float32"), P("i"))
        point = {"rows": rows, "half": jnp.float16(2), "complex": jnp.complex64(0)}
        found = quick_jit(clarke_grad(f))(point)
    for name, expected in {"rows": 1, "half": 8, "complex": -0.5j}.items():
        close(np.asarray(found[name]), expected)


@pytest.mark.parametrize("power", [np.array([1.5, 2], "float32"), 1.5 + 0j])
def test_a_constant_exponent_of_any_kind(power):
    f = jax.jit(lambda x: jnp.sum(x**power).real)
    close(clarke_grad(f)(jnp.ones(2)), np.real(power))


def test_effects_happen_once():
    calls = []
    f = lambda x: (jax.debug.callback(calls.append, x), exprel(x))[1]
    close(quick_jit(clarke_grad(f))(0.0), 0.5)
    jax.effects_barrier()
    assert calls == [0]


@pytest.mark.parametrize("entry", [lambda x: 1 + x / 2, lambda x: 1 + x * (1 - jnp.cos(x)) / x**2])
def test_a_solver_that_raises_at_a_nan_meets_none(entry):
    def f(x):
        matrix = jnp.eye(2) * jnp.where(x == 0, 1, entry(x) * jnp.sin(x) / safe(x))
        return lx.linear_solve(lx.MatrixLinearOperator(matrix), jnp.ones(2)).value.sum()

    close(quick_jit(clarke_grad(f))(0.0), -1)


def test_nor_does_one_that_a_norm_at_zero_follows():
    def f(x):
        y = lx.linear_solve(lx.MatrixLinearOperator(2 * jnp.eye(2)), x).value
        return norm(y) / (1 + x[0])

    close(quick_jit(clarke_grad(f, direction=jnp.array([3.0, 4.0])))(jnp.zeros(2)), [0.3, 0.4])


def test_a_solve_and_half_precision():
    f = lambda x: jnp.linalg.solve(jnp.eye(2) * x, jnp.expm1(x) * jnp.ones(2)).sum()
    close(quick_jit(clarke_grad(f))(0.0), 1)
    assert quick_jit(clarke_grad(exprel))(jnp.bfloat16(0)) == 0.5


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_it_lowers_without_a_callback(platform):
    f = lambda a: (polar(a) + matrix_log(a) + rodrigues(a[0]))[0, 1] + jnp.linalg.det(a)
    text = jax.jit(clarke_grad(f)).trace(jnp.eye(3)).lower(lowering_platforms=(platform,)).as_text()
    assert "f64" in text and "callback" not in text


def huber_of_a_leaky_network(w, x):
    hidden = jnp.tanh(x @ w) @ w
    error = jnp.where(hidden > 0, hidden, 0.1 * hidden) * (hidden < 6) - x
    return jnp.where(abs(error) < 1, error**2 / 2, abs(error) - 0.5).sum()


def softmax_by_hand(w, x):
    weights = jnp.exp(eqx.nn.RMSNorm(3)(x @ w))
    return jnp.log(weights / weights.sum())[0] + jax.nn.softmax(w[0], where=x > 0)[0] ** 2.0


def layers_by_hand(w, x):
    h = (x @ w - x.mean()) / jnp.sqrt((x @ w).var() + 1e-5)
    h *= (jnp.mean(h**2.0) - jnp.mean(h) ** 2 + 1e-6) ** -0.5
    return jnp.where(h >= 0, h, w[0] * h) @ jax.nn.standardize(h)


@pytest.mark.parametrize(
    "problem",
    [
        lambda: models.mlp((8, 8, 4), 4, True),
        lambda: models.cnn(2),
        lambda: models.transformer(2, 4, 8, True),
        lambda: (huber_of_a_leaky_network, M, W),
        lambda: (softmax_by_hand, M, W),
        lambda: (layers_by_hand, M, W),
        lambda: (lambda w, x: norm(w @ x) + jnp.std(w), M, W),
    ],
)
def test_an_ordinary_network_compiles_nothing_more(problem):
    loss, *args = problem()
    program = lambda **k: str(jax.make_jaxpr(clarke_grad(loss, **k))(*args))
    assert "in_float64" not in program() and len(program()) == len(program(extrapolate=False))


def test_a_large_function_is_extrapolated_only_on_request(monkeypatch):
    monkeypatch.setattr(doubts, "_MOST_ELEMENTS", 6)
    f, x = lambda x: exprel(x).sum(), jnp.zeros(7)
    assert np.isnan(clarke_grad(f)(x)).all()
    assert "try `extrapolate=True`" in str(clarke_report(f)(x))
    close(quick_jit(clarke_grad(f, extrapolate=True))(x), 0.5)


guarded = lambda x: jnp.where(x == 0, 2, x * jnp.sin(x) / safe(1 - jnp.cos(x)))

# name: (f, for each point: the words of the report, and whether it is guaranteed)
REPORTS = {
    "exprel": (LIMITS["exprel"][0], [(0.0, "Hopital", True), (1e-7, "noise", False)]),
    "guard": (guarded, [(0.0, "found by extrapolation", True), (0.5, "0 ties", True)]),
    "wrong guard": (lambda x: 1e4 + jnp.where(x * x > 0, x, 0.01), [(0.0, "a jump", False)]),
    "minimum": (
        lambda x: (jnp.sqrt(x) - 2) ** 2,
        [(4.0, "0 ties", True), (0.0, "no limit", False)],
    ),
    "eigenvalues": (
        lambda x: matrix_log(jnp.diag(jnp.array([3, x])))[0, 0],
        [(3.0, "found by extrapolation", True), (3 + 2.4e-7, "rounding noise", False)],
    ),
}


@pytest.mark.parametrize("f, cases", REPORTS.values(), ids=REPORTS)
def test_the_report_says_what_was_settled(f, cases):
    report = quick_jit(clarke_report(f))
    for x, words, is_guaranteed in cases:
        assert words in str(report(x)) and report(x).guaranteed == is_guaranteed, report(x)


@pytest.mark.parametrize("top", [jnp.expm1, lambda x: jnp.exp(x) - 1], ids=["expm1", "exp"])
def test_the_report_warns_wherever_rounding_spoils_the_gradient(top):
    f = lambda x: top(x) / x
    judge = jax.jit(lambda x: (clarke_report(f)(x).guaranteed, jax.grad(f)(x)))
    trusted = lambda xs: [slope for is_trusted, slope in map(judge, xs) if is_trusted]
    np.testing.assert_allclose(trusted(np.geomspace(1e-9, 1e-5, 500, dtype="f4")), 0.5, 0.2)
    assert len(trusted(np.geomspace(0.05, 3, 50, dtype="f4"))) == 50


def test_betaln_in_a_kink_and_in_a_quotient(x64):
    """Its tangent settles a tie, and it is evaluated beside a 0 / 0."""
    b, psi = np.array([2.0, 3.5]), scipy.special.polygamma
    rise = lambda x: (betaln(1.25 + x, b) - betaln(1.25 + 0 * x, b)).sum()
    f = lambda x: 100 * relu(-rise(x[0])) + (betaln(1.25 + x[1], b) * exprel(x[1])).sum()
    slope = (psi(0, 1.25) - psi(0, 1.25 + b)).sum()
    smooth = slope + scipy.special.betaln(1.25, b).sum() / 2
    gradient = quick_jit(lambda d: clarke_grad(f, direction=d)(np.zeros(2)))
    close(gradient(np.array([1.0, 1.0])), [-100 * slope, smooth])
    close(gradient(np.array([-1.0, 1.0])), [0, smooth])

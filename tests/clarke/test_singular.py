"""Where `jax.grad` is not finite, a subgradient is right or not finite: never a false zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.nn import relu
from jax.numpy.linalg import norm
from jax.scipy.special import xlog1py, xlogy
from jax.scipy.stats import binom

from jaxnsd import clarke, clarke_grad, clarke_jacobian, directional_derivative

from .test_reference import for_keys, identity

W = np.array([1.0, -2.0, 3.0], "float32")
ZERO = [0.0, 0.0, 0.0]
EYE = np.eye(2).tolist()


def matrix_log(a):
    values, vectors = jnp.linalg.eigh(a)
    return (vectors @ jnp.diag(jnp.log(values)) @ vectors.T)[0, 1]


def polar(a):
    u, _, vt = jnp.linalg.svd(a, full_matrices=False)
    return (u @ vt)[0, 1]


def of_norm(formula):
    def f(v):
        r = norm(v)
        return formula(v, r, jnp.where(r == 0, 1, r)) @ W

    return f


def of_square(v):
    s = jnp.sum(v**2)
    return jnp.where(s > 0, jnp.sin(jnp.sqrt(s)) * v / jnp.sqrt(s), 0) @ W


def scanned(f):
    return lambda x: lax.scan(lambda total, v: (total + f(v), None), 0.0, x)[0]


# name: (f, point, the limit, or None if there is none)
HIDDEN = {
    "guarded axis": (of_norm(lambda v, r, safe: jnp.sin(r) * (v / safe)), ZERO, W),
    "axis in a branch": (of_norm(lambda v, r, _: jnp.where(r > 0, v / r, 0) * r), ZERO, W),
    "axis guarded twice": (of_norm(lambda v, r, s: jnp.where(r == 0, 0, v / s * r)), ZERO, W),
    "test of the square": (of_square, ZERO, W),
    "matrix logarithm": (matrix_log, EYE, [[0, 0.5], [0.5, 0]]),
    "polar factor": (polar, EYE, [[0, 0.5], [-0.5, 0]]),
    "squared root": (lambda x: jnp.sqrt(x) ** 2, 0.0, 1),
    "squared root in a scan": (scanned(lambda x: jnp.sqrt(x) ** 2), ZERO, 1),
    "squared angle": (lambda x: jnp.arccos(x) ** 2, 1.0, -2),
    "cosine of a root": (lambda x: jnp.cos(jnp.sqrt(x)), 0.0, -0.5),
    "chord": (lambda x: jnp.sqrt(2 - 2 * jnp.cos(x)) - abs(x), 0.0, 0),
    "root of a product": (lambda x: jnp.sqrt(x[0] ** 2 * x[1] ** 2) - abs(x[0]), [0.0, 1.0], 0),
    "exp of log": (lambda x: jnp.exp(jnp.log(x)), 0.0, 1),
    "reciprocals": (lambda x: 1 / (1 + 1 / x), 0.0, 1),
    "overflow": (lambda x: jnp.log(1 + jnp.exp(x)), 1000.0, 1),
    "underflow": (lambda x: jnp.log(jax.nn.sigmoid(x)), -1000.0, 1),
    "through a matrix": (lambda x: jnp.sqrt(x) @ jnp.diag(jnp.sqrt(x)) @ W, ZERO, W),
    "equality guard": (lambda x: jnp.where(x == 0, 0, x * jnp.log(abs(x))), 0.0, None),
    "quotient of two": (
        lambda x: jnp.where(x[0] == 0, x[1], jnp.sin(x.prod()) / x[0]),
        [0.0, 1.0],
        [0, 1],
    ),
}


@pytest.mark.parametrize("f, x, limit", HIDDEN.values(), ids=HIDDEN)
def test_right_or_not_finite(f, x, limit):
    x = jnp.array(x)
    assert not np.isfinite(jax.grad(f)(x)).all()
    for gradient in np.asarray(for_keys(f, x)):
        finite = np.isfinite(gradient)
        if limit is None:
            assert not finite.any()
        else:
            np.testing.assert_allclose(
                gradient[finite], np.broadcast_to(limit, x.shape)[finite], atol=1e-5
            )


@pytest.mark.parametrize("name", ["squared root", "squared angle", "exp of log", "guarded axis"])
def test_forward_mode_hides_nothing_either(name):
    f, x, limit = HIDDEN[name]
    v = -jnp.ones_like(jnp.array(x)) if name == "squared angle" else jnp.ones_like(jnp.array(x))
    derivative = directional_derivative(f, (jnp.array(x),), (v,))[1]
    assert not np.isfinite(derivative) or derivative == pytest.approx(np.sum(limit * v))


def test_a_given_direction_into_a_singular_branch_is_not_turned_back():
    f = lambda x: jnp.where(x > 0, jnp.sqrt(x), 0)
    assert not np.isfinite(clarke_grad(f, direction=1.0)(0.0))
    assert clarke_grad(f, direction=-1.0)(0.0) == 0


def top_vector(a):
    return jnp.linalg.eigh(a)[1][:, -1] ** 2 @ W


def off_diagonal(x, potential=lambda r: 1 / r):
    r = norm(x[:, None] - x, axis=-1)
    return jnp.where(jnp.eye(len(x)) == 0, potential(r), 0).sum()


KEPT = {
    "sliced": (lambda x: jnp.sqrt(x)[1:].sum(), [0.0, 4.0], [0, 0.25]),
    "gathered": (lambda x: jnp.log(x)[np.array([1, 1])].sum(), [-1.0, 4.0], [0, 0.5]),
    "masked": (lambda x: (jnp.sqrt(x) * np.array([0, 1])).sum(), [0.0, 4.0], [0, 0.25]),
    "one-hot": (lambda x: (np.eye(2)[1:] @ jnp.sqrt(x))[0], [0.0, 4.0], [0, 0.25]),
    "dead unit": (lambda x: relu(x[0]) * jnp.sqrt(x[1]), [-1.0, 0.0], 0),
    "maximum": (lambda x: jnp.sqrt(x).max(), [0.0, 4.0], [0, 0.25]),
    "unused eigenvectors": (top_vector, np.diag([1.0, 1, 2]), 0),
    "row of a solve": (
        lambda x: jax.vmap(jnp.linalg.solve, (None, 0))(2 * jnp.eye(1), jnp.sqrt(x)[:, None])[1, 0],
        [0.0, 4.0],
        [0, 0.125],
    ),
    "masked in a scan": (
        scanned(lambda x: jnp.where(x > 1, jnp.sqrt(x), 0)),
        [0.0, 4.0],
        [0, 0.25],
    ),
    "checkpoint": (lambda x: jax.checkpoint(jnp.sqrt)(x)[1], [0.0, 4.0], [0, 0.25]),
    "branch of a cond": (
        lambda x: lax.cond(x[1] > 0, jnp.sqrt, jnp.sin, x)[1],
        [0.0, 4.0],
        [0, 0.25],
    ),
    "zero label": (lambda x: xlogy(np.array([0.0, 1.0]), x).sum(), [0.0, 4.0], [0, 0.25]),
    "zero label near the point": (lambda x: xlogy(relu(x[1] - 5), x[0]), [0.0, 4.0], [0, 0]),
    "kink after a zero label": (
        lambda x: identity(xlogy(np.array([0.0, 1.0]), x).sum() + x[0]),
        [0.0, 1.0],
        [1, 1],
    ),
    "guard on a zero label": (lambda x: jnp.where(x == 0, 0, xlogy(0.0, x) + x), 0.0, 1),
    "no successes": (lambda p: binom.logpmf(0.0, 3, p), 0.0, -3),
    "no failures": (lambda p: binom.logpmf(3.0, 3, p), 1.0, 3),
    "zero weight of log1p": (
        lambda x: xlog1py(np.array([0.0, 1.0]), x).sum(),
        [-1.0, 3.0],
        [0, 0.25],
    ),
    "masked to -inf": (
        lambda x: jnp.where(x > 0, jnp.log(x), -jnp.inf).sum(),
        [-1.0, 4.0],
        [0, 0.25],
    ),
    "saturated sigmoid": (lambda x: 1 / (1 + jnp.exp(-x)), -1000.0, 0),
    "saturated softmax": (lambda x: jnp.sqrt(jax.nn.softmax(x)).sum(), [0.0, -1000.0], 0),
    "bump": (lambda x: jnp.exp(-1 / x**2), 0.0, 0),
    "drag": (lambda x: x * jnp.sqrt(abs(x)) + x, 0.0, 1),
    "drag in a scan": (scanned(lambda x: (x - 1) * abs(x - 1) ** 0.5), [1.0, 1.0], 0),
    "cubed root": (lambda x: jnp.sqrt(x) ** 3, 0.0, 0),
    "damped root": (lambda x: x * jnp.exp(-jnp.sqrt(x)), 0.0, 1),
    "cusp": (lambda x: jnp.cbrt(x**5), 0.0, 0),
    "power of a norm": (lambda x: jnp.sum(x**2) ** 0.75 + jnp.sqrt(jnp.sum(x**4)), ZERO, 0),
    "root of distances": (
        lambda x: jnp.sqrt(norm(x[:, None] - x, axis=-1)).sum(),
        [[0.0], [4.0]],
        [[-0.5], [0.5]],
    ),
    "sinc": (lambda x: jnp.where(x == 0, 1, jnp.sin(x) / x), 0.0, 0),
    "exprel": (lambda x: jnp.where(x == 0, 1, jnp.expm1(x) / x), 0.0, 0.5),
    "exprel, guarded twice": (
        lambda x: jnp.where(x == 0, 1, jnp.expm1(s := jnp.where(x == 0, 1, x)) / s),
        0.0,
        0.5,
    ),
    "logarithmic mean": (lambda x: jnp.where(x != 1, (x - 1) / jnp.log(x), 1), 1.0, 0.5),
    "second order": (lambda x: jnp.where(x == 0, 0.5, (jnp.expm1(x) - x) / x**2), 0.0, 1 / 6),
    "rotation": (of_norm(lambda v, r, _: jnp.where(r > 0, jnp.sin(r) / r, 1) * v), ZERO, W),
    "rotation, guarded": (of_norm(lambda v, r, safe: jnp.sin(r) / safe * v), ZERO, W),
    "group threshold": (of_norm(lambda v, r, safe: (relu(r - 1) * v / safe) ** 2), ZERO, 0),
    "clipped": (of_norm(lambda v, r, _: v * jnp.minimum(1, 0.5 / r)), ZERO, W),
}


@pytest.mark.parametrize("f, x, expected", KEPT.values(), ids=KEPT)
def test_zeros_that_outweigh_a_pole_keep_the_limit(f, x, expected):
    gradients = for_keys(f, jnp.array(x))
    np.testing.assert_allclose(gradients, np.broadcast_to(expected, gradients.shape), atol=2e-6)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_zero_labels_in_each_mode_and_layout(differentiate):
    labels, p = jnp.array([[0.0, 1.0], [0.0, 2.0], [0.0, 0.0]]), jnp.array([0.0, 1.0])
    f = lambda p: identity(jax.vmap(xlogy, (1, 0))(labels, p).sum() + p[0])
    np.testing.assert_allclose(differentiate(clarke(f))(p), [1, 3])


@pytest.mark.parametrize("pick", [lambda y: y[::2], lambda y: y[np.array([0, 2])]])
def test_missing_data_in_a_row_that_is_sliced_away(pick):
    x, w = jnp.array([[1.0, 2.0], [jnp.nan, 3.0], [-1.0, 0.5]]), jnp.array([0.3, -0.2])
    expected = jax.grad(lambda w: jnp.tanh(x[::2] @ w).sum())(w)
    found = clarke_grad(lambda w: pick(jnp.tanh(x @ w)).sum())(w)
    np.testing.assert_allclose(found, expected, 1e-6)


HESSIANS = {
    "jacfwd": lambda f: jax.jacfwd(clarke_grad(f)),
    "jacrev": lambda f: jax.jacrev(clarke_grad(f)),
    "clarke_jacobian": lambda f: clarke_jacobian(clarke_grad(f), key=jax.random.key(7)),
    "clarke": lambda f: jax.hessian(clarke(f)),
}
METRIC = np.array([[2.0, 1.0], [1.0, 3.0]], "float32")

RADIAL = {
    "square": (lambda x: norm(x) ** 2, 2 * np.eye(2)),
    "matern": (lambda x: (1 + norm(x)) * jnp.exp(-norm(x)), -np.eye(2)),
    "metric": (lambda x: jnp.cos(jnp.sqrt(x @ METRIC @ x)), -METRIC),
    "hypot": (lambda x: jnp.cosh(jnp.hypot(x[0], 2 * x[1])), np.diag([1, 4])),
    "modulus": (lambda x: abs(lax.complex(*x)) ** 2, 2 * np.eye(2)),
    "std": (lambda x: jnp.std(x) ** 2, [[0.5, -0.5], [-0.5, 0.5]]),
    "cube": (lambda x: norm(x) ** 3, np.zeros((2, 2))),
    "sinc": (lambda x: jnp.where((r := norm(x)) == 0, 1, jnp.sin(r) / r), -np.eye(2) / 3),
    "rows": (lambda x: jax.vmap(lambda s: norm(s * x) ** 2)(jnp.arange(3.0)).sum(), 10 * np.eye(2)),
}


@pytest.mark.parametrize(
    "name, outer",
    [(name, "jacfwd") for name in RADIAL] + [("matern", outer) for outer in [*HESSIANS][1:]],
)
def test_hessian_of_a_smooth_function_of_a_norm(name, outer):
    f, expected = RADIAL[name]
    np.testing.assert_allclose(HESSIANS[outer](f)(jnp.zeros(2)), expected, atol=1e-5)


def test_hessian_under_vmap_inside_another_subgradient():
    rows = jax.vmap(clarke_grad(RADIAL["matern"][0]))
    np.testing.assert_allclose(
        clarke_jacobian(rows)(jnp.zeros((1, 2)))[0, :, 0], -np.eye(2), atol=1e-5
    )


@pytest.mark.parametrize("outer", [HESSIANS["jacrev"], lambda f: jax.jacfwd(jax.jacfwd(clarke(f)))])
def test_the_hessian_of_a_cone_is_not_finite_at_its_apex_alone(outer):
    hessian = outer(lambda x: norm(x[:2]) + x[2] ** 2)(jnp.zeros(3))
    assert not np.isfinite(hessian[:2, :2]).any()
    np.testing.assert_array_equal(hessian[2], [0, 0, 2])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("power, curvature", [(3, np.inf), (4, 2)])
def test_a_product_that_vanishes_can_have_a_derivative_that_does_not(outer, power, curvature):
    found = outer(clarke_grad(lambda x: jnp.sqrt(x) ** power, extrapolate=False))(0.0)
    assert np.isnan(found) or found == curvature


@pytest.mark.parametrize("outer", ["jacfwd", "jacrev", "clarke_jacobian"])
def test_forces_between_pairs_have_derivatives(outer):
    x = jnp.array([[0.0, 0.0], [1.0, 0.5], [-1.0, 2.0]])
    i, j = np.nonzero(1 - np.eye(3))
    expected = jax.jit(jax.hessian(lambda x: (1 / norm(x[i] - x[j], axis=-1)).sum()))(x)
    np.testing.assert_allclose(HESSIANS[outer](off_diagonal)(x), expected, atol=1e-5)


@pytest.mark.parametrize("outer", [jax.grad, clarke_grad])
def test_training_on_forces(outer):
    x = jnp.array([[0.0, 0.0], [1.0, 0.5], [-1.0, 2.0]])
    i, j = np.nonzero(1 - np.eye(3))
    potential = lambda w: lambda r: jnp.tanh(jnp.stack([1 / r, r], -1) @ w).sum(-1)
    ours = lambda w: (clarke_grad(off_diagonal)(x, potential(w)) ** 2).sum()
    pairs = lambda x, w: potential(w)(norm(x[i] - x[j], axis=-1)).sum()
    theirs = lambda w: (jax.grad(pairs)(x, w) ** 2).sum()
    w = jnp.array([[0.3, -0.2], [0.1, 0.4]])
    np.testing.assert_allclose(outer(ours)(w), jax.jit(jax.grad(theirs))(w), rtol=1e-4)


@pytest.mark.parametrize(
    ("g", "curvature"),
    [
        (lambda r: r**2.0, 2),
        (lambda r: (1 + r) ** 1.5 - 1.5 * r, 0.75),
        (lambda r: jnp.logaddexp(r, -r), 1),
    ],
)
def test_the_hessian_at_a_norm_passes_through_the_rules_of_jax(g, curvature):
    hessian = jax.jacfwd(clarke_grad(lambda x: g(jnp.linalg.norm(x))))(jnp.zeros(2))
    np.testing.assert_allclose(hessian, curvature * np.eye(2), atol=1e-5)


def test_a_norm_leaves_zero_at_any_scale():
    f = lambda x, scale: jnp.linalg.norm(x * scale)
    gradient = jax.jit(clarke_grad(f, direction=jnp.array([3.0, 4.0])))
    for scale in (1e-30, 1e-20, 3e-20, 1e-15, 1, 1e20, 1e30):
        np.testing.assert_allclose(gradient(jnp.zeros(2), scale) / scale, [0.6, 0.8], rtol=1e-5)


@pytest.mark.parametrize("root", [jnp.cbrt, lambda y: y**0.01, jnp.arcsinh])
def test_an_overflow_under_a_root_is_not_hidden(root):
    assert not np.isfinite(clarke_grad(lambda x: root(1 + jnp.exp(x)))(100.0))

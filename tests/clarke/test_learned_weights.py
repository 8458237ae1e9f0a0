"""A weight of zero cancels a pole only while it stays zero: not if it is learned too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

from jaxnsd import clarke_grad, clarke_report, clarke_vjp

METRIC = np.array([[2.0, 1.0], [1.0, 3.0]], "float32")
V = np.array([3.0, 4.0], "float32")
MODES = pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])


def weighted_norm(w, x):
    return jnp.sqrt(jnp.sum(w * x**2))


def soft_label(w, logit):
    return xlogy(jnp.stack([1 - w, w]), jax.nn.softmax(jnp.stack([0, logit]))).sum()


def by_x(f, x, extrapolate=False):
    return lambda w: clarke_grad(f, 1, extrapolate=extrapolate)(w, x)


# name: (a derivative as a function of a weight, its derivative at the weight 0)
MIXED = {
    "label": (by_x(xlogy, 0.0), np.inf),
    "inside a root": (by_x(lambda w, x: jnp.sqrt(w * x), 1.0), np.inf),
    "cotangent": (lambda w: clarke_vjp(jnp.sqrt, 0.0, extrapolate=False)[1](w)[0], np.inf),
    "third order": (
        lambda w: jax.grad(clarke_grad(lambda x: w * jnp.sqrt(x), extrapolate=False))(0.0),
        -np.inf,
    ),
    "underflow": (by_x(soft_label, -200.0), 1),
    "removable pole": (
        by_x(lambda w, x: jnp.where(x == 0, 1, (jnp.expm1(x) + w) / x), 0.0),
        -np.inf,
    ),
    "exponent": (by_x(lambda w, x: abs(x) ** (1 + w), 0.0), -np.inf),
    "inside a factor": (
        lambda w: by_x(lambda w, x: jnp.sqrt(jnp.stack([w, 1]) * x @ x) ** 2, V * [1, 0])(w)[0],
        6,
    ),
    "metric": (by_x(lambda w, x: weighted_norm(w, x) ** 2, 3.0), 6),
}


@MODES
@pytest.mark.parametrize("gradient, expected", MIXED.values(), ids=MIXED)
def test_a_mixed_derivative_is_right_or_not_finite(outer, gradient, expected):
    found = outer(gradient)(0.0)
    assert np.isnan(found) or found == pytest.approx(expected)


@MODES
def test_a_weight_that_leaves_the_pole_in_place_keeps_its_derivative(outer):
    assert outer(by_x(lambda w, x: w * (x * jnp.sqrt(abs(x)) + x), 0.0))(2.0) == 1
    exprel = lambda w, x: jnp.where(x == 0, w, jnp.expm1(w * x) / x)
    assert outer(by_x(exprel, 0.0))(2.0) == pytest.approx(2)


def test_steps_beside_the_point_do_not_take_the_weight_for_a_constant():
    found = jax.jacfwd(by_x(lambda w, x: jnp.sqrt(w * x) ** 2, 1.0, extrapolate=True))(0.0)
    assert np.isnan(found) or found == pytest.approx(1)


@MODES
def test_only_the_entry_at_the_pole_is_infinite(outer):
    f = lambda w, x: w @ jnp.where(x >= 0, jnp.sqrt(x), 0)
    gradient = clarke_grad(f, 1, direction=jnp.ones(3), extrapolate=False)
    value, weights = jnp.array([0.0, 4.0, -1.0]), jnp.array([0.0, 1.0, 0.0])
    found = outer(gradient)(weights, value)
    assert not np.isfinite(found[0, 0])
    np.testing.assert_array_equal(found.ravel()[1:], np.diag([0, 0.25, 0]).ravel()[1:])


def test_an_outer_subgradient_settles_the_ties_that_the_inner_one_leaves():
    identity = lambda u: jnp.where(u > 0, u, 0) - jnp.where(u < 0, -u, 0)
    inner = by_x(lambda w, x: identity(w * x) / (2 - x), 1.0, extrapolate=True)
    assert clarke_grad(inner)(0.0) == pytest.approx(2)


def test_a_norm_that_is_zero_by_its_learned_weights_has_a_pole():
    gradient = jax.jit(clarke_grad(weighted_norm, (0, 1)))
    for w, x in ((0 * V, V), (V * [0, 1], V * [1, 0])):
        assert not np.isfinite(gradient(jnp.array(w), jnp.array(x))[0][0])
    assert not clarke_report(weighted_norm, (0, 1), extrapolate=False)(0 * V, V).guaranteed


def test_a_learned_metric_at_zero_distance():
    distance = lambda metric, x: jnp.sqrt(x @ metric @ x)
    by_metric, by_point = clarke_grad(distance, (0, 1), direction=(0 * METRIC, V))(METRIC, 0 * V)
    np.testing.assert_allclose(by_metric, 0, atol=1e-5)
    np.testing.assert_allclose(by_point, METRIC @ V / np.sqrt(V @ METRIC @ V), 1e-4)


def test_a_learned_factor_of_a_metric_that_starts_at_zero():
    distance = lambda factor, x: jnp.sqrt(x @ (factor.T @ factor) @ x)
    found, _ = clarke_grad(distance, (0, 1), direction=(METRIC, 0 * V))(0 * METRIC, V)
    np.testing.assert_allclose(found, np.outer(METRIC @ V, V) / np.linalg.norm(METRIC @ V), 1e-4)


@pytest.mark.parametrize(
    "square",
    [
        lambda metric, d: jnp.einsum("...a,ab,...b", d, metric, d),
        lambda metric, d: jnp.sum(d @ metric * d, -1),
        lambda metric, d: jnp.sum(metric[0] * d**2, -1),
    ],
)
def test_pairwise_distances_in_a_learned_metric_need_no_extrapolation(square):
    x = jnp.array([[0.0, 0.0], [1.0, 0.5], [-1.0, 2.0]])
    i, j = np.nonzero(1 - np.eye(3))
    every = lambda metric, x: jnp.sqrt(square(metric, x[:, None] - x)).sum()
    apart = lambda metric, x: jnp.sqrt(square(metric, x[i] - x[j])).sum()
    found = clarke_grad(every, (0, 1), extrapolate=False)(METRIC, x)
    for ours, theirs in zip(found, jax.jit(jax.grad(apart, (0, 1)))(METRIC, x), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-5)

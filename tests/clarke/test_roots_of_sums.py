"""A root of a sum of squares is zero at the apex of a norm, and also where it is no norm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnsd import clarke_grad

D = np.array([0.9, 0.1, 0.5])
LAPLACIAN = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])


def haversine(x):
    along, across = jnp.sin((x[0] - x[1]) / 2), jnp.sin(x[2] / 2)
    return jnp.arcsin(jnp.sqrt(along**2 + jnp.cos(x[0]) * jnp.cos(x[1]) * across**2))


def gram(x):
    u, v = x[:2], jnp.stack([x[2], 2.0])
    return jnp.sqrt((u @ u) * (v @ v) - (u @ v) ** 2)


# name: (f, point, the `extrapolate` that it takes to find the limit)
ROOTS = {
    "haversine": (haversine, [1, 1, 0], None),
    "law of cosines": (
        lambda x: jnp.sqrt(x[0] ** 2 + x[1] ** 2 - 2 * x[0] * x[1] * jnp.cos(x[2])),
        [1, 1, 0],
        None,
    ),
    "curved factor": (lambda x: jnp.sqrt(x[0] ** 2 + x[1] * (1 - jnp.cos(x[2]))), [0, 1, 0], True),
    "product of squares": (lambda x: jnp.sqrt(x[0] ** 2 + x[1] ** 2 * x[2] ** 2), [0, 1, 0], True),
    "Gram determinant": (gram, [1, 2, 1], None),
    "kernel": (lambda x: jnp.sqrt(x @ LAPLACIAN @ x), [1, 1, 1], False),
    "positive part": (lambda x: jnp.sqrt(jax.nn.relu(x) @ x), [0, -1, 0], False),
    "clipped square": (lambda x: jnp.sqrt(jnp.maximum(x @ x, 0)), [0, 0, 0], False),
    "largest square": (lambda x: jnp.sqrt(jnp.max(x**2)), [0, 0, 0], False),
    "beside a clipped term": (
        lambda x: jnp.sqrt(jnp.maximum(x[0] ** 2 - x[1] ** 2, 0) + x[2] ** 2),
        [1, 2, 0],
        None,
    ),
}


@pytest.mark.parametrize("f, x, extrapolate", ROOTS.values(), ids=ROOTS)
def test_the_limit_of_the_gradients_nearby(f, x, extrapolate, x64):
    x = jnp.array(x, float)
    expected = jax.jit(jax.grad(f))(x + 1e-5 * D)
    found = clarke_grad(f, direction=D, extrapolate=extrapolate)(x)
    np.testing.assert_allclose(found, expected, atol=1e-4, equal_nan=False)
    if extrapolate is not False:
        found = np.asarray(clarke_grad(f, direction=D, extrapolate=False)(x))
        is_finite = np.isfinite(found)
        np.testing.assert_allclose(found[is_finite], expected[is_finite], atol=1e-4)


@pytest.mark.parametrize(
    "f, x",
    [
        (lambda x: jnp.sqrt(jnp.maximum(x[0] ** 2 - x[1] ** 2, 0)), [1.0, 2.0, 0.0]),
        (lambda x: jnp.sqrt(jnp.clip(x @ x - np.array([0.1]), 0))[0], [0.0, 0.0, 0.0]),
    ],
)
def test_a_sum_that_is_clipped_to_zero_all_round_the_point(f, x):
    np.testing.assert_array_equal(clarke_grad(f, direction=jnp.array(D))(jnp.array(x)), 0)


def variance(x):
    return jnp.mean(x**2) - jnp.mean(x) ** 2


@pytest.mark.parametrize(
    "deviation",
    [
        lambda x: jnp.sqrt(jax.nn.relu(variance(x))),
        lambda x: jnp.sqrt(jnp.maximum(variance(x), 0)),
        lambda x: jnp.where(jnp.mean(x**2) > jnp.mean(x) ** 2, jnp.sqrt(variance(x)), 0),
    ],
)
def test_a_difference_that_is_lost_in_rounding_is_not_taken_for_zero(deviation):
    gradient = jax.jit(lambda x, key: clarke_grad(deviation, key=key)(x))
    for mean in (1.0, 100.0, 1e5):
        for key in jax.random.split(jax.random.key(0), 30):
            found = gradient(jnp.full(2, mean), key)
            np.testing.assert_allclose(np.sort(found), [-0.5, 0.5], 1e-4)


def test_a_table_of_expanded_distances_with_equal_rows():
    def total(x):
        squares = jnp.sum(x**2, 1)
        return jnp.sqrt(jax.nn.relu(squares[:, None] + squares - 2 * x @ x.T)).sum()

    x, (i, j) = jnp.array([[0.0, 0], [0, 0], [10, 10], [10, 10]]), np.triu_indices(4, 1)
    gradient = jax.jit(lambda d: clarke_grad(total, direction=d)(x))
    for d in np.random.default_rng(0).normal(size=(20, 4, 2)).astype("float32"):
        near = np.asarray(x, "float64") + 1e-9 * d.astype("float64")
        units = (near[i] - near[j]) / np.linalg.norm(near[i] - near[j], axis=1, keepdims=True)
        expected = 2 * (np.eye(4)[i] - np.eye(4)[j]).T @ units
        np.testing.assert_allclose(gradient(d), expected, atol=1e-3)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "square", [lambda x: x[0] ** 2 * jnp.exp(x[1]), lambda x: x[0] ** 2 + x[0] ** 2 * x[1]]
)
def test_the_derivative_of_a_cone_by_its_weight(outer, square):
    gradient = clarke_grad(
        lambda x: jnp.sqrt(square(x)), direction=jnp.array([-0.2, 1.0]), extrapolate=False
    )
    hessian = outer(gradient)(jnp.zeros(2))
    np.testing.assert_allclose([hessian[0, 1], hessian[1, 0]], -0.5, 1e-5)


def test_an_odd_root_of_a_negative_sum_bends_down():
    gradient = clarke_grad(lambda x: jnp.cbrt(-(x**6)), extrapolate=False)
    assert jax.jacfwd(gradient)(0.0) == pytest.approx(-2)


def test_cubes_that_cancel_leave_a_cusp():
    f = lambda x: jnp.cbrt(x[0] ** 3 + x[1] ** 3 - 2 * ((x[0] + x[1]) / 2) ** 3)
    assert not np.isfinite(clarke_grad(f)(jnp.ones(2))).any()


def test_an_expanded_distance_follows_the_given_direction():
    f = lambda x, y: jnp.sqrt(x @ x + y @ y - 2 * (x @ y))
    point, direction = jnp.array([1.0, 2.0]), (jnp.array([-3.0, 4.0]), jnp.zeros(2))
    found = clarke_grad(f, (0, 1), direction=direction)(point, point)
    np.testing.assert_allclose(found, [[-0.6, 0.8], [0.6, -0.8]], 1e-5)

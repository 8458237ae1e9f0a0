"""With `identity` as the activation, a model must have the gradient of its linear twin."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest

from jaxnsd import clarke, clarke_grad, filter_clarke_value_and_grad

from .test_api import assert_trees_close
from .test_reference import identity

KEY = jax.random.key(0)
# The first row is the mean, so that it meets the kink after batch normalisation.
BATCH = jnp.array([[0.0, 0.0], [1.0, -2.0], [-1.0, 2.0], [0.0, 0.0]])


def loss_of(outputs):
    return jnp.sum(jnp.sin(outputs + jnp.arange(4.0)[:, None]))


def test_equinox_with_dropout_and_batch_norm():
    def run(transform, activation):
        layers = [eqx.nn.BatchNorm(2, "batch", mode="batch"), eqx.nn.Lambda(activation)]
        layers += [eqx.nn.Dropout(0.3), eqx.nn.Linear(2, 3, key=KEY)]
        model, state = eqx.nn.make_with_state(eqx.nn.Sequential)(layers)

        def loss(model, state, *, key):
            apply = lambda x, key: model(x, state, key=key)
            y, state = jax.vmap(apply, out_axes=(0, None), axis_name="batch")(
                BATCH, jax.random.split(key, 4)
            )
            return loss_of(y), state

        return jax.tree.leaves(eqx.filter_jit(transform(loss, has_aux=True))(model, state, key=KEY))

    assert_trees_close(
        run(filter_clarke_value_and_grad, identity),
        run(eqx.filter_value_and_grad, lambda x: x),
        atol=1e-5,
    )


def test_linen_with_dropout_and_batch_norm():
    def run(transform, activation):
        model = nn.Sequential(
            [nn.BatchNorm(False), activation, nn.Dropout(0.3, deterministic=False), nn.Dense(3)]
        )
        variables = jax.jit(model.init)(KEY, BATCH)

        def loss(params):
            y, state = model.apply(
                {**variables, "params": params}, BATCH, rngs=KEY, mutable="batch_stats"
            )
            return loss_of(y), state

        return jax.jit(transform(loss, has_aux=True))(variables["params"])

    assert_trees_close(run(clarke_grad, identity), run(jax.grad, lambda x: x), atol=1e-5)


def test_nnx_updates_its_state_inside_clarke(nnx):
    def run(wrap, activation):
        rngs = nnx.Rngs(0)
        model = nnx.Sequential(
            nnx.BatchNorm(2, rngs=rngs),
            activation,
            nnx.Dropout(0.3, rngs=rngs),
            nnx.Linear(2, 3, rngs=rngs),
        )
        step = nnx.jit(nnx.value_and_grad(wrap(lambda model, x: loss_of(model(x)))))
        results = [step(model, BATCH), step(model, 2 * BATCH)]
        return jax.tree.leaves((results, nnx.state(model, nnx.Any(nnx.BatchStat, nnx.RngCount))))

    assert_trees_close(run(clarke, identity), run(lambda f: f, lambda x: x), atol=1e-5)


@pytest.mark.parametrize("least_squares", [False, True])
def test_optimistix_leaves_a_false_stationary_point(least_squares):
    residual = lambda x, target: identity(x) - target
    target = jnp.array([1.0, -2.0])
    if least_squares:
        solution = optx.least_squares(
            clarke(residual), optx.GaussNewton(1e-5, 1e-5), jnp.zeros(2), target
        )
    else:
        loss = clarke(lambda x, target: jnp.sum(residual(x, target) ** 2))
        solution = optx.minimise(loss, optx.BFGS(1e-5, 1e-5), jnp.zeros(2), target)
    np.testing.assert_allclose(solution.value, target, atol=1e-4)


def test_kink_after_an_optimistix_solve():
    def f(a):
        root = optx.root_find(
            lambda x, a: x**3 + 2 * x - a, optx.Newton(1e-6, 1e-6), jnp.zeros(()), a
        )
        return identity(root.value)

    assert clarke_grad(f)(0.0) == pytest.approx(0.5)

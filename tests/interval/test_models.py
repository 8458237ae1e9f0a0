"""Equinox and Flax models, as written."""

import equinox as eqx
import flax.linen as fl
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnsd import Interval, interval, interval_grad
from tests.quick import quick_jit

KEY = jax.random.key(0)


def equinox_mlp():
    return eqx.nn.MLP(20, 3, 20, 2, jax.nn.gelu, key=KEY), (20,)


def equinox_cnn():
    layers = [
        eqx.nn.Conv2d(1, 2, 3, key=KEY),
        eqx.nn.Lambda(jax.nn.relu),
        eqx.nn.MaxPool2d(2, 2),
        eqx.nn.Dropout(0.25),
        eqx.nn.AvgPool2d(2),
    ]
    return lambda x: eqx.nn.Sequential(layers)(x, key=KEY), (1, 8, 8)


def equinox_attention():
    attention, norm = eqx.nn.MultiheadAttention(2, 8, key=KEY), eqx.nn.LayerNorm(8)
    return lambda x: jax.vmap(norm)(x + attention(x, x, x, jnp.tri(5, dtype=bool))), (5, 8)


def jax_attention():
    return lambda x: jax.nn.dot_product_attention(x, x, x, is_causal=True), (1, 4, 2, 4)


def flax_model(shape, *layers):
    model = fl.Sequential(layers)
    variables = quick_jit(model.init)(KEY, jnp.zeros(shape))
    return lambda x: model.apply(variables, x), shape


def flax_cnn():
    pool = lambda x: fl.max_pool(x, (2, 2), (2, 2)).reshape(2, -1)
    norm = fl.BatchNorm(use_running_average=True)
    return flax_model((2, 4, 4, 1), fl.Conv(2, (3, 3)), norm, fl.leaky_relu, pool, fl.Dense(3))


def flax_attention():
    return flax_model((4, 8), fl.LayerNorm(), fl.MultiHeadAttention(2), fl.Dense(2), fl.log_softmax)


def around(shape, radius):
    rng = np.random.default_rng(0)
    center = rng.normal(size=shape).astype(np.float32)
    inside = center + 0.9 * radius * rng.uniform(-1, 1, (64, *shape)).astype(np.float32)
    return Interval.around(center, radius), inside


def assert_encloses(bounds, values):
    assert (values >= bounds.lo[None]).all() and (values <= bounds.hi[None]).all()
    assert (bounds.width < 0.5).all()


@pytest.mark.parametrize(
    "build", [equinox_mlp, equinox_cnn, equinox_attention, jax_attention, flax_cnn, flax_attention]
)
def test_outputs(build):
    f, shape = build()
    box, inside = around(shape, 1e-4)
    bounds = quick_jit(interval(f))(box)
    assert_encloses(bounds, quick_jit(jax.vmap(f))(inside))
    assert bounds.is_continuous.all()


@pytest.mark.parametrize("build", [equinox_mlp, flax_cnn])
def test_gradients(build):
    f, shape = build()
    loss = lambda x: (f(x) ** 2).mean()
    box, inside = around(shape, 1e-4)
    assert_encloses(
        quick_jit(interval_grad(loss))(box), quick_jit(jax.vmap(jax.grad(loss)))(inside)
    )

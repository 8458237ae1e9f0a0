"""Functions of three numbers with many outputs each, so that one compilation tests many rules."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn

from jaxnsd import intersect, monotone


def _joined(*parts):
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _weights(*shape):
    return np.random.default_rng(sum(shape)).integers(-8, 9, shape).astype(np.float32) / 8


def arithmetic(v):
    x, y, z = v
    return _joined(x * y - z, (x + y) / (z * z + 1), x / y, v**3, v @ v, v.prod(), v**0 + v**1)


def elementary(v):
    return _joined(jnp.exp(v), jnp.sin(v * v[::-1]), jnp.tanh(v), nn.silu(v))


def kinks(v):
    x, y, z = v
    pieces = abs(v), nn.relu(v - 0.5), jnp.minimum(x * y, z), jnp.clip(x, y, z), v.max()
    return _joined(*pieces, jnp.sort(v), abs(x * y - 0.25) * z)


def choices(v):
    x, y, _ = v
    huber = jnp.where(abs(v) < 1, 0.5 * v**2, abs(v) - 0.5)
    return _joined(huber, nn.elu(v), jnp.where(x > y, x * y, y * y), jnp.where(v == 0, 0, 3 * v))


def edges(v):
    """Jumps, poles and the edges of domains."""
    x, y, z = v
    jumps = jnp.floor(x) + y, jnp.where(v > 0, v + 1, v), v[jnp.argmax(v)] * z, x % 1.5
    hidden = jnp.where(jnp.isnan(0 * jnp.sqrt(v)), 5, v), jnp.where(v > 1, jnp.log(v), v - 1)
    return _joined(*jumps, *hidden, 1 / v, jnp.sqrt(v), jnp.tan(v))


def layers(v):
    image = (_weights(16, 3) @ v).reshape(1, 1, 4, 4)
    maps = nn.relu(lax.conv(image, _weights(2, 1, 3, 3).astype(v.dtype), (1, 1), "SAME"))
    pooled = lax.reduce_window(maps, -np.inf, lax.max, (1, 1, 2, 2), (1, 1, 2, 2), "VALID")
    logits = _weights(3, 8) @ pooled.ravel()
    return _joined(logits, nn.softmax(logits))


def loops(v):
    last, all_ = lax.scan(lambda c, x: (c * x + 0.5, c), 1.0, v)
    squared = lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] ** 2 - v[0]), (0, v[1]))
    branch = lax.cond(v.sum() > 0, lambda: v.sum() * v[0], lambda: v[::2].sum() + 1)
    return _joined(last, all_, squared[1], branch)


@jax.custom_jvp
def _liar(x):
    return x * x


_liar.defjvp(lambda xs, ts: (_liar(*xs), 0 * ts[0]))


def annotated(v):
    x, y, _ = v
    both = intersect(x * (1 + y) + y, x + (x + 1) * y)
    return _joined(
        _liar(v), v * lax.stop_gradient(v), both, monotone(lambda t: t / (1 + abs(t)))(v)
    )


GROUPS = [arithmetic, elementary, kinks, choices, edges, layers, loops, annotated]

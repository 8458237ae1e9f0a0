"""Functions of six numbers, with their numbers of switches where those are specified."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn

from jaxnsd import intersect, kink

W = np.random.default_rng(0).normal(size=(6, 6)).astype(np.float32) / 2


def mix(x):
    return jnp.asarray(W, x.dtype) @ x


def pool(x, size, stride, padding, op=lax.max, **options):
    start = -jnp.inf if op is lax.max else jnp.inf
    return lax.reduce_window(x, start, op, size, stride, padding, **options)


def recurrent(x, reverse=False):
    def step(h, u):
        h = nn.relu(mix(h) + u) - jnp.abs(h) / 4
        return h, h.max()

    return lax.scan(step, x, x[:3], reverse=reverse)


def nested_scans(x):
    inner = lambda c, u: (jnp.maximum(c - u, u), None)
    return lax.scan(lambda c, u: (lax.scan(inner, jnp.abs(c) - u, x)[0], c), 0.0, x[:2])


def chosen_branch(x):
    step = lambda i, x: lax.cond(i % 2 == 0, lambda: jnp.abs(mix(x)), lambda: x - x.min())
    return lax.fori_loop(0, 3, step, x)


def huber(x, d=0.5):
    return jnp.where(jnp.abs(x) < d, x**2 / 2, d * (jnp.abs(x) - d / 2))


PIECEWISE_LINEAR = {
    "abs": (lambda x: jnp.abs(jnp.abs(x) - 1), 12),
    "max and min": (lambda x: jnp.maximum(x[:3], x[3:]) - jnp.minimum(x[0], mix(x)[:3]), 6),
    "clamp": (lambda x: lax.clamp(x[0], x, x[1]) + jnp.clip(x, -0.5, 1), 24),
    "network": (lambda x: mix(nn.relu(mix(nn.relu(mix(x))))), 12),
    "relu6": (lambda x: nn.relu6(5 * x) + nn.hard_sigmoid(4 * x), 24),
    "leaky_relu": (lambda x: nn.leaky_relu(x, 0.2), 6),
    "hard_tanh": (nn.hard_tanh, 12),
    "where of two": (lambda x: jnp.where(x[:3] > x[3:], x[:3], x[3:]), 3),
    "where, shifted": (lambda x: jnp.where(x[0] - 1 <= 0, 0.0, x[0] - 1), 1),
    "where, rounded": (lambda x: jnp.where(x > 0.1, 3 * x - 0.3, 0.0), 6),
    "where, scaled": (lambda x: jnp.where(2 * x - 1 > 0, x, 0.5), 6),
    "where, difference": (lambda x: jnp.where(x[:3] - x[3:] > 0, x[:3], x[3:]), 3),
    "where, broadcast": (lambda x: jnp.where(x[0] > 0, x[0] + x, x), 1),
    "where, data": (lambda x: jnp.where(x < mix(jnp.ones_like(x)), mix(jnp.ones_like(x)), x), 6),
    "where, equal": (lambda x: jnp.where(x == 0, 0.0, 3 * x), 0),
    "mask": (lambda x: (x > 0) * x, 6),
    "shrinkage": (lambda x: jnp.sign(x) * jnp.maximum(jnp.abs(x) - 0.5, 0), None),
    "cond": (lambda x: lax.cond(x[0] > 0, lambda u: u, lambda u: -2 * u, x[0]), 1),
    "reductions": (lambda x: (x.max(), x.reshape(2, 3).min(1)), 9),
    "masked maximum": (lambda x: jnp.max(x, where=np.arange(6) > 3, initial=-jnp.inf), None),
    "pooling": (lambda x: pool(x.reshape(2, 3), (2, 2), (1, 2), "SAME"), None),
    "dilated pooling": (lambda x: pool(x, (2,), (2,), "VALID", lax.min, window_dilation=(2,)), 2),
    "cumulative": (lambda x: lax.cummax(x) + lax.cummin(x, reverse=True), None),
    "sort": (lambda x: (jnp.sort(x), jnp.sort(x.reshape(3, 2), 0, descending=True)), None),
    "median": (lambda x: jnp.median(x[:5]) + lax.top_k(x, 2)[0], None),
    "segments": (lambda x: jax.ops.segment_max(x, np.array([2, 0, 2, 9, 1, 2]), 3), None),
    "scatter": (lambda x: x.reshape(3, 2).at[np.array([1, 1])].min(mix(x)[:4].reshape(2, 2)), None),
    "interp": (lambda x: jnp.interp(x, jnp.arange(-1.0, 2), jnp.array([1.0, -2.0, 0.5])), 18),
    "infinite bounds": (lambda x: jnp.nan_to_num(jnp.clip(x, -jnp.inf, jnp.inf)), None),
    "scan": (recurrent, 51),
    "reverse scan": (lambda x: recurrent(x, reverse=True), 51),
    "nested scans": (nested_scans, 14),
    "chosen branch": (chosen_branch, 33),
    "as computed": (lambda x: jnp.abs(lax.stop_gradient(x)) + jax.checkpoint(nn.relu)(x), 12),
    "intersect": (lambda x: intersect(jnp.abs(x), jnp.maximum(x, -x)), 6),
    "continuous black box": (kink(lambda x: jnp.abs(x - 1)), 6),
}

PIECEWISE_SMOOTH = {
    "product": (lambda x: jnp.abs(x * x[::-1] - jnp.sin(x)) * jnp.exp(nn.relu(x)), 12),
    "elu": (lambda x: nn.elu(x, 2.0) + nn.selu(x), 12),
    "other activations": (lambda x: nn.celu(x) + nn.hard_silu(x) + nn.sparse_plus(x), None),
    "huber": (huber, None),
    "where with a sum": (lambda x: jnp.where(x > 0, x * x.sum(), 0), 6),
    "where with a varying level": (lambda x: jnp.where(x > x[0], x * x, x * x[0]), 6),
    "signed": (lambda x: jnp.sign(x) * jnp.log1p(jnp.abs(x)), None),
    "softplus": (lambda x: nn.softplus(x) + nn.log_sigmoid(x) + nn.mish(x) + nn.gelu(x), 0),
    "logsumexp": (lambda x: nn.logsumexp(x) + nn.softmax(x) * nn.log_softmax(x), 0),
    "logaddexp": (lambda x: jnp.logaddexp(x, x[0]) + jnp.hypot(x, 1) + jnp.sinc(x), 0),
    "linear algebra": (lambda x: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(6), jnp.abs(x)), 6),
    "determinant": (lambda x: jnp.linalg.slogdet(jnp.outer(x, x) + jnp.eye(6))[1], 0),
    "complex": (lambda x: jnp.abs(jnp.fft.fft(nn.relu(x)) + 20), 6),
}


def points(count, seed=0):
    """Generic points, and points on a grid of halves, which are full of ties."""
    x = np.random.default_rng(seed).normal(size=(count, 6))
    x[::2] = np.round(2 * x[::2]) / 2
    x[0] = 0
    return x


def flat(tree):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])

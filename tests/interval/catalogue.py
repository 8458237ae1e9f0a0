"""Functions of six numbers that between them use every rule. Constants are exact in float32."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn

_rng = np.random.default_rng(2)
constant = lambda *shape: _rng.normal(size=shape).astype(np.float32)
W, SMALL, KERNEL, TABLE = constant(50, 6), constant(3, 6), constant(2, 1, 2, 2), constant(5, 4)
KNOTS, HEIGHTS = np.float32([-1, -0.25, 0, 1.5]), np.float32([1, -1, 0.5, 0.25])
SEGMENTS, MASK = np.array([0, 1, 0, 2, 1, 0]), np.array([1, 0, 1, 1, 0, 1], bool)

like = lambda c, x: jnp.asarray(c, x.dtype)
grid = lambda x: x.reshape(2, 3)
index = lambda t: (t + 2).astype(np.int32)
join = lambda *parts: jnp.concatenate([jnp.ravel(p) for p in parts])
image = lambda x: x.reshape(1, 1, 2, 3)
pool = lambda x, start, op: lax.reduce_window(grid(x), start, op, (2, 2), (1, 1), "SAME")
matrix = lambda x: x[:4].reshape(2, 2) / 4 + like(np.eye(2) * 3, x)

# The range is exact, and is reached at corners.
EXACT = {
    "movement": lambda x: join(grid(x).T[::-1], jnp.pad(x, 1), x[SEGMENTS], *jnp.split(x, 2)),
    "updates": lambda x: join(x.at[2].set(x[0]), lax.dynamic_update_slice(x, x[:2], [3])),
    "sums": lambda x: join(x.sum(), grid(x).mean(0), jnp.cumsum(x), lax.cumsum(x, reverse=True)),
    "long sum": lambda x: jnp.tile(x, 200).mean(),
    "products": lambda x: join(x.prod(), jnp.cumprod(x), x[:5].prod()),
    "extrema": lambda x: join(x.max(), grid(x).min(1), lax.cummax(x), lax.cummin(x, reverse=True)),
    "pooling": lambda x: join(
        pool(x, -np.inf, lax.max), pool(x, np.inf, lax.min), pool(x, 0.0, lax.add)
    ),
    "order": lambda x: join(jnp.sort(x), lax.top_k(x, 2)[0], jnp.sort(grid(x), 0, descending=True)),
    "segments": lambda x: join(
        jax.ops.segment_sum(x, SEGMENTS, 3), jax.ops.segment_max(x, SEGMENTS, 3)
    ),
    "matrix products": lambda x: join(like(W, x) @ x, x @ like(W, x).T, like(SMALL, x) @ x),
    "convolution": lambda x: lax.conv(image(x), like(KERNEL, x), (1, 1), "SAME"),
    "softmax": lambda x: join(nn.softmax(8 * x), nn.softmax(grid(x), 0), nn.softmax(x, where=MASK)),
    "log softmax": lambda x: join(nn.log_softmax(x), nn.logsumexp(grid(x), 1)),
    "activations": lambda x: join(
        nn.softplus(x), nn.elu(x), nn.soft_sign(x), nn.squareplus(x), nn.sigmoid(x), nn.tanh(x)
    ),
    "kinked activations": lambda x: join(
        nn.relu6(x), nn.hard_tanh(x), nn.leaky_relu(x, 0.25), nn.sparse_plus(x), nn.celu(x)
    ),
    "scan": lambda x: lax.scan(lambda c, t: (jnp.tanh(c) + t, c), like(0, x), x)[1],
    "counted loop": lambda x: lax.while_loop(
        lambda s: s[0] < 3, lambda s: (s[0] + 1, jnp.tanh(s[1])), (0, x)
    )[1],
}

CONTINUOUS = {
    "two boxes": lambda x: join(jnp.tile(x, (50, 1)) @ jnp.sin(x), x @ x, jnp.outer(x, x)),
    "box kernel": lambda x: lax.conv(image(x), image(x)[..., :2], (1, 1), "SAME"),
    "solve": lambda x: join(jnp.linalg.solve(matrix(x), x[4:]), jnp.linalg.inv(matrix(x))),
    "mapped solve": lambda x: jax.vmap(lambda b: jnp.linalg.solve(matrix(x), b))(grid(x).T),
    "triangular": lambda x: jax.scipy.linalg.solve_triangular(matrix(x), x[4:]),
    "interp": lambda x: jnp.interp(x, like(KNOTS, x), like(HEIGHTS, x)),
    "moving knots": lambda x: jnp.interp(x[0], 8 * like(KNOTS, x) + jnp.tanh(x[1]), x[2:]),
    "huber": lambda x: jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5),
    "masks": lambda x: join(
        (x > 0) * x, jnp.sign(x) * jnp.log1p(abs(x)), jnp.where(x > x[::-1], x, x[::-1])
    ),
    "norms": lambda x: join(jnp.linalg.norm(x), jnp.hypot(x[0], x[1]), jnp.median(x)),
    "smooth": lambda x: join(
        nn.silu(x), jnp.logaddexp(x, x[0]), lax.cumlogsumexp(x[:3]), lax.clamp(x[:2], x[2:4], x[4:])
    ),
    "scatter product": lambda x: x.at[SEGMENTS].multiply(x),
}

JUMPING = {
    "steps": lambda x: join(
        jnp.where(x > 0, x + 1, -x),
        jnp.floor(x),
        jnp.sign(x),
        x[1:] > x[0],
        jnp.where(x == 0, 5, x),
    ),
    "regions": lambda x: jnp.where((x[:3] > 0) & (x[3:] < 1) | (x[3:] > 2), x[:3] * x[3:], 1),
    "wrapping": lambda x: join(
        x % 0.75, lax.rem(x, 1 + x[0] ** 2), jnp.arctan2(x[0], x[1]), jnp.copysign(x[0], x[1])
    ),
    "arguments": lambda x: (
        join(x.argmax(), grid(x).argmin(0), jnp.argsort(x), lax.top_k(x, 3)[1], (x > 0).sum())
        + like(0, x)
    ),
    "look-up": lambda x: join(
        x[index(x[0])],
        like(TABLE, x)[index(x[:3]), index(x[3:])],
        lax.dynamic_slice(x, [index(x[1])], [2]),
    ),
    "write": lambda x: join(
        x.at[index(x[0])].set(x[1]),
        x.at[index(x[:3])].add(x[3:]),
        x.at[index(x[0])].max(x[1] + 0.125),
        lax.dynamic_update_slice(x, x[:2], [index(x[2])]),
    ),
    "sort by key": lambda x: join(
        lax.sort((x, x[::-1]), num_keys=1)[1], jnp.lexsort((x, jnp.floor(x[::-1])))
    ),
    "switch": lambda x: lax.switch(index(x[0]), [jnp.sum, jnp.max, jnp.prod], x),
    "while": lambda x: lax.while_loop(lambda t: t < 3, lambda t: t + 1 + x[1] ** 2, x[0]),
    "mapped while": jax.vmap(lambda t: lax.while_loop(lambda t: t < 1, lambda t: t + 0.75, t)),
    "search": lambda x: jnp.searchsorted(like(KNOTS, x), x) * x,
}

EVERYTHING = EXACT | CONTINUOUS | JUMPING

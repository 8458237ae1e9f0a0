"""The specification as the oracle: `jax.grad` a short way along the direction, in float64."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.ndimage import map_coordinates

from jaxnsd import clarke, clarke_grad, clarke_jacobian, directional_derivative

pytestmark = pytest.mark.usefixtures("x64")

N = 12
STEP = 1e-9


def pool(x, window, strides, padding, op=lax.max, **dilations):
    start = -np.inf if op is lax.max else np.inf
    return lax.reduce_window(x.reshape(3, 4), start, op, window, strides, padding, **dilations)


def every_activation(x):
    names = """relu relu6 leaky_relu elu selu celu gelu silu softplus soft_sign sparse_plus
    sparse_sigmoid squareplus hard_tanh hard_sigmoid hard_swish log_sigmoid mish glu softmax
    log_softmax logsumexp standardize"""
    return [getattr(jax.nn, name)(scale * x) for name in names.split() for scale in (1, 3)]


def recurrent(x):
    def cell(state, v):
        state = lax.cond(v > 0, lambda: jax.nn.relu(state - v), lambda: jax.nn.relu(state) + v)
        return jax.nn.leaky_relu(state), abs(state)

    return lax.scan(cell, 0.0, x)


SEGMENTS = np.array([0, 0, 1, 1, 1, 3, 3, 0, 7, 1, 3, 2])

KINKS = {
    "pairs": lambda x: (jnp.maximum(x, x[::-1]), jnp.minimum(x, 0), jnp.fmax(x, x[0]), abs(x)),
    "clamps": lambda x: (lax.clamp(jnp.roll(x, 1) - 1, x, jnp.roll(x, 1) + 1), jnp.clip(x, -1, 1)),
    "activations": every_activation,
    "reductions": lambda x: (
        x.max(),
        x.reshape(3, 4).min(0),
        x.reshape(2, 3, 2).max((0, 2)),
        jnp.ptp(x),
    ),
    "masked max": lambda x: jnp.max(x, where=np.arange(N) % 3 > 0, initial=0.0),
    "tiled pool": lambda x: pool(x, (3, 2), (3, 2), "VALID"),
    "overlapping pool": lambda x: pool(x, (2, 3), (1, 2), "SAME", lax.min),
    "long pool": lambda x: lax.reduce_window(x, -np.inf, lax.max, (9,), (2,), "SAME"),
    "gradient of a pool": lambda x: (
        jax.grad(lambda y: (pool(y, (2, 2), (1, 1), "VALID") ** 2).sum())(x) @ x
    ),
    "cumulative": lambda x: (lax.cummax(x), lax.cummin(x.reshape(3, 4), 1, reverse=True)),
    "scatter": lambda x: (
        x[:4].at[SEGMENTS].max(x),
        jnp.zeros((4, 3)).at[np.array([1, 1, 2, 1])].min(x.reshape(4, 3)),
    ),
    "segments": lambda x: jax.ops.segment_max(x, SEGMENTS, 4),
    "sorts": lambda x: (
        jnp.sort(x.reshape(3, 4), 0),
        jnp.sort(x, descending=True),
        jnp.partition(x, 3)[3],
    ),
    "top": lambda x: (
        lax.top_k(x, 3)[0],
        lax.approx_min_k(x, 2)[0],
        jnp.median(x),
        jnp.quantile(x, 0.3),
    ),
    "lookups": lambda x: (
        x[jnp.argmax(x)],
        x[jnp.argmin(x)],
        x[jnp.argsort(x)],
        x[lax.top_k(x, 2)[1]],
    ),
    "lexsort": lambda x: x[jnp.lexsort((x, np.arange(N) % 2))],
    "interp": lambda x: jnp.interp(x[:7], jnp.arange(-2.0, 3) + x[0] * x[1] / 8, x[7:] ** 2),
    "bilinear": lambda x: map_coordinates(x.reshape(3, 4), [x[:3] + 1, x[3:6] + 1], 1, "nearest"),
    "norms": lambda x: (
        jnp.linalg.norm(x.reshape(6, 2), axis=1),
        jnp.std(x.reshape(6, 2), axis=1),
        jnp.linalg.norm(x.reshape(6, 2), jnp.inf, axis=1),
        jnp.sqrt(jnp.sum(jnp.exp(x[:6, None]) * x.reshape(6, 2) ** 2, 1)),
    ),
    "control flow": recurrent,
    "fori_loop": lambda x: lax.fori_loop(0, 3, lambda i, v: abs(v - jnp.roll(v, i + 1)), x),
    "checkpoint": lambda x: jax.checkpoint(lambda v: jnp.maximum(v, v[0]) * jax.nn.elu(v))(
        abs(x) - 1
    ),
    "vmapped cond": jax.vmap(lambda v: lax.cond(v > 0, jnp.sin, lambda u: 2 * u, v)),
    "matrices": lambda x: abs(abs(x.reshape(3, 4) @ x.reshape(4, 3)) @ x[:3]),
    "solve": lambda x: abs(jnp.linalg.solve(4 * jnp.eye(3) + jnp.diag(abs(x[:3])), x[3:6])),
}


def flat(f):
    return lambda x: jnp.concatenate([jnp.ravel(y) for y in jax.tree.leaves(f(x))])


def scalar(f):
    def weighted(x):
        y = flat(f)(x)
        return jnp.sum(jnp.sin(y + np.arange(y.size)))

    return weighted


def tied_points(count=16):
    rng = np.random.default_rng(0)
    points = rng.integers(-1, 2, (count, N)) * rng.integers(1, 3, (count, 1))
    points[0] = 0
    return points.astype(float), rng.normal(size=(count, N))


def check(ours, theirs, f):
    x, d = tied_points()
    found = jax.jit(jax.vmap(lambda x, d: ours(f, direction=d)(x)))(x, d)
    nearby = jax.jit(jax.vmap(theirs(f)))(x + STEP * d)
    np.testing.assert_allclose(found, nearby, rtol=1e-4, atol=1e-4, equal_nan=False)


@pytest.mark.parametrize("f", KINKS.values(), ids=KINKS)
def test_each_kink(f):
    check(clarke_grad, jax.grad, scalar(f))


UNARY = [
    jax.nn.relu,
    jax.nn.leaky_relu,
    jax.nn.hard_tanh,
    jnp.abs,
    jnp.sort,
    lax.cummax,
    jnp.flip,
    lambda x: x - x.max(),
    lambda x: x - jnp.median(x),
    lambda x: jnp.sign(x) * jnp.roll(abs(x), 0) + x,
    lambda x: (x < 1) * (x - 1),
    lambda x: x[jnp.argsort(-x)],
    lambda x: lax.scan(lambda c, v: (jnp.maximum(c, v), c - v), 0.0, x)[1],
]
BINARY = [
    jnp.add,
    jnp.subtract,
    jnp.maximum,
    jnp.minimum,
    lambda x, y: jnp.where(x >= y, x, 2 * y - x),
]


def random_program(seed):
    def f(x):
        rng, values = random.Random(seed), [x, jnp.roll(x, 1)]
        for _ in range(5):
            pair = rng.choice(UNARY)(values[-1]), rng.choice(values)
            values.append(rng.choice(BINARY)(*pair))
        return values[-2:]

    return f


@pytest.mark.parametrize("seed", range(6))
def test_random_programs(seed):
    check(clarke_grad, jax.grad, scalar(random_program(seed)))


@pytest.mark.parametrize("length", [5, 9, 40])
@pytest.mark.parametrize("matrix", [None, np.eye(N)[::-1]], ids=["elementwise", "after a matrix"])
def test_a_chain_of_kinks(matrix, length):
    def chain(x):
        x = x if matrix is None else matrix @ x
        for i in range(length):
            x = [abs(x) - 1, jnp.maximum(-x, x - 2), jnp.where(x >= 1, 2 - x, x)][i % 3]
        return x

    check(clarke_grad, jax.grad, scalar(chain))


def test_jacobian_rows_share_the_direction():
    check(clarke_jacobian, jax.jacrev, flat(KINKS["pairs"]))


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("name", ["pairs", "control flow"])
def test_second_derivative(outer, name):
    check(
        lambda f, direction: outer(clarke_grad(f, direction=direction)),
        jax.hessian,
        scalar(KINKS[name]),
    )


@pytest.mark.parametrize("name", ["norms", "sorts", "control flow"])
def test_directional_derivative_is_the_one_sided_quotient(name):
    f, (x, d) = flat(KINKS[name]), tied_points()
    d[::2] = d[::2].round()  # Directions that leave ties.
    values, derivatives = jax.jit(jax.vmap(lambda x, d: directional_derivative(f, (x,), (d,))))(
        x, d
    )
    plain = jax.jit(jax.vmap(f))
    np.testing.assert_allclose(values, plain(x), rtol=1e-12)
    np.testing.assert_allclose(derivatives, (plain(x + 1e-7 * d) - plain(x)) / 1e-7, atol=1e-4)


def test_factored_direction_gives_the_limit_of_a_network():
    from jaxnsd._clarke.core.perturbed import tangents_of
    from jaxnsd._clarke.limit.direction import Direction, seed_of

    rng = np.random.default_rng(1)
    images = rng.integers(0, 2, (3, 2, 4, 4)).astype(float)
    shapes = [(3, 2, 2, 2), (5, 12), (3, 5, 2)]
    params = [rng.integers(-1, 2, shape).astype(float) for shape in shapes]

    def loss(params):
        h = abs(lax.conv(images, params[0], (2, 2), "VALID")).reshape(3, 12)
        h = jax.nn.leaky_relu(h @ params[1].T, 0.5)
        return jnp.sin(abs(jnp.einsum("bi,bij->bj", h, params[2]))).sum()

    @jax.jit
    @jax.vmap
    def both(key):
        perturbed = Direction(None, seed_of(key)).attach([*map(jnp.asarray, params)])
        nearby = [x.value + STEP * tangents_of(x, 1)[0] for x in perturbed]
        return (
            clarke_grad(loss, key=key)(params),
            jax.grad(clarke(loss, key=key))(params),
            jax.grad(loss)(nearby),
        )

    for ours, wrapped, expected in zip(*both(jax.random.split(jax.random.key(0), 4)), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-4)
        np.testing.assert_allclose(wrapped, expected, atol=1e-4)


def test_a_tie_in_a_column_is_found_beside_a_wider_layer_or_an_empty_one():
    def f(c, x):
        column = jax.nn.relu(x[:, :1] @ c) - jax.nn.relu(-x[:, :1] @ c)
        flat = jax.nn.relu(x - 2 + column).sum() + jax.nn.relu(x[:, :0] * c).sum()
        return jnp.log1p(column).sum() + flat

    gradient, c = jax.jit(clarke_grad(f)), np.zeros((1, 1), "float32")
    any_batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 3"), "float32")
    for run in (gradient, jax.export.export(gradient)(c, any_batch).call):
        assert run(c, np.ones((5, 3), "float32")) == 5

"""Sparse derivatives, against the dense ones and against finite changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxnsd import Interval, interval_hessian, interval_jacobian
from jaxnsd._interval import prepare
from jaxnsd._program.closed import closed_program
from jaxnsd._program.ir import Var
from jaxnsd._sparsity import pattern
from tests.quick import quick_jit

N = 20
BAND = np.eye(N, dtype="float32") + np.eye(N, k=2, dtype="float32")
ORDER = np.random.default_rng(0).permutation(N)


def recurrence(step, **options):
    def f(x):
        carry, ys = lax.scan(step, (x[0], x[1]), x[2:], **options)
        return jnp.concatenate([jnp.stack(carry), ys])

    return f


# Those whose pattern can be found exactly.
EXACT = {
    "chain": lambda x: x[1:] * jnp.sin(x[:-1]),
    "jumps": lambda x: jnp.floor(3 * x) + jnp.where(jnp.roll(x, 1) > 0, 1.0, 2.0),
    "stopped": lambda x: x * lax.stop_gradient(x[::-1]),
    "matrix": lambda x: (2 * BAND) @ jnp.exp(x) + x @ BAND,
    "zero made non-zero": lambda x: jnp.cos(0 * x) * x,
    "product": lambda x: x[:12].reshape(2, 2, 3) @ x[8:].reshape(2, 3, 2),
    "gather": lambda x: x[ORDER].at[jnp.array([0, 0, 99])].add(x[:3]).at[5].set(x[7]),
    "lines": lambda x: jax.nn.softmax(x.reshape(4, 5)) + x.reshape(4, 5).max(0, keepdims=True),
    "running": lambda x: lax.cumsum(x, reverse=True),
    "sort": lambda x: jnp.sort(x.reshape(5, 4), 0),
    "convolution": lambda x: jnp.convolve(x[2:], x[:2]) + jnp.convolve(x, jnp.ones(2), "valid"),
    "pool": lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (3,), (2,), "SAME"),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x, lambda: x[::-1]),
    "look-up": lambda x: jnp.take_along_axis(
        x[:10].reshape(5, 2), (x[10:].reshape(5, 2) > 0) * 1, 1
    ),
    "delay": recurrence(lambda c, t: ((c[1], t), c[0] * t)),
    "memory": recurrence(lambda c, t: ((c[0] + t, c[1]), c[0]), reverse=True),
    "table": lambda x: jnp.interp(x, jnp.arange(-5.0, 5), jnp.arange(10.0) ** 2),
    "map": lambda x: lax.map(jnp.sin, x),
    "total": lambda x: lax.scan(lambda c, t: (c + t, None), 0.0, x[2:])[0],
    "counter": lambda x: lax.fori_loop(1, N, lambda i, y: y.at[i].add(x[i - 1]), x),
    "while": lambda x: lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * x[::-1]), (x[0], x)
    )[1],
}


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_where_a_change_can_reach(name):
    f = lambda x: EXACT[name](x).ravel()
    x, other = np.random.default_rng(1).normal(size=(2, 200, 1, N)).astype("float32")
    points = np.concatenate([x, np.where(np.eye(N, dtype=bool), other, x)], 1)
    y = np.asarray(quick_jit(jax.vmap(jax.vmap(f)))(points))
    reached = (abs(y[:, 1:] - y[:, :1]) > 1e-4).any(0).T
    program = closed_program(f, [Var(jax.typeof(x[0, 0]))])
    for form in (prepare(program), program.inline()):
        np.testing.assert_array_equal(pattern(form, []).toarray(), reached)


def assert_agree(sparse, dense):
    assert sparse.shape == dense.shape and sparse.values.dtype == dense.dtype
    assert sparse.indices.shape == (len(sparse.values), dense.ndim)
    filled = sparse.todense()
    np.testing.assert_allclose([filled.lo, filled.hi], [dense.lo, dense.hi], rtol=1e-4, atol=1e-4)


def both(transform, f, *args, **options):
    run = lambda *xs: [transform(f, sparse=s, **options)(*xs) for s in (True, False)]
    return quick_jit(run)(*args)


BOX = Interval.around(np.linspace(-1, 1, 6, dtype="float32"), 0.25)


def test_an_arrowhead_with_kinks_and_jumps(strict):
    f = lambda x: jnp.append(abs(x[1:]) * x[0] + jnp.floor(x[1:]), jnp.sum(x**2))
    sparse, dense = both(interval_jacobian, f, BOX)
    assert_agree(sparse, dense)
    assert len(sparse.values) == 16 and np.isinf(sparse.values.hi).any()


def test_a_hessian():
    f = lambda x: jnp.sum((x[1:] - x[:-1] ** 2) ** 2) + jnp.sum(jax.nn.relu(x))
    sparse, dense = both(interval_hessian, f, BOX)
    assert_agree(sparse, dense)
    assert sparse.indices.tolist() == [[i, j] for i in range(6) for j in range(6) if abs(i - j) < 2]


def test_pytrees():
    f = lambda p, c: {"u": p["x"] ** 2 * p["a"], "v": c * p["a"]}
    sparse, dense = both(interval_jacobian, f, {"x": BOX.reshape(2, 3), "a": 2.0}, Interval(0, 1))
    jax.tree.map(assert_agree, sparse, dense, is_leaf=lambda x: hasattr(x, "todense"))


def test_a_hessian_of_a_vector():
    sparse, dense = both(interval_hessian, lambda x: x[1:] * x[:-1], BOX)
    assert_agree(sparse, dense)
    assert len(sparse.values) == 10


def test_complex():
    z = np.array([1 + 1j, 2 - 1j, 0.5j], "complex64")
    sparse, dense = both(interval_jacobian, lambda z: z[1:] * z[:-1] + 1j * z[0], z)
    assert_agree(sparse, dense)


def test_the_pattern_follows_indices_and_not_the_values_of_arguments():
    jacobian = interval_jacobian(lambda x, at, w: w * x[at], sparse=True)
    for at in ([1, 4], [2, 0]):
        result = jacobian(BOX, np.array(at), np.array([0, 3], "float32"))
        assert result.indices.tolist() == [[0, at[0]], [1, at[1]]]
    traced = jax.jit(jacobian)(BOX, np.array([1, 4]), np.ones(2, "float32"))
    np.testing.assert_allclose(traced.todense().mid, np.eye(6)[[1, 4]], atol=1e-6)


def test_vmap():
    result = jax.vmap(interval_jacobian(jnp.square, sparse=True))(BOX.reshape(2, 3))
    np.testing.assert_allclose(result.todense().mid[1], np.diag(2 * BOX.mid[3:]), atol=1e-6)


@pytest.mark.parametrize("transform", [interval_jacobian, interval_hessian])
def test_memory_follows_the_non_zeros(transform):
    n, links = 100_000, lambda x: (x[1:] - x[:-1]) ** 3
    f = lambda x: links(x).sum() if transform is interval_hessian else jnp.append(links(x), x.var())
    box = Interval.around(np.zeros(n, "float32"), 1)
    compiled = quick_jit(transform(f, sparse=True)).lower(box).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * n
    assert len(compiled(box).values) == 3 * n - 2

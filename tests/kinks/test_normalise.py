import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn

from jaxnsd._kinks import Known, Where, normalise
from jaxnsd._program import trace

X = np.array([[-2.0, -1.0, -0.5, 0.0], [0.25, 1.0, 1.5, 3.0]], np.float32)
MASK = np.array([[True, False, True, True], [False, True, True, False]])


def normal_ops(f, x=X):
    """The operations of the normal form of `f`, once it is seen to compute the same."""
    program, consts, _ = trace(f, x)
    program = normalise(program)
    actual, expected = jax.jit(lambda x: (program(*consts, x)[0], f(x)))(x)
    np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-6)
    return program.ops


def wheres(ops):
    for op in ops:
        if isinstance(op, Where):
            yield op
            yield from wheres(op.on_true.ops + op.on_false.ops)
        elif isinstance(op, Known):
            yield from wheres(op.bodies[0].ops)


def functions(f, x=X):
    return [op.function for op in normal_ops(f, x) if isinstance(op, Known)]


CONTINUOUS = {
    "leaky_relu": nn.leaky_relu,
    "elu": lambda x: nn.elu(x, 0.3),
    "selu": nn.selu,
    "hard_tanh": nn.hard_tanh,
    "sparse_plus": nn.sparse_plus,
    "two variables": lambda x: jnp.where(x > x[::-1], x, x[::-1]),
    "shifted test": lambda x: jnp.where(x - 1 > 0, x, 1.0),
    "repeated index": lambda x: jnp.where(x[0] > 0, x[0], 0),
    "inexact product": lambda x: jnp.where(x > 0.1, x * x, 0.1 * x),
    "huber": lambda x: jnp.where(jnp.abs(x) < 1, 0.5 * x**2, jnp.abs(x) - 0.5),
    "soft threshold": lambda x: jnp.where(jnp.abs(x) > 0.3, x - 0.3 * jnp.sign(x), 0),
    "band": lambda x: jnp.where((x > 0) & ~(x >= 1), x * (1 - x), 0),
    "mask": lambda x: (x > 0) * x,
    "sign": lambda x: jnp.sign(x) * jnp.log1p(jnp.abs(x)),
    "equality": lambda x: jnp.where(x == 0, 0, 3 * x),
    "cond": lambda x: lax.cond(x[0, 0] > 0, jnp.sin, jnp.negative, x[0, 0]),
    "mapped cond": jax.vmap(lambda x: lax.cond(x[0] > 0, lambda y: y * x[0], jnp.zeros_like, x)),
    "broadcast test": lambda x: jnp.where((x[0] > 0)[None], x[0][None] * x, 0),
    "sum": lambda x: jnp.where(x > 0, x * x.sum(), 0),
}
JUMPS = {
    "step": lambda x: jnp.where(x > 0, 1.0, 0.0),
    "indicator": lambda x: (x > 0).astype(x.dtype),
    "by rounding": lambda x: jnp.where(x > 0.1, x * x, 0.01),
    "another index": lambda x: jnp.where(x > 0, x[::-1], 0),
    "another variable": lambda x: jnp.where(x > 0, x, x.sum()),
    "removable": lambda x: jnp.where(x == 0, 0, jnp.square(x) / x),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_branches_are_proved_to_meet(name):
    found = list(wheres(normal_ops(CONTINUOUS[name])))
    assert found
    assert all(where.meets for where in found)


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_not(name):
    assert [where.meets for where in wheres(normal_ops(JUMPS[name]))] == [False]


def test_only_same_index_paths_are_held():
    *_, where = normal_ops(lambda x: jnp.where(x > 0, x * x.sum(), 0))
    assert [op.name for op in where.on_true.ops] == ["mul"]


def test_an_inner_choice_by_the_same_test_is_settled():
    *_, where = normal_ops(lambda x: jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0))
    assert [op.name for op in where.on_true.ops] == ["sqrt"]


def test_a_chain_of_choices_grows_linearly():
    def size(n):
        f = lambda x: functools.reduce(lambda y, k: jnp.where(x > k, y + 1, y), range(n), x)
        return len(list(normalise(trace(f, X).program).all_ops()))

    assert size(80) < 2.5 * size(40)


def test_a_choice_mapped_over_a_later_axis_is_found():
    assert [where.meets for where in wheres(normal_ops(jax.vmap(nn.elu, 1)))] == [True]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.vmap])
@pytest.mark.parametrize(
    ("name", "f"),
    [
        *((name, getattr(nn, name)) for name in ("softplus", "soft_sign", "squareplus", "elu")),
        *((name, getattr(nn, name)) for name in ("softmax", "log_softmax", "silu", "leaky_relu")),
        ("elu", lambda x: nn.elu(x, 0.5)),
        ("logaddexp", lambda x: jnp.logaddexp(x, 2 * x)),
        ("logaddexp", lambda x: jnp.logaddexp(x, 1.0)),
        ("hypot", lambda x: jnp.hypot(x, 2 * x)),
        ("logsumexp", lambda x: nn.logsumexp(x, keepdims=True)),
        ("logsumexp", lambda x: nn.logsumexp(x, axis=0, keepdims=True)),
        ("softmax", lambda x: nn.softmax(x, where=x != 1)),
        ("softmax", lambda x: jnp.exp(x) / jnp.exp(x).sum()),
    ],
)
def test_jax_functions_are_recognised(name, f, wrap):
    assert functions(wrap(f)) == [name]


def test_recognition_in_double_precision(x64):
    assert functions(nn.softplus, X.astype(np.float64)) == ["softplus"]
    assert functions(lambda x: nn.elu(x, 0.5)) == ["elu"]
    assert functions(lambda x: nn.softmax(x, where=MASK)) == ["softmax"]


def test_interp_is_recognised():
    f = lambda x: jnp.interp(x, jnp.arange(3.0), jnp.array([1.0, 0.0, 4.0]))
    assert functions(f) == functions(jax.vmap(f)) == ["interp"]


def test_a_name_is_not_enough():
    @jax.jit
    def softplus(x):
        return jnp.sin(x)

    assert functions(softplus) == []
    derivative = lambda x: jax.vjp(nn.soft_sign, X)[1](x)[0]
    assert functions(derivative) == []


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.exp(x[:, :2]) / jnp.exp(x[:, :2]).sum(1),
        lambda x: jnp.exp(x) / jnp.exp(2 * x).sum(),
        lambda x: jnp.exp(x) / jnp.exp(x).sum(where=MASK),
        lambda x: jnp.log(jnp.exp(x - x.max()).sum()) + x.min(),
    ],
)
def test_what_only_resembles_softmax_is_left_alone(f):
    assert functions(f) == []

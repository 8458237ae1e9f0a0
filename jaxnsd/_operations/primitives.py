"""Our own elementwise primitives. On arrays they are trivial: their meaning is on sets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxnsd._operations.record import REALS, Kind, family


def batch_elementwise(primitive: Primitive) -> None:
    """Give `vmap` its rule for a primitive whose operands and result have one shape."""

    def batch(args: Any, axes: Any, **params: Any) -> tuple[Array, int]:
        size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
        aligned = (batching.bdim_at_front(x, a, size) for x, a in zip(args, axes, strict=True))
        return primitive.bind(*aligned, **params), 0

    batching.primitive_batchers[primitive] = batch


def _define(name: str, formula: Callable[..., Array], *, is_identity: bool = False) -> Primitive:
    """A primitive on operands of one shape. An identity passes on its first operand's tangent."""
    primitive = Primitive(name)
    primitive.def_impl(formula)
    mlir.register_lowering(primitive, mlir.lower_fun(formula, multiple_results=False))

    @primitive.def_abstract_eval
    def _(first: Any, *_: Any, dtype: Any = None) -> Any:
        return first if dtype is None else first.update(dtype=dtype, weak_type=False)

    batch_elementwise(primitive)
    if is_identity:
        ad.primitive_jvps[primitive] = lambda xs, ts: (primitive.bind(*xs), ts[0])
    else:
        ad.defjvp(primitive, None, None)
    return primitive


_step = _define("step", lambda x, y, dtype: lax.ge(x, y))
_impulse = _define("impulse", lambda x, dtype: jnp.zeros_like(x, dtype))
_total = _define("total", lambda x: x, is_identity=True)
_positive = _define("positive", lambda x: x, is_identity=True)
_nearby = _define("nearby", lambda x: x, is_identity=True)
_intersect = _define("intersect", lambda first, *_: first, is_identity=True)
_meet = _define("meet", lambda first, *_: first, is_identity=True)

RECORDS = [
    *family("step impulse", Kind.STEP, is_elementwise=True),
    *family("intersect meet", Kind.SMOOTH, is_elementwise=True),
    *family("total positive nearby", Kind.SMOOTH, is_elementwise=True, domain=REALS),
]


def step(x: Any, y: Any) -> Array:
    """The boolean `x >= y`, but undecided on sets that merely touch: it picks a side of a kink."""
    return _step.bind(*_alike(x, y), dtype=np.dtype(bool))


def impulse(x: Any, dtype: Any) -> Array:
    """`[0, inf]` where `x` may jump on the box, and 0 elsewhere. Of a `step`: Dirac's delta."""
    return _impulse.bind(x, dtype=np.dtype(dtype))


def signed_impulse(x: Any, dtype: Any) -> Array:
    """The derivative of a jump of unknown sign: any number where `x` may jump, and 0 elsewhere."""
    return impulse(x, dtype) - impulse(x, dtype)


def side(x: Array) -> Array:
    """The derivative of `abs`: 1 or -1, and on a set that touches zero, both."""
    return jnp.where(step(x, 0), jnp.asarray(1, x.dtype), jnp.asarray(-1, x.dtype))


def total(x: Any) -> Array:
    """`x`, but any number where it is undefined, so that a zero factor still gives zero."""
    return _total.bind(x)


def positive(x: Any) -> Array:
    """`x`, of which only the part that is not negative matters."""
    return _positive.bind(x)


def nearby(x: Any) -> Array:
    """`x`, and on a box a neighbourhood of it."""
    return _nearby.bind(x)


def meet(first: Any, other: Any, *witnesses: Any) -> Array:
    """`first`, narrowed by `other`, which must equal it wherever all the `witnesses` are defined.

    On a box, `other` counts only where they are flagged continuous, which proves them defined.
    """
    return _meet.bind(*_alike(first, other, *witnesses))


def intersect(first: Any, *others: Any) -> Any:
    """Several formulas for one quantity, each of which may give the tightest bound somewhere.

    `first` defines the function, and is the result in plain JAX and for `jax.grad`. Under
    `interval` and the transforms built on it, another formula narrows the enclosure of `first` on
    each box where it is proved to be defined. That they are equal wherever both are defined is your
    promise: if they are not, a bound can be wrong. The arguments are pytrees of one structure,
    whose leaves broadcast.

    >>> from jaxnsd import Interval, interval
    >>> f = lambda x, y: intersect(x * (1 + y) + y, x + (x + 1) * y)
    >>> interval(f)(Interval(-1, 2), Interval(-5, -1))
    Interval([-13, 2])
    """
    return jax.tree.map(lambda *xs: _intersect.bind(*_alike(*xs)), first, *others)


def _alike(*values: Any) -> list[Array]:
    dtype, shape = jnp.result_type(*values), jnp.broadcast_shapes(*map(jnp.shape, values))
    return [jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x in values]

"""What all elementwise operations share: broadcasting, flags, half precision and gradients."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._floats import (
    Arrays,
    Decorator,
    cast_down,
    cast_up,
    device_checked,
    down,
    is_float,
    is_narrow,
    up,
    with_tangent,
)
from jaxnsd._interval.type import Interval, unchecked
from jaxnsd._program import host, is_explicitly_sharded, placed_like

Bounds = tuple[Array, Array]


def operation(formula: Callable[..., Interval | tuple[Array, ...]]) -> Callable[..., Interval]:
    """Make an interval operation from a formula for `(lo, hi)`, with or without a flag.

    The formula sees Intervals of one shape, and no half precision: that is computed in float32 and
    rounded outward. Its flag speaks of this operation alone. Keyword arguments are static.
    """

    def apply(static: tuple[tuple[str, Any], ...], operands: tuple[Interval, ...]) -> Interval:
        shape = jnp.broadcast_shapes(*(x.shape for x in operands))
        result = formula(*_placed([_prepare(x, shape) for x in operands]), **dict(static))
        lo, hi, *flag = jax.tree.leaves(result)
        dtype = operands[0].dtype
        if is_narrow(operands[0]) and is_float(lo.dtype):
            lo, hi = cast_down(lo, dtype), cast_up(hi, dtype)
        flags = [jnp.broadcast_to(x.is_continuous, shape) for x in operands]
        lo, hi = device_checked(lo), device_checked(hi)
        return unchecked(lo, hi, functools.reduce(operator.and_, flags + flag))

    apply.__name__ = formula.__name__
    # One trace and one lowering serve every use with the same shapes.
    compiled = host.Elementwise(host.tiered(apply, 1), 1)

    @functools.wraps(formula)
    def call(*operands: Interval, **static: Any) -> Interval:
        return compiled(tuple(static.items()), operands)

    return call


def _prepare(x: Interval, shape: tuple[int, ...]) -> Interval:
    dtype = np.dtype("float32") if is_narrow(x) else x.dtype
    lo, hi = (jnp.broadcast_to(end.astype(dtype), shape) for end in (x.lo, x.hi))
    return unchecked(lo, hi)


def _placed(operands: list[Interval]) -> list[Interval]:
    """All sharded alike. A test on an operand that is not could not choose between the others."""
    model = next((x.lo for x in operands if is_explicitly_sharded(x.lo)), None)
    place = lambda part: part if is_explicitly_sharded(part) else placed_like(part, model)
    return operands if model is None else jax.tree.map(place, operands)


def with_derivatives_of(plain: Callable[..., Any]) -> Decorator:
    """Differentiate an elementwise function of endpoints as `plain`, its unrounded counterpart.

    A partial derivative that is not finite counts as zero, so that an infinite bound which is
    later discarded puts no NaN in a gradient.
    """
    return with_tangent(functools.partial(_tangent, plain))


def with_derivatives_at_corners(plain: Callable[[Array, Array], Array]) -> Decorator:
    """The same for the bounds on `plain` over [a, b] x [c, d], if they are reached at corners."""

    def at_best(beats: Callable[[Array, Array], Array], ends: Arrays, tangents: Arrays) -> Array:
        def better(old: Array, new: Array) -> tuple[Array, Array]:
            is_new = beats(new, old) | jnp.isnan(old)
            return is_new, lax.select(is_new, new, old)

        a, b, c, d = ends
        (a_takes_d, by_a), (b_takes_d, by_b) = (better(plain(x, c), plain(x, d)) for x in (a, b))
        is_b, _ = better(by_a, by_b)
        is_d = lax.select(is_b, b_takes_d, a_takes_d)
        corner = lambda a, b, c, d: (lax.select(is_b, b, a), lax.select(is_d, d, c))
        return _tangent(plain, corner(*ends), corner(*tangents))

    return with_tangent(lambda *args: (at_best(lax.lt, *args), at_best(lax.gt, *args)))


def tamed(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function`, with zero for each partial derivative that is not finite."""
    return with_derivatives_of(function)(lambda *args: function(*args))


def _tangent(plain: Callable[..., Any], ends: Arrays, tangents: Arrays) -> Any:
    terms = [_term(plain, ends, i, tangent) for i, tangent in enumerate(tangents)]
    return jax.tree.map(lambda *t: functools.reduce(jnp.add, t), *terms)


def _term(plain: Callable[..., Any], ends: Arrays, i: int, tangent: Array) -> Any:
    along = lambda end: plain(*ends[:i], end, *ends[i + 1 :])
    _, partials = jax.jvp(along, (ends[i],), (jnp.ones_like(ends[i]),))
    return jax.tree.map(lambda d: jnp.where(jnp.isfinite(d), d, 0) * tangent, partials)


def extremes(*values: Array) -> Bounds:
    """The least and the greatest of the values that are not NaN."""
    least = lambda a, b: jnp.where((b < a) | jnp.isnan(a), b, a)
    greatest = lambda a, b: jnp.where((b > a) | jnp.isnan(a), b, a)
    return functools.reduce(least, values), functools.reduce(greatest, values)


def empty_where(condition: Array, lo: Array, hi: Array) -> Bounds:
    return jnp.where(condition, np.nan, lo), jnp.where(condition, np.nan, hi)


def exact(value: float, like: Interval) -> Interval:
    """A constant that the dtype of `like` holds exactly."""
    end = jnp.asarray(value, like.dtype)
    return unchecked(end, end)


def rounded(value: float, like: Interval) -> Interval:
    """An enclosure of a real constant, given its nearest float64."""
    near = jnp.asarray(value, np.float32 if is_narrow(like) else like.dtype)
    return unchecked(cast_down(down(near), like.dtype), cast_up(up(near), like.dtype))

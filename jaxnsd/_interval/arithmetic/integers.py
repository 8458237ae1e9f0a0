"""Arithmetic and logic on Intervals of integers and booleans. Overflow wraps, as in JAX."""

import functools
import itertools
import operator
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._interval.arithmetic.lifting import Bounds, operation
from jaxnsd._interval.type import Interval, entire

Claim = tuple[Array, Array, Array]


def _rule(function: Callable[..., Array], claim: Callable[..., Claim]) -> Callable[..., Interval]:
    """Exact on single values; else the bounds of `claim` where it says they hold; else anything."""

    def formula(*xs: Interval, **static: int) -> Bounds:
        is_single = functools.reduce(operator.and_, (x.lo == x.hi for x in xs))
        value = function(*(x.lo for x in xs), **static)
        lo, hi, holds = claim(*xs, **static)
        anything = entire(value.shape, value.dtype)
        lo, hi = jnp.where(holds, lo, anything.lo), jnp.where(holds, hi, anything.hi)
        return jnp.where(is_single, value, lo), jnp.where(is_single, value, hi)

    formula.__name__ = function.__name__
    return operation(formula)


def _width(x: Interval) -> int:
    return jnp.iinfo(x.dtype).bits


def _corners(function: Callable[..., Array], *xs: Interval, real: Callable | None = None) -> Claim:
    """The extremes over the corners. They hold unless one has wrapped far from its `real` value."""
    corners = list(itertools.product(*((x.lo, x.hi) for x in xs)))
    values = [function(*corner) for corner in corners]
    holds = jnp.ones(xs[0].shape, bool)
    for corner, value in zip(corners, values, strict=True):
        estimate = (real or function)(*(end.astype(np.float32) for end in corner))
        holds &= lax.abs(estimate - value.astype(np.float32)) < 2.0 ** (_width(xs[0]) - 1)
    return functools.reduce(lax.min, values), functools.reduce(lax.max, values), holds


def _at_corners(function: Callable[..., Array]) -> Callable[..., Interval]:
    return _rule(function, functools.partial(_corners, function))


def _even(function: Callable[[Array], Array], x: Interval) -> Claim:
    lo, hi, holds = _corners(function, x)
    return jnp.where((x.lo < 0) & (x.hi > 0), 0, lo), hi, holds


def _power(x: Interval, *, y: int) -> Claim:
    return (_corners if y % 2 or y == 0 else _even)(lambda t: lax.integer_pow(t, y), x)


def _quotient(x: Interval, y: Interval) -> Claim:
    lo, hi, holds = _corners(lax.div, x, y)
    return lo, hi, holds & ((y.lo > 0) | (y.hi < 0))


def _remainder(x: Interval, y: Interval) -> Claim:
    """It has the sign of `x`, is no larger, and is smaller than a divisor that is not zero."""
    is_one_piece = (y.lo == y.hi) & (y.lo > 0) & (lax.div(x.lo, y.lo) == lax.div(x.hi, y.lo))
    lo, hi = jnp.minimum(x.lo, 0), jnp.maximum(x.hi, 0)
    hi = jnp.where(y.lo > 0, jnp.minimum(hi, y.hi - 1), hi)
    lo = jnp.where((y.lo > 0) & (lo < 0), jnp.maximum(lo, 1 - y.hi), lo)
    lo = jnp.where(is_one_piece, lax.rem(x.lo, y.lo), lo)
    return lo, jnp.where(is_one_piece, lax.rem(x.hi, y.lo), hi), jnp.ones(x.shape, bool)


def _shift(function: Callable[[Array, Array], Array], direction: int) -> Callable[..., Interval]:
    def claim(x: Interval, n: Interval) -> Claim:
        lo, hi, holds = _corners(function, x, n, real=lambda t, k: t * 2 ** (direction * k))
        if function is not lax.shift_left:
            # A right shift keeps the order, unless it mistakes the top bit for what it is not.
            is_signed = jnp.issubdtype(x.dtype, jnp.signedinteger)
            reads_sign = is_signed == (function is lax.shift_right_arithmetic)
            holds = (lax.clz(x.lo) > 0) & (lax.clz(x.hi) > 0) | reads_sign
        return lo, hi, holds & (n.lo >= 0) & (n.hi < _width(x))

    return _rule(function, claim)


def _and(x: Interval, y: Interval) -> Claim:
    if x.dtype == np.bool_:
        return x.lo & y.lo, x.hi & y.hi, jnp.ones(x.shape, bool)
    hi = jnp.where(x.lo < 0, y.hi, jnp.where(y.lo < 0, x.hi, lax.min(x.hi, y.hi)))
    return jnp.zeros_like(hi), hi, (x.lo >= 0) | (y.lo >= 0)


def _or(x: Interval, y: Interval) -> Claim:
    if x.dtype == np.bool_:
        return x.lo | y.lo, x.hi | y.hi, jnp.ones(x.shape, bool)
    return lax.max(x.lo, y.lo), *_xor(x, y)[1:]


def _xor(x: Interval, y: Interval) -> Claim:
    if x.dtype == np.bool_:
        return x.lo, x.hi, jnp.zeros(x.shape, bool)
    ones = lax.shift_right_logical(~jnp.zeros_like(x.hi), lax.clz(x.hi | y.hi))
    return jnp.zeros_like(ones), ones, (x.lo >= 0) & (y.lo >= 0)


def _bit_count(x: Interval) -> Claim:
    return jnp.zeros_like(x.lo), jnp.full_like(x.lo, _width(x)), jnp.ones(x.shape, bool)


def _nothing(x: Interval, *_: Interval) -> Claim:
    return x.lo, x.hi, jnp.zeros(x.shape, bool)


INTEGER_RULES: dict[str, Callable[..., Interval]] = {
    "add": _at_corners(lax.add),
    "sub": _at_corners(lax.sub),
    "mul": _at_corners(lax.mul),
    "neg": _at_corners(lax.neg),
    "abs": _rule(lax.abs, functools.partial(_even, lax.abs)),
    "square": _rule(lax.square, functools.partial(_power, y=2)),
    "integer_pow": _rule(lax.integer_pow, _power),
    "div": _rule(lax.div, _quotient),
    "rem": _rule(lax.rem, _remainder),
    "mulhi": _rule(lax.mulhi, _nothing),
    "shift_left": _shift(lax.shift_left, 1),
    "shift_right_arithmetic": _shift(lax.shift_right_arithmetic, -1),
    "shift_right_logical": _shift(lax.shift_right_logical, -1),
    "and": _rule(lax.bitwise_and, _and),
    "or": _rule(lax.bitwise_or, _or),
    "xor": _rule(lax.bitwise_xor, _xor),
    "not": operation(lambda x: (~x.hi, ~x.lo)),
    "population_count": _rule(lax.population_count, _bit_count),
    "clz": _rule(lax.clz, _bit_count),
}

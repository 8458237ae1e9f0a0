"""Matrix products and convolutions, as a few ordinary ones on midpoints and radii.

A box `m +- r` times data `w` is `m w +- r |w|`. In any order of summation, the rounding error of
`m w` is at most about `n eps/2 |m| |w|` for `n` terms, so that much of `|m|` is added to `r`
beforehand (after Rump). Two boxes are multiplied by Nguyen and Revol's formula: with
`p = clamp(m, -r, r)`, the midpoint is `m_a m_b + p_a p_b`, and the radius is
`|m_a| r_b + r_a (|m_b| + r_b) - |p_a| |p_b|`. That overestimates only where both factors hold zero,
and then by at most 18%.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._floats import rounding
from jaxnsd._interval.arithmetic.casts import cast
from jaxnsd._interval.arithmetic.table import ELEMENTWISE_RULES
from jaxnsd._interval.rules.convolutions import Geometry, convolve
from jaxnsd._interval.rules.sums import growth, sum_over
from jaxnsd._interval.rules.values import Value, each, lift, working_dtype
from jaxnsd._interval.type import Interval, unchecked
from jaxnsd._program import Op

Product = Callable[[Array, Array], Array]
_HIGHEST = lax.Precision.HIGHEST, lax.Precision.HIGHEST

# Up to so many terms in all, they are multiplied one by one: as fast, and exact at every endpoint.
_FEW_TERMS = 256


def _floor(x: Array) -> float:
    """Added to each factor that is not zero: the product of two outweighs any underflow."""
    return 8 * math.sqrt(rounding.tiny(x))


def _finite(size: Array) -> Array:
    """The factors of a radius stay finite, so that `0 * inf` is zero."""
    return rounding.at_most(size, rounding.huge(size))


def _size(size: Array, is_zero: Array, factor: float = 1.0) -> Array:
    return lax.select(is_zero, jnp.zeros_like(size), _finite((size + _floor(size)) * factor))


def _size_of_data(w: Array) -> Array:
    """LLVM turns `bits == 0` into a comparison of floats, which takes a subnormal for zero."""
    unless_zero = rounding.at_most(rounding.bits(abs(w)).astype(w.dtype), 2)
    return _finite(abs(w) + _floor(w) * unless_zero)


def _ball(x: Interval) -> tuple[Array, Array, Array]:
    """A finite midpoint, the radius up to one rounding, and where both are zero."""
    large = rounding.huge(x.lo)
    # Halving first would not avoid the overflow: XLA takes a common factor out of a sum.
    mid = 0.5 * (rounding.at_least(x.lo, -large) + x.hi)
    mid = rounding.at_least(_finite(mid), -large)
    return mid, rounding.at_least(x.hi - mid, mid - x.lo), (x.lo == 0) & (x.hi == 0)


def _by_point(product: Product, x: Interval, w: Array, count: int) -> tuple[Array, Array]:
    mid, radius, is_zero = _ball(x)
    factor = growth(count + 8, mid)
    spread = _size(radius + (factor - 1) * abs(mid), is_zero, factor)
    return product(mid, w), product(spread, _size_of_data(w))


def _by_interval(product: Product, a: Interval, b: Interval, count: int) -> tuple[Array, Array]:
    (ma, ra, a_is_zero), (mb, rb, b_is_zero) = _ball(a), _ball(b)
    ra, rb = (_finite(r * (1 + 2 * rounding.eps(r))) for r in (ra, rb))
    factor = growth(count + 10, ma)
    pa, pb = lax.clamp(-ra, ma, ra), lax.clamp(-rb, mb, rb)
    size = _size(lax.max(abs(ma), ra), a_is_zero)
    spread = _size(rb + 2 * (factor - 1) * abs(mb), b_is_zero)
    radius = product(size, spread) + product(ra, abs(mb)) + product(abs(pa), rb - abs(pb))
    return product(ma, mb) + product(pa, pb), radius * factor


def _bilinear(product: Product, a: Any, b: Any, count: int, flag: Array) -> Interval:
    """Enclose `product(a, b)`, each element of which adds at most `count` products."""
    if isinstance(a, Interval) and isinstance(b, Interval):
        mid, radius = _by_interval(product, a, b, count)
    elif isinstance(a, Interval):
        mid, radius = _by_point(product, a, b, count)
    else:
        mid, radius = _by_point(lambda x, w: product(w, x), lift(b), a, count)
    # An unbounded factor, unless it meets a zero, makes the radius at least twice this. Only an
    # empty one makes it NaN.
    is_unbounded = radius >= _floor(radius) * rounding.huge(radius) / 2
    is_unbounded |= ~(abs(mid) < np.inf) & ~jnp.isnan(radius)
    lo = lax.select(is_unbounded, jnp.full_like(mid, -np.inf), mid - radius)
    hi = lax.select(is_unbounded, jnp.full_like(mid, np.inf), mid + radius)
    return unchecked(lo, hi, flag & ~jnp.isnan(radius))


def _operands(a: Value, b: Value, dtype: np.dtype) -> tuple[Value, Value]:
    """Both in `dtype`, and at least one an Interval."""

    def convert(x: Value) -> Value:
        if not isinstance(x, Interval) and working_dtype(x.dtype) == dtype:
            return x.astype(dtype)
        return cast(lift(x), dtype)

    a, b = convert(a), convert(b)
    if isinstance(a, Interval) or isinstance(b, Interval):
        return a, b
    return (lift(a), b) if a.size <= b.size else (a, lift(b))


def aligners(a: Any, b: Any, numbers: Any) -> list[Callable[[Any], Any]]:
    """For each operand of a `dot_general`, a move to the axes (batch, left, right, contracted)."""
    contracted, batch = numbers
    free = [
        [i for i in range(x.ndim) if i not in (*contracted[side], *batch[side])]
        for side, x in enumerate((a, b))
    ]

    def align(side: int, x: Array) -> Array:
        start = len(batch[side]) + (0 if side else len(free[0]))
        x = x.transpose((*batch[side], *free[side], *contracted[side]))
        return x[(slice(None),) * start + (None,) * len(free[1 - side])]

    return [functools.partial(align, side) for side in (0, 1)]


def dot(a: Value, b: Value, numbers: Any) -> Interval:
    """`lax.dot_general` for operands of one working dtype, of which one at least is an Interval."""
    product = functools.partial(lax.dot_general, dimension_numbers=numbers, precision=_HIGHEST)
    shape = jax.eval_shape(product, lift(a).lo, lift(b).lo).shape
    count = math.prod(a.shape[i] for i in numbers[0][0])
    axes = tuple(range(len(shape), len(shape) + len(numbers[0][0])))
    left, right = aligners(a, b, numbers)
    is_same = a is b and all(tuple(p) == tuple(q) for p, q in numbers)
    if is_same and 0 < math.prod(shape) * count == a.size:
        return sum_over(ELEMENTWISE_RULES["square"](each(left, lift(a))), axes)
    if count <= 1 or math.prod(shape) * count <= _FEW_TERMS or not rounding.is_float(a.dtype):
        return sum_over(ELEMENTWISE_RULES["mul"](each(left, lift(a)), each(right, lift(b))), axes)
    sides = ((left, a), (right, b))
    flags = [align(x.is_continuous).all(axes) for align, x in sides if isinstance(x, Interval)]
    return _bilinear(product, a, b, count, flags[0] & flags[-1])


def matmul(a: Value, b: Value) -> Interval:
    """The product of two matrices."""
    return dot(a, b, (((1,), (0,)), ((), ())))


def dot_general(op: Op, a: Value, b: Value) -> Interval:
    dtype = op.outputs[0].dtype
    a, b = _operands(a, b, np.dtype("int32") if dtype == np.bool_ else working_dtype(dtype))
    if op.inputs[0] is op.inputs[1]:
        a = b = lift(a)
    return cast(dot(a, b, op.params["dimension_numbers"]), dtype)


def convolution(op: Op, a: Value, b: Value) -> Interval:
    [out] = op.outputs
    work = working_dtype(out.dtype)
    a, b = _operands(a, b, work)
    product = functools.partial(convolve, Geometry.of(op))
    lhs, rhs, result = op.params["dimension_numbers"]
    # Continuity is judged by whole examples and whole filters.
    flag = jnp.ones(out.shape, bool)
    for x, axis, out_axis in ((a, lhs[0], result[0]), (b, rhs[0], result[1])):
        if isinstance(x, Interval):
            kept = [axis] if x.shape[axis] == out.shape[out_axis] else []
            whole = x.is_continuous.all([i for i in range(x.ndim) if i not in kept])
            flag &= lax.broadcast_in_dim(whole, out.shape, [out_axis] if kept else [])
    count = b.size // max(b.shape[rhs[0]], 1)
    return cast(_bilinear(product, a, b, count, flag), out.dtype)

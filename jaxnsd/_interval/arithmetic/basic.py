"""Sums, products, quotients and set operations on float Intervals of one dtype."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._floats import (
    allowance,
    at_least,
    at_most,
    computed_once,
    grow,
    is_cpu,
    rounding,
    shrink,
)
from jaxnsd._interval.arithmetic.lifting import (
    Bounds,
    empty_where,
    operation,
    with_derivatives_at_corners,
    with_derivatives_of,
)
from jaxnsd._interval.type import Interval, unchecked
from jaxnsd._program import host

# The relative error of a quotient on a CPU, in units of eps.
DIVISION_ERROR = 2


def mignitude(lo: Array, hi: Array) -> Array:
    """The least absolute value between `lo` and `hi`."""
    return lax.abs(at_most(at_least(lo, 0), hi))


def magnitude(lo: Array, hi: Array) -> Array:
    """The greatest absolute value between `lo` and `hi`."""
    return at_least(hi, -lo)


def neg(x: Interval) -> Interval:
    return unchecked(-x.hi, -x.lo, x.is_continuous)


@operation
def absolute(x: Interval) -> Bounds:
    return mignitude(x.lo, x.hi), magnitude(x.lo, x.hi)


@operation
def add(x: Interval, y: Interval) -> Bounds:
    return rounding.add_down(x.lo, y.lo), rounding.add_up(x.hi, y.hi)


@operation
def sub(x: Interval, y: Interval) -> Bounds:
    return rounding.add_down(x.lo, -y.hi), rounding.add_up(x.hi, -y.lo)


@with_derivatives_at_corners(lax.mul)
def _product(a: Array, b: Array, c: Array, d: Array) -> Bounds:
    """[a, b] * [c, d]. Signs come from the operands, so 0 * inf and underflow lose nothing."""
    is_exact = rounding.fit_in(rounding.precision(a) // 2, a, b, c, d)
    error = rounding.error_unless(is_exact, a)
    inner = shrink(mignitude(a, b) * mignitude(c, d), error)

    def reach(has_one: Array, one: Array, has_other: Array, other: Array) -> Array:
        outer = at_least(jnp.where(has_one, one, 0), jnp.where(has_other, other, 0))
        return lax.select(has_one | has_other, grow(outer, error), -inner)

    return (
        -reach((a < 0) & (d > 0), -a * d, (b > 0) & (c < 0), b * -c),
        reach((a < 0) & (c < 0), a * c, (b > 0) & (d > 0), b * d),
    )


@operation
def mul(x: Interval, y: Interval) -> Bounds:
    return _product(x.lo, x.hi, y.lo, y.hi)


@operation
def scale(x: Interval, factor: Interval) -> Bounds:
    """`x` times a normal number that is a literal of the program, so XLA folds the tests on it.

    Each end then depends on one end of `x`, which halves what XLA must compile for a chain.
    """

    @with_derivatives_of(lambda end, c: end * c)
    def above(end: Array, c: Array) -> Array:
        is_power = rounding.fit_in(1, c)
        is_exact = is_power | rounding.fit_in(rounding.precision(c) // 2, end, c)
        error = rounding.error_unless(is_exact, c)
        # The clamp also keeps XLA from merging `c` with the factor in `grow`.
        size = at_least(lax.abs(end * c), 0)
        padded = lax.select(end > 0, grow(size, error), -shrink(size, error))
        # A whole power of two rounds nothing, and nothing underflows.
        return lax.select(is_power & (c >= 1), at_least(end * c, -rounding.huge(c)), padded)

    x, size = select(factor.lo > 0, x, neg(x)), lax.abs(factor.lo)
    return -above(-x.lo, size), above(x.hi, size)


@operation
def masked(x: Interval, mask: Interval) -> Bounds:
    """`x` times a number that is exactly 0 or 1, as the seed of a derivative is."""
    kept = lambda end: jnp.where((mask.lo > 0) | jnp.isnan(end), end, 0)
    return kept(x.lo), kept(x.hi)


def division_error(like: Array) -> Array:
    """The `error` to pass to `shrink` or `grow` for a quotient."""
    return allowance(DIVISION_ERROR, like.dtype) + 1


@with_derivatives_at_corners(lax.div)
def _quotient(a: Array, b: Array, c: Array, d: Array) -> Bounds:
    """[a, b] / [c, d], by the same sign cases as a product."""
    # XLA may multiply by a rounded reciprocal, which must not underflow.
    nearest = at_most(mignitude(c, d), 1 / rounding.tiny(a))
    is_exact = rounding.fit_in(1, c, d) & is_cpu()  # A GPU's is approximate for any divisor.
    error = rounding.error_unless(is_exact, a, division_error(a))
    farthest = magnitude(c, d)
    inner = shrink(mignitude(a, b) / jnp.where(farthest == 0, np.nan, farthest), error)

    def reach(has_a: Array, has_b: Array) -> Array:
        outer = at_least(jnp.where(has_a, -a, 0), jnp.where(has_b, b, 0)) / nearest
        return lax.select(has_a | has_b, grow(outer, error), -inner)

    return -reach((a < 0) & (d > 0), (b > 0) & (c < 0)), reach((a < 0) & (c < 0), (b > 0) & (d > 0))


@operation
def div(x: Interval, y: Interval) -> tuple[Array, Array, Array]:
    """The hull of the quotients by the non-zero members of `y`."""
    return *_quotient(x.lo, x.hi, y.lo, y.hi), (y.lo > 0) | (y.hi < 0)


@with_derivatives_of(lambda lo, hi: (mignitude(lo, hi) ** 2, magnitude(lo, hi) ** 2))
def _square(lo: Array, hi: Array) -> Bounds:
    error = rounding.error_unless(rounding.fit_in(rounding.precision(lo) // 2, lo, hi), lo)
    near, far = mignitude(lo, hi), magnitude(lo, hi)
    return shrink(near * near, error), jnp.where(far == 0, 0, grow(far * far, error))


@operation
def square(x: Interval) -> Bounds:
    return _square(x.lo, x.hi)


@host.elementwise
def hull(x: Interval, y: Interval) -> Interval:
    """The smallest interval around both, of any dtype. It is flagged continuous if both are."""
    lo = jnp.where(x.is_empty | (y.lo < x.lo) & ~y.is_empty, y.lo, x.lo)
    hi = jnp.where(x.is_empty | (y.hi > x.hi) & ~y.is_empty, y.hi, x.hi)
    return unchecked(lo, hi, x.is_continuous & y.is_continuous)


@host.elementwise
def meet(x: Interval, y: Interval) -> Interval:
    """The intersection, of any dtype. It keeps the flag of `x`, unless it is empty."""
    lo, hi = jnp.maximum(x.lo, y.lo), jnp.minimum(x.hi, y.hi)
    overlap = lo <= hi
    if rounding.is_float(lo.dtype):
        lo, hi = empty_where(~overlap, lo, hi)
    return unchecked(lo, hi, x.is_continuous & overlap)


@host.elementwise
def select(condition: Array, x: Interval, y: Interval) -> Interval:
    """`x` where a plain boolean array holds, and `y` elsewhere."""
    pairs = (x.lo, y.lo), (x.hi, y.hi), (x.is_continuous, y.is_continuous)
    return unchecked(*(jnp.where(condition, *pair) for pair in pairs))


def stored_once(x: Interval) -> Interval:
    """`x`, which XLA will not compute again for each of its uses."""
    return _stored_once(x) if rounding.is_float(x.dtype) and not host.is_tracing() else x


@jax.jit
def _stored_once(x: Interval) -> Interval:
    return unchecked(computed_once(x.lo), computed_once(x.hi), x.is_continuous)

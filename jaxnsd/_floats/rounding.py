"""Directed rounding, on a machine that only rounds to nearest and may flush subnormals to zero.

XLA cannot set the rounding mode, so a result is computed as usual and then moved outward. If one
operation rounds the real number `r` to `x`, then `r` lies between the two floats next to `x`. The
step `|x| eps` is at least the gap to either. So `x - |x| eps` is at most the float below `x`, and
stays so when it is rounded in its turn, since rounding is monotone. A further step of `tiny` covers
a result that underflowed. After an overflow to +inf, a lower bound starts from the largest float.

Every endpoint obeys two rules, set on entry by `admit` and kept by each operation:

- It is not subnormal, since the processor may read such a number as zero.
- A lower (upper) one is not +inf (-inf), so a sum of like endpoints is never `inf - inf`.

No operation returns the bare result of a sum or a product, so XLA finds nothing to fuse or
reassociate between one operation and the next.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxnsd._floats.tangents import with_tangent


def eps(x: Array) -> float:
    """The gap between 1 and the next number of the dtype of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    """The smallest normal number of the dtype of `x`."""
    return float(jnp.finfo(x.dtype).tiny)


def huge(x: Array) -> float:
    """The largest finite number of the dtype of `x`."""
    return float(jnp.finfo(x.dtype).max)


def is_float(dtype: DTypeLike) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def bits(x: Array) -> Array:
    """The bit pattern of `x`, as a signed integer."""
    return lax.bitcast_convert_type(x, jnp.dtype(f"int{jnp.finfo(x.dtype).bits}"))


def at_least(x: Array, bound: ArrayLike) -> Array:
    """`max(x, bound)` in one instruction. It keeps a NaN in `x`, and its tangent at a tie."""
    return lax.select(x < bound, jnp.full_like(x, bound), x)


def at_most(x: Array, bound: ArrayLike) -> Array:
    """`min(x, bound)` in one instruction. It keeps a NaN in `x`, and its tangent at a tie."""
    return lax.select(x > bound, jnp.full_like(x, bound), x)


def is_even(x: Array) -> Array:
    """Where a whole float is even."""
    return 2 * lax.floor(0.5 * x) == x


def down(x: Array, error: Any = 1.0) -> Array:
    """A lower bound on a real number that was computed as `x`.

    The relative error of `x` must be at most `(error - 1/2) * eps`, apart from overflow and
    underflow: the other half covers the rounding here. The default fits one rounded operation.
    """
    x = at_most(x, huge(x))
    return x - (lax.abs(x) * (error * eps(x)) + tiny(x))


def up(x: Array, error: Any = 1.0) -> Array:
    """An upper bound on a real number that was computed as `x`: see `down`."""
    x = at_least(x, -huge(x))
    return x + (lax.abs(x) * (error * eps(x)) + tiny(x))


def shrink(x: Array, error: Any = 1.0) -> Array:
    """`down` for a number known not to be negative. `error` may be 0, where `x` is exact."""
    return at_least(at_most(x, huge(x)) * (1 - error * eps(x)) - tiny(x), 0)


def grow(x: Array, error: Any = 1.0) -> Array:
    """`up` for a number known not to be negative.

    The result is a bare sum, so the caller must pass it through a select before returning it.
    """
    return x * (1 + error * eps(x)) + tiny(x)


@with_tangent(lambda _, tangents: tangents[0] + tangents[1])
def add_down(a: Array, b: Array) -> Array:
    """A lower bound on `a + b`, exact if the sum is a float."""
    # The clamp also stops XLA from turning (a + c) - c into a, for a constant c.
    total = at_most(a + b, huge(a))
    # Subtracting the operand of larger size from the rounded sum is exact (Dekker). So that test
    # says whether `total <= a + b`, and if so the other one holds too, as rounding is monotone.
    is_below = (total - a <= b) & (total - b <= a)
    return lax.select(is_below, total, total - (lax.abs(total) * eps(a) + tiny(a)))


@with_tangent(lambda _, tangents: tangents[0] + tangents[1])
def add_up(a: Array, b: Array) -> Array:
    """An upper bound on `a + b`, exact if the sum is a float."""
    total = at_least(a + b, -huge(a))
    is_above = (total - a >= b) & (total - b >= a)
    return lax.select(is_above, total, total + (lax.abs(total) * eps(a) + tiny(a)))


def fit_in(digits: int, *values: Array) -> Array:
    """Where all the values have at most `digits` significant bits."""
    pattern = bits(values[0])
    for value in values[1:]:
        pattern |= bits(value)
    return pattern & ((1 << (precision(values[0]) - digits)) - 1) == 0


def precision(x: Array) -> int:
    """The number of significant bits of the dtype of `x`."""
    return jnp.finfo(x.dtype).nmant + 1


def error_unless(is_exact: Array, like: Array, error: ArrayLike = 1.0) -> Array:
    """The `error` to pass to `shrink` or `grow`: none where the result is exact."""
    return lax.select(is_exact, jnp.zeros_like(like), jnp.full_like(like, error))


def is_narrow(x: Any) -> bool:
    """Whether `x` has a float dtype of fewer than 32 bits."""
    return is_float(x.dtype) and x.dtype.itemsize < 4


def as_stored(x: Array) -> Array:
    """`x`, with the value that it has in memory.

    XLA computes narrow floats in float32, and `xla_allow_excess_precision` lets it hand one user
    the unrounded result while another gets the rounded one. An integer has no excess precision, so
    the value is passed through its bits.
    """
    return _through_bits(x) if is_narrow(x) else x


@with_tangent(lambda _, tangents: tangents[0])
def _through_bits(x: Array) -> Array:
    # Without the select, which only replaces one NaN by another, the two casts would cancel.
    pattern = lax.select(jnp.isnan(x), bits(jnp.full_like(x, np.nan)), bits(x))
    return lax.bitcast_convert_type(pattern, x.dtype)


def admit(lo: Array, hi: Array) -> tuple[Array, Array]:
    """Widen endpoints from outside so that they obey the two rules."""
    lo, hi = as_stored(lo), as_stored(hi)
    small, zero = jnp.full_like(lo, tiny(lo)), jnp.zeros_like(lo)
    return (
        lax.select(
            _is_subnormal(lo), lax.select(bits(lo) < 0, -small, zero), at_most(lo, huge(lo))
        ),
        lax.select(
            _is_subnormal(hi), lax.select(bits(hi) < 0, zero, small), at_least(hi, -huge(hi))
        ),
    )


def _is_subnormal(x: Array) -> Array:
    """By the bits, since a comparison would see zero."""
    pattern = bits(x)
    size = pattern & np.iinfo(pattern.dtype).max
    return (size > 0) & (size < 1 << (precision(x) - 1))


def round_down(x: Array, exponent_bits: int, mantissa_bits: int) -> Array:
    """The largest zero, normal or infinite number of a narrower format that is at most `x`."""
    source = jnp.finfo(x.dtype)
    exponent_bits, mantissa_bits = min(exponent_bits, source.nexp), min(mantissa_bits, source.nmant)
    # XLA may drop a cast there and back, but never a reduce_precision.
    nearest = lambda y: lax.reduce_precision(y, source.nexp, mantissa_bits)
    top, gap = 2 ** (exponent_bits - 1) - 1, 2.0**-mantissa_bits
    small, large = 2.0 ** (1 - top), (2 - gap) * 2.0**top
    result = at_least(at_most(x, large), -large)
    if mantissa_bits < source.nmant:
        near = nearest(result)
        # The gap to the next lower number is between `gap |near| / 2` and `gap |near|`. So 5/8 of
        # the latter is 0.6 to 1.25 gaps, and rounds to that number. Written as a factor, the step
        # cannot underflow by itself.
        below = nearest(lax.select(near > 0, near * (1 - 0.625 * gap), near * (1 + 0.625 * gap)))
        result = lax.select(near <= result, near, below)
    result = jnp.where((x > 0) & (x < small), 0, jnp.where((x < 0) & (x > -small), -small, result))
    return jnp.where(x < -large, -np.inf, result)


def cast_down(x: Array, dtype: DTypeLike) -> Array:
    """The largest zero, normal or infinite number of a float dtype that is at most `x`."""
    source, target = jnp.finfo(x.dtype), jnp.finfo(dtype)
    if target.bits < 16:
        raise TypeError(f"Intervals need a float dtype of at least 16 bits, not {target.dtype}.")
    if target.nmant >= source.nmant and target.nexp >= source.nexp:
        return x.astype(dtype)
    wide = x.astype(np.float32) if source.bits < 32 else x
    return round_down(wide, target.nexp, target.nmant).astype(dtype)


def cast_up(x: Array, dtype: DTypeLike) -> Array:
    """The smallest zero, normal or infinite number of a float dtype that is at least `x`."""
    return -cast_down(-x, dtype)


def as_floats(lo: Array, hi: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """Integer endpoints as floats that are at least as precise as `dtype`, rounded outward."""
    lo, hi = (end.astype(np.float32 if dtype.itemsize < 8 else dtype) for end in (lo, hi))
    is_exact = lambda end: lax.abs(end) < 2.0 ** precision(end)
    return lax.select(is_exact(lo), lo, down(lo)), lax.select(is_exact(hi), hi, up(hi))

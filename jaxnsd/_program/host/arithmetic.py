"""The primitives that compute, in NumPy, with the guarantees that the bounds assume of a CPU.

- `+`, `-`, `*`, `/` and `sqrt` are correctly rounded.
- A subnormal result is flushed to zero, as XLA does. Otherwise an endpoint could be subnormal, and
  compiled code would later read it as zero.
- An elementary function of a float32 is computed in float64 and rounded once. So its error is at
  most half an ulp and a little, whichever loop NumPy picks for the processor. Those of float64 are
  measured, with the same allowances as XLA's: see `_operations/kernels.py`.

Each entry takes the dtype of the first operand and the parameters. It gives a function, or None for
a case that is left to XLA. Equal operations should give the same function, so that they are merged.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxnsd._program.host import linear_algebra
from jaxnsd._program.host.moves import Function, filled, scatter

Rule = Callable[..., Function | None]


@functools.cache
def flush(dtype: np.dtype) -> Function:
    """Puts zero for each subnormal. It keeps a NaN, and the sign of a zero."""
    tiny = np.asarray(np.finfo(dtype).tiny)
    return lambda x: x * (abs(x) >= tiny)


def _plain(function: Function) -> Rule:
    return lambda dtype, out_dtype=None, **_: None if out_dtype else function


def _by_kind(floats: Function, others: Function | None = None) -> Rule:
    return lambda dtype, **_: floats if dtype.kind == "f" else others


def _elementary(function: Function) -> Rule:
    return _by_kind(lambda *xs: function(*(x.astype(np.float64) for x in xs)).astype(xs[0].dtype))


def _remainder(x: Any, y: Any) -> Any:
    return np.where(y == 0, x, np.fmod(x, y))


def _quotient(x: Any, y: Any) -> Any:
    """Of integers. XLA truncates, and sets every bit where the divisor is zero."""
    return np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)


@functools.cache
def _integer_pow(dtype: np.dtype, y: int) -> Function:
    """By squaring, as JAX does: `x**n` then has at most n - 1 roundings."""

    def power(x: Any, n: int) -> Any:
        if n < 2:
            return x if n else np.ones_like(x)
        half = power(x * x, n // 2)
        return half * x if n % 2 else half

    return lambda x: power(x, y) if y >= 0 else 1 / power(x, -y)


def _round(dtype: np.dtype, rounding_method: Any) -> Function:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _select(which: Any, *cases: Any) -> Any:
    return np.select([which <= i for i in range(len(cases))], cases, cases[-1])


def where(which: Any, on_false: Any, on_true: Any) -> Any:
    return np.where(which, on_true, on_false)


@functools.cache
def _cast(source: np.dtype, target: np.dtype) -> Function:
    def saturated(x: Any) -> Any:
        """XLA clamps to the integers' range, and takes a NaN for zero."""
        least, most = (np.asarray(n, target) for n in (np.iinfo(target).min, np.iinfo(target).max))
        whole = np.where(x != x, 0, x).astype(target)
        return np.where(x <= float(least), least, np.where(x >= float(most), most, whole))

    return saturated if source.kind == "f" and target.kind in "iu" else lambda x: x.astype(target)


@functools.cache
def _bitcast(source: np.dtype, target: np.dtype) -> Function | None:
    return (lambda x: x.view(target)) if source.itemsize == target.itemsize else None


def _shift(function: Function, kind: str) -> Rule:
    """A shift of the bits, read as signed ("i") or unsigned ("u"). A negative count is huge."""

    def rule(dtype: np.dtype) -> Function:
        read, bits = np.dtype(f"{kind}{dtype.itemsize}"), 8 * dtype.itemsize
        count = lambda n: np.minimum(n.view(f"u{dtype.itemsize}"), bits).view(read)
        return lambda x, n: function(x.view(read), count(n)).view(dtype)

    return rule


_OPERATORS = "add sub mul neg abs lt le gt ge eq ne xor"
_ELEMENTARY = "exp exp2 expm1 log log1p sin cos tan sinh cosh tanh cbrt"
_INVERSES = "sin cos tan tan2 sinh cosh tanh"

ELEMENTWISE: dict[str, Rule] = {
    **{name: _plain(getattr(operator, name)) for name in _OPERATORS.split()},
    "add_any": _plain(operator.add),
    "div": _by_kind(operator.truediv, _quotient),
    "rem": _by_kind(np.fmod, _remainder),
    "square": lambda dtype: _integer_pow(dtype, 2),
    "integer_pow": _integer_pow,
    "sqrt": _plain(np.sqrt),
    "rsqrt": _elementary(lambda x: 1 / np.sqrt(x)),
    "pow": _elementary(np.power),
    "logistic": _elementary(lambda x: 1 / (1 + np.exp(-x))),
    **{name: _elementary(getattr(np, name)) for name in _ELEMENTARY.split()},
    **{f"a{name}": _elementary(getattr(np, f"arc{name}")) for name in _INVERSES.split()},
    "and": _plain(operator.and_),
    "or": _plain(operator.or_),
    "not": _plain(operator.invert),
    "max": _plain(np.maximum),
    "min": _plain(np.minimum),
    "clamp": _plain(lambda low, x, high: np.minimum(np.maximum(x, low), high)),
    "sign": _plain(lambda x: np.where(x == 0, x, np.sign(x))),
    "floor": _plain(np.floor),
    "ceil": _plain(np.ceil),
    "round": _round,
    "is_finite": _plain(np.isfinite),
    "select_n": lambda dtype: where if dtype.kind == "b" else _select,
    "convert_element_type": lambda dtype, new_dtype, **_: _cast(dtype, np.dtype(new_dtype)),
    "bitcast_convert_type": lambda dtype, new_dtype: _bitcast(dtype, np.dtype(new_dtype)),
    "shift_left": _shift(np.left_shift, "u"),
    "shift_right_logical": _shift(np.right_shift, "u"),
    "shift_right_arithmetic": _shift(np.right_shift, "i"),
}


# The floats that these give are no smaller than their operands, or are whole.
_COPY_FLOATS = {"neg", "abs", "max", "min", "clamp", "select_n", "bitcast_convert_type", "iota"}
_COPY_FLOATS |= {"sign", "floor", "ceil", "round", "reduce_max", "reduce_min", "cummax", "cummin"}


def rounds(name: str, dtype: np.dtype) -> bool:
    """Whether a primitive's result, of this dtype, may be a new subnormal that needs a `flush`."""
    return dtype.kind == "f" and name not in _COPY_FLOATS


def _reduce(ufunc: np.ufunc, neutral: Callable[[np.dtype], Any] | None = None) -> Rule:
    def rule(dtype: np.dtype, axes: Sequence[int], **_: Any) -> Function:
        reduce = functools.partial(ufunc.reduce, axis=tuple(axes), dtype=dtype)
        return functools.partial(reduce, initial=neutral(dtype)) if neutral else reduce

    return rule


def _extreme(dtype: np.dtype, sign: int) -> Any:
    if dtype.kind in "fb":
        return sign * np.inf if dtype.kind == "f" else sign > 0
    return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min


def _accumulate(ufunc: np.ufunc) -> Rule:
    def rule(dtype: np.dtype, axis: int, reverse: bool) -> Function:
        flip = (lambda x: np.flip(x, axis)) if reverse else lambda x: x
        return lambda x: flip(ufunc.accumulate(flip(x), axis, dtype))

    return rule


def _position(function: Function) -> Rule:
    return lambda dtype, axes, index_dtype: lambda x: function(x, *axes).astype(index_dtype)


def _dot(dtype: np.dtype, dimension_numbers: Any, **_: Any) -> Function:
    """By `einsum`'s plain loops. BLAS may skip a factor of zero, and so lose a NaN."""
    summed, batch = dimension_numbers

    def dot(a: Any, b: Any) -> Any:
        left, right = [*range(a.ndim)], [*range(a.ndim, a.ndim + b.ndim)]
        for i, j in zip((*summed[0], *batch[0]), (*summed[1], *batch[1]), strict=True):
            right[j] = i
        free = [i for i in left + right if (i in left) != (i in right)]
        return np.einsum(a, left, b, right, [*batch[0], *free])

    return dot


def _scatter(ufunc: np.ufunc) -> Rule:
    return lambda dtype, **params: scatter(ufunc.at, **params)


def iota(dtype: np.dtype, shape: tuple[int, ...], dimension: int, **_: Any) -> Function:
    spread = [n if axis == dimension else 1 for axis, n in enumerate(shape)]
    return lambda: filled(shape, np.arange(shape[dimension]).astype(dtype).reshape(spread))


ON_ARRAYS: dict[str, Rule] = {
    "reduce_sum": _reduce(np.add),
    "reduce_prod": _reduce(np.multiply),
    "reduce_max": _reduce(np.maximum, lambda dtype: _extreme(dtype, -1)),
    "reduce_min": _reduce(np.minimum, lambda dtype: _extreme(dtype, 1)),
    "reduce_and": _reduce(np.bitwise_and),
    "reduce_or": _reduce(np.bitwise_or),
    "argmax": _position(np.argmax),
    "argmin": _position(np.argmin),
    "cumsum": _accumulate(np.add),
    "cumprod": _accumulate(np.multiply),
    "cummax": _accumulate(np.maximum),
    "cummin": _accumulate(np.minimum),
    "dot_general": _dot,
    "scatter-add": _scatter(np.add),
    "scatter-sub": _scatter(np.subtract),
    "scatter-mul": _scatter(np.multiply),
    "scatter-max": _scatter(np.maximum),
    "scatter-min": _scatter(np.minimum),
    "cholesky": lambda dtype: linear_algebra.cholesky,
    "lu": lambda dtype: linear_algebra.lu,
    "lu_pivots_to_permutation": lambda dtype, **params: functools.partial(
        linear_algebra.permutation, **params
    ),
    "triangular_solve": linear_algebra.triangular_solve,
}

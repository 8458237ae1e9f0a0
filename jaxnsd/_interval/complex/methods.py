"""The operators and measurements of `Interval`, where an operand is complex."""

import numbers
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._interval import endpoints, methods
from jaxnsd._interval.complex.rectangles import from_corners, imag, real, rectangle
from jaxnsd._interval.transform import interval
from jaxnsd._interval.type import Interval

__all__ = ["from_corners", "imag", "real", "rectangle"]


def _sides(z: Any) -> tuple[Any, Any]:
    if isinstance(z, Interval):
        return real(z), imag(z)
    z = endpoints.as_array(z)
    return z.real, z.imag


def cast(z: Any, dtype: np.dtype) -> Interval:
    if dtype.kind != "c":
        raise TypeError(f"A complex Interval does not fit {dtype}. Take its `.real` or `.imag`.")
    part = np.finfo(jax.dtypes.canonicalize_dtype(dtype)).dtype
    return rectangle(*(methods.as_interval(side, part) for side in _sides(z)))


def _operator(function: Callable[..., Any]) -> Callable[..., Interval]:
    def apply(*operands: Any) -> Interval:
        dtype = endpoints.common_dtype(*(x.lo if isinstance(x, Interval) else x for x in operands))
        return interval(function)(*(cast(x, np.dtype(dtype)) for x in operands))

    return apply


negative, absolute, conj = map(_operator, (operator.neg, operator.abs, jnp.conj))
add, subtract, divide = map(_operator, (operator.add, operator.sub, operator.truediv))
matmul = _operator(operator.matmul)


def multiply(z: Any, w: Any) -> Interval:
    return power(z, 2) if z is w else _operator(operator.mul)(z, w)


def power(z: Any, w: Any) -> Interval:
    if isinstance(w, numbers.Integral) or (isinstance(w, float) and w.is_integer()):
        return interval(lambda z: z ** int(w))(z)
    return _operator(operator.pow)(z, w)


def less(*_: Any) -> Interval:
    raise TypeError("Complex Intervals have no order. Compare their `.real`, `.imag` or `abs`.")


less_equal = less


def around(center: Any, radius: Any) -> Interval:
    """A square for a real radius. A complex one gives the two half-sides."""
    dtype = endpoints.common_dtype(*(getattr(x, "lo", x) for x in (center, radius)))
    is_square = not np.iscomplexobj(endpoints.as_array(getattr(radius, "lo", radius)))
    radii = (radius, radius) if is_square else _sides(radius)
    sides = map(methods.around, _sides(cast(center, np.dtype(dtype))), radii)
    return rectangle(*sides)


def mid(z: Interval) -> Array:
    return lax.complex(real(z).mid, imag(z).mid)


def width(z: Interval) -> Array:
    return lax.complex(real(z).width, imag(z).width)


def contains(z: Interval, other: Any) -> Array:
    return operator.and_(*map(methods.contains, _sides(z), _sides(other)))

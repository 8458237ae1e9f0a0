"""The `Interval` type."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxnsd._interval.arithmetic import rounding


class Interval(eqx.Module):
    """An array of closed intervals."""

    lo: Array
    hi: Array
    is_continuous: Array

    def __init__(self, lo: Any, hi: Any) -> None:
        dtype = jnp.result_type(float, jnp.asarray(lo), jnp.asarray(hi))
        self.lo, self.hi = rounding.admit(jnp.asarray(lo, dtype), jnp.asarray(hi, dtype))
        self.is_continuous = self.lo <= self.hi

    @property
    def shape(self) -> tuple[int, ...]:
        return self.lo.shape

    @property
    def dtype(self) -> np.dtype:
        return self.lo.dtype

    @property
    def is_empty(self) -> Array:
        return ~(self.lo <= self.hi)

    def __getitem__(self, index: Any) -> "Interval":
        return jax.tree.map(lambda part: part[index], self)


def unchecked(lo: Array, hi: Array, is_continuous: ArrayLike = True) -> Interval:
    """An Interval from endpoints of one shape and dtype that obey the rules in `rounding`."""
    result = object.__new__(Interval)
    flag = jnp.broadcast_to(is_continuous, jnp.shape(lo))
    vars(result).update(lo=lo, hi=hi, is_continuous=flag)
    return result


def point(value: ArrayLike) -> Interval:
    """The thinnest Interval around stored data, in its own dtype. A NaN gives the empty one."""
    value = jnp.asarray(value)
    if not rounding.is_float(value.dtype):
        return unchecked(value, value)
    return unchecked(*rounding.admit(value, value), ~jnp.isnan(value))


def entire(shape: tuple[int, ...], dtype: DTypeLike) -> Interval:
    """Every value of a dtype, not flagged continuous."""
    if rounding.is_float(dtype):
        ends = -np.inf, np.inf
    else:
        ends = (False, True) if dtype == np.bool_ else (jnp.iinfo(dtype).min, jnp.iinfo(dtype).max)
    lo, hi = (jnp.full(shape, np.asarray(end, dtype)) for end in ends)
    return unchecked(lo, hi, False)


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> Interval:
    """The empty set: NaN endpoints, or `lo > hi` for integers and booleans."""
    if rounding.is_float(dtype):
        return unchecked(jnp.full(shape, np.nan, dtype), jnp.full(shape, np.nan, dtype), False)
    return unchecked(jnp.ones(shape, dtype), jnp.zeros(shape, dtype), False)

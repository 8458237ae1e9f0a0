"""Floating-point functions that are trusted by measurement, and the parts that they are made of.

Where XLA's own function is poor on a supported version, its record computes it another way.
`benchmarks/accuracy.py` measures the errors, and `selfcheck` samples them on the current device.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._floats import allowance, rounding, with_tangent

Function = Callable[[Array], Array]


class Kernel(NamedTuple):
    """A function whose error is below `error * eps * (|value| + floor)`, or it underflows.

    That is on a CPU: `_floats/platforms.py` has the allowance for other devices.

    Attributes:
        compute: The function, in JAX.
        error: At least twice the worst that was measured.
        reference: The same function in NumPy, to measure against in a wider dtype.
        floor: For a function whose relative error is large near its zeros.
        lowest: If it is relied on only from here up, and not on the whole domain.
        is_exact: Recognises an exact result, as `is_exact(argument, value)`.
    """

    compute: Callable[..., Array]
    error: float
    reference: Callable[..., np.ndarray]
    floor: float = 0.0
    lowest: float = -math.inf
    is_exact: Callable[[Array, Array], Array] | None = None

    def enclose(self, *args: Array) -> tuple[Array, Array]:
        """Bounds on the exact value at a point."""
        return self.pad(self.compute(*args))

    def pad(self, value: Array) -> tuple[Array, Array]:
        """Bounds on the exact value behind a computed one."""
        error = allowance(self.error, value.dtype) + 1
        lo = hi = value
        if self.floor:
            slack = self.floor * rounding.eps(value) * error
            lo, hi, error = value - slack, value + slack, error + 0.5
        return rounding.down(lo, error), rounding.up(hi, error)


def special(name: str, *leading: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function of `scipy.special` as a reference. That module is slow to import, so it waits."""

    def compute(x: np.ndarray) -> np.ndarray:
        import scipy.special

        return getattr(scipy.special, name)(*leading, x.astype(np.float64))

    return compute


def most_accurate(function: Callable[..., Array]) -> Function:
    """With the highest accuracy, if this JAX offers a choice. A TPU's default is far poorer."""
    if "accuracy" not in inspect.signature(function).parameters:
        return function
    return functools.partial(function, accuracy=lax.AccuracyMode.HIGHEST)


exp, expm1, log, sqrt = map(most_accurate, (lax.exp, lax.expm1, lax.log, lax.sqrt))


def opaque(x: Array) -> Array:
    """`x`, hidden from XLA's algebraic rewrites. Only +inf changes."""
    return rounding.at_most(x, rounding.huge(x))


def odd(positive_half: Function) -> Function:
    """The odd function that agrees with `positive_half` from zero up."""

    def function(x: Array) -> Array:
        value = positive_half(lax.abs(x))
        return jnp.where(x < 0, -value, value)

    return function


def log1p(x: Array) -> Array:
    """log(u) for the rounded u = 1 + x, plus the first-order term in what was rounded away."""
    u = opaque(1 + x)
    return jnp.where((u == 0) | (x == math.inf), log(1 + x), log(u) + (x - (u - 1)) / u)


def in_place_of(original: Function, compute: Function) -> Function:
    """`compute`, with the derivative of the function that it stands in for."""
    return with_tangent(lambda x, dx: jax.jvp(original, x, dx)[1])(lambda x: compute(x))

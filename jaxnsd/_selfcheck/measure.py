"""What the checks share: random numbers, running on the device, and the unit of error."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxnsd._program import as_one_kernel, host


class Finding(NamedTuple):
    """The worst error that a check saw, and the most that the bounds allow for."""

    worst: float
    bound: float


Check = Callable[[np.dtype, int], Finding]
"""Takes a float dtype and a number of samples."""


def numbers(dtype: np.dtype, count: int, rng: np.random.Generator) -> np.ndarray:
    """Normal numbers of every size, with many of moderate size and many near special points.

    Those are where a function changes its method or its range: near 1 or pi, or where `exp`
    overflows.
    """
    info, part = np.finfo(dtype), count // 5
    small, large = math.log(info.tiny), math.log(info.max)
    edges = [1, 2, 0.5, math.pi / 2, math.pi, large, -small, large + math.log(2), info.maxexp]
    edges += [-info.minexp, math.sqrt(-small), 2 * float(info.tiny), float(info.max) / 2]
    nudge = rng.uniform(-1, 1, part) * 2.0 ** -rng.uniform(0, info.nmant, part)
    sizes = [
        np.exp(rng.uniform(small, large, part)),
        2.0 ** rng.uniform(-30, 11, part),
        rng.uniform(0, 1, part),
        rng.uniform(0, 30, count - 4 * part),
        rng.choice(edges, part) * (1 + nudge),
    ]
    x = rng.permutation(np.concatenate(sizes) * rng.choice([-1, 1], count)).astype(dtype)
    return np.where(abs(x) < info.tiny, dtype.type(1), x)


_TIER = contextvars.ContextVar[Callable[..., Any]]("tier", default=jax.jit)


@contextlib.contextmanager
def _measuring(tier: Callable[..., Any]) -> Iterator[None]:
    token = _TIER.set(tier)
    try:
        yield
    finally:
        _TIER.reset(token)


def on_the_host() -> contextlib.AbstractContextManager[None]:
    """Measure the tier that runs small eager calls with NumPy, and not the compiled one."""
    return _measuring(host.OnHost)


def in_a_loop() -> contextlib.AbstractContextManager[None]:
    """Measure an elementwise function in a small loop, for which XLA has other code on a CPU."""
    return _measuring(_looped)


@functools.cache
def _looped(function: Callable[..., Any]) -> Callable[..., Any]:
    each = lambda *args: lax.map(lambda xs: function(*xs), args)
    return jax.jit(functools.partial(as_one_kernel, each))


def on_device(function: Callable[..., Any], *args: Any) -> Any:
    """The function's results on the tier that is measured, as NumPy arrays."""
    return jax.device_get(_TIER.get()(function)(*args))


def relative(computed: np.ndarray, exact: np.ndarray, floor: float = 0) -> np.ndarray:
    """`|computed - exact| / (|computed| + floor)`, in units of eps.

    Overflow and underflow count as no error, since the bounds allow for them separately.
    """
    info = np.finfo(computed.dtype)
    wide = (y.astype(wider(computed.dtype)) for y in (computed, exact))
    computed, exact = (np.clip(y, -info.max, info.max) for y in wide)
    gap = abs(computed - exact)
    ratio = gap / (abs(computed) + floor) / info.eps
    return np.where(gap <= info.tiny, 0, np.where(np.isnan(ratio), np.inf, ratio))


def wider(dtype: np.dtype) -> type:
    return np.float64 if dtype == np.float32 else np.longdouble

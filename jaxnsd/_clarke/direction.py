"""The directions that settle ties: the user's, if any, and then a random one."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._program import is_float
from .._program.compat import varying_axes
from .._program.devices import manual_axes
from .dual import Dual, Outer, slope_dtype

# A longer factor is itself an outer product, so that few random numbers are ever drawn.
_LONGEST_FACTOR = 4096


class Direction(NamedTuple):
    """The leaves of a `given` direction, then a Gaussian one from `key`. Either may be None."""

    given: list[Any] | None
    key: Any

    def attach(self, leaves: Sequence[Any]) -> list[Dual]:
        """The leaves of the point, with their slopes."""
        levels = []
        if self.given is not None:
            levels.append(
                [d.astype(slope_dtype(x.dtype)) for d, x in zip(self.given, leaves, strict=True)]
            )
        if self.key is not None:
            levels += _random_levels(self.key, leaves)
        return [Dual(x, tuple(slopes)) for x, *slopes in zip(leaves, *levels, strict=True)]


def _random_levels(key: Any, leaves: Sequence[Any]) -> list[list[Any]]:
    """Inside `shard_map`, one direction that all devices share, then one of each shard's own.

    The first makes the subgradients of replicas add up. The second settles ties between shards.
    A leaf's type cannot tell a shard from a replica, so both are drawn.
    """
    shared = gaussian(key, leaves)
    axes = manual_axes()
    if axes and varying_axes(lax.axis_index(axes)):
        groups = [tuple(axis for axis in axes if axis in varying_axes(x)) for x in leaves]
    else:
        groups = [axes] * len(leaves)
    if not any(groups):
        return [shared]
    fold = lambda group: jax.random.fold_in(key, lax.axis_index(group) if group else 0)
    own = {group: gaussian(fold(group), leaves) for group in dict.fromkeys(groups)}
    return [shared, [own[group][i] for i, group in enumerate(groups)]]


def gaussian(key: Any, leaves: Sequence[Any]) -> list[Any]:
    """A generic direction, which depends on the key and on the leaves' shapes alone.

    It need not be dense: the choices rest on the signs of finitely many linear forms, and a form
    that is not zero is almost surely not zero on an outer product of Gaussian vectors.
    """
    sizes = [size for x in leaves for size in _sizes(x)]
    numbers = jax.random.normal(key, (sum(sizes),), "float32")
    ends = itertools.accumulate(sizes)
    vectors = (numbers[end - size : end] for size, end in zip(sizes, ends, strict=True))
    return [_slope(x, vectors) for x in leaves]


def _parts(length: int) -> list[int]:
    return [length] if length <= _LONGEST_FACTOR else [math.isqrt(length - 1) + 1] * 2


def _sizes(x: Any) -> list[int]:
    parts = [part for length in x.shape or (1,) for part in _parts(length)]
    return [part for part in parts for _ in range(1 if is_float(x) else 2)]


def _slope(x: Any, vectors: Iterator[Any]) -> Any:
    draw: Callable[[], Any] = lambda: (
        next(vectors) if is_float(x) else lax.complex(next(vectors), next(vectors))
    )

    def factor(length: int) -> Any:
        first, *others = (draw().astype(slope_dtype(x.dtype)) for _ in _parts(length))
        return jnp.outer(first, others[0]).ravel()[:length] if others else first

    factors = tuple(map(factor, x.shape or (1,)))
    return Outer(factors) if x.ndim > 1 else factors[0].reshape(x.shape)

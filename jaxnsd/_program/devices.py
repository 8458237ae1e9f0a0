"""Making new arrays fit the sharding types of the code around them."""

from collections.abc import Iterable
from typing import Any

import jax
from jax import lax
from jax.core import ShapedArray

from jaxnsd._program.compat import varying_axes


def manual_axes() -> tuple[Any, ...]:
    """The axes of the enclosing `shard_map`s."""
    return tuple(jax.sharding.get_abstract_mesh().manual_axes)


def vary(x: Any, axes: Iterable[Any]) -> Any:
    """`x`, typed as differing between devices along `axes`."""
    missing = tuple(axis for axis in axes if axis not in varying_axes(x))
    return lax.pcast(x, missing, to="varying") if missing else x


def is_explicitly_sharded(x: Any) -> bool:
    return any(axis is not None for axis in jax.typeof(x).sharding.spec)


def is_local(aval: Any) -> bool:
    """Whether an array of this type is on one device, and of a shape that is known."""
    is_array = isinstance(aval, ShapedArray)
    return is_array and aval.sharding.mesh.empty and all(isinstance(n, int) for n in aval.shape)


def placed_like(x: Any, model: Any) -> Any:
    """`x`, with the sharding type of `model`, which has the same rank."""
    if is_explicitly_sharded(model) or is_explicitly_sharded(x):
        x = jax.sharding.reshard(x, jax.typeof(model).sharding)
    return vary(x, varying_axes(model))


def sum_over_devices(x: Any, axes: Iterable[Any]) -> Any:
    axes = tuple(axes)
    return lax.psum(vary(x, axes), axes) if axes else x

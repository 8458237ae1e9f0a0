"""Where indexed operations read and write."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def scatter_targets(x: Array, indices: Array, updates: Array, params: Mapping[str, Any]) -> Array:
    """The flat position in `x` on which each update of a scatter lands; `x.size` if it is dropped.

    It is found by the gather that mirrors the scatter.
    """
    numbers = params["dimension_numbers"]
    window = iter(updates.shape[axis] for axis in numbers.update_window_dims)
    collapsed = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
    sizes = [1 if axis in collapsed else next(window) for axis in range(x.ndim)]
    places = jnp.arange(x.size, dtype="int32").reshape(x.shape)
    mode = "clip" if params["mode"] == lax.GatherScatterMode.CLIP else "fill"
    mirror = lax.GatherDimensionNumbers(*numbers)
    return lax.gather(places, indices, mirror, sizes, mode=mode, fill_value=x.size)

"""Each continuous kink, written as a choice between its smooth pieces.

A surrogate has its operation's value, and a derivative in which every tie shows as a comparison
or an `argmax`. JAX's own rules will not do: they compare the result with the operands, which always
ties, and those of pooling compare out of sight.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnsd._clarke.markers import winner_p
from jaxnsd._program import Op
from jaxnsd._program.indexing import scatter_targets

# A window of more elements than this along one axis is gathered, not unrolled.
_LONGEST_UNROLLED = 8


def _pick(largest: bool, x: Any, y: Any) -> Any:
    return jnp.where(x > y if largest else x < y, x, y)


def _extremum(largest: bool, x: Any, axis: int) -> Any:
    index = (jnp.argmax if largest else jnp.argmin)(x, axis, keepdims=True)
    positions = lax.broadcasted_iota(index.dtype, x.shape, axis)
    return jnp.sum(jnp.where(positions == index, x, 0), axis, dtype=x.dtype)


def _pair(largest: bool, op: Op, x: Any, y: Any) -> Any:
    return _pick(largest, x, y)


def _clamp(op: Op, low: Any, x: Any, high: Any) -> Any:
    return _pick(False, _pick(True, x, low), high)


def _abs(op: Op, x: Any) -> Any:
    return jnp.where(x >= 0, x, -x)


def _reduce(largest: bool, op: Op, x: Any) -> Any:
    for axis in sorted(op.params["axes"], reverse=True):
        x = _extremum(largest, x, axis) if x.shape[axis] else x.sum(axis)
    return x


def _cumulative(largest: bool, op: Op, x: Any) -> Any:
    pick = functools.partial(_pick, largest)
    return lax.associative_scan(pick, x, op.params["reverse"], op.params["axis"])


def _pool(largest: bool, op: Op, x: Any) -> Any:
    """One axis at a time, so that a k x k window costs 2k slices."""
    params = op.params
    ones = (1,) * x.ndim
    base, dilations = params.get("base_dilation", ones), params.get("window_dilation", ones)
    padding = [(lo, hi, gap - 1) for (lo, hi), gap in zip(params["padding"], base, strict=True)]
    if any(map(any, padding)):
        x = lax.pad(x, np.array(-np.inf if largest else np.inf, x.dtype), padding)
    windows = zip(params["window_dimensions"], params["window_strides"], dilations, strict=True)
    for axis, (size, stride, dilation) in enumerate(windows):
        starts = np.arange(0, x.shape[axis] - (size - 1) * dilation, stride)
        offsets = range(0, size * dilation, dilation)
        if size > _LONGEST_UNROLLED or not starts.size:
            x = _extremum(largest, jnp.take(x, np.add.outer(starts, offsets), axis), axis + 1)
        elif size > 1 or stride > 1:
            x = functools.reduce(
                functools.partial(_pick, largest), _shifts(x, axis, starts, stride, offsets)
            )
    return x


def _shifts(x: Any, axis: int, starts: Any, stride: int, offsets: Sequence[int]) -> list[Any]:
    """For each offset, the elements at that offset from every start."""
    if max(offsets) < stride and starts.size * stride == x.shape[axis]:
        # Windows that tile the axis: a reshape has a cheaper transpose than strided slices.
        tiles = x.reshape(*x.shape[:axis], starts.size, stride, *x.shape[axis + 1 :])
        columns = jnp.unstack(tiles, axis=axis + 1)
        return [columns[k] for k in offsets]
    return [lax.slice_in_dim(x, k, k + int(starts[-1]) + 1, stride, axis) for k in offsets]


def _scatter(largest: bool, op: Op, x: Any, indices: Any, updates: Any) -> Any:
    slots = jnp.arange(x.size, dtype="int32")
    targets = scatter_targets(x, indices, updates, op.params)
    entries = jnp.concatenate([x.ravel(), updates.ravel()])
    groups = jnp.concatenate([slots, targets.ravel()])
    [winners] = winner_p.bind(entries if largest else -entries, groups, num_groups=x.size)
    return entries[winners].reshape(x.shape)


SURROGATES: dict[str, Callable[..., Any]] = {
    "abs": _abs,
    "clamp": _clamp,
    **{
        pattern.format(word): functools.partial(surrogate, word == "max")
        for word in ("max", "min")
        for pattern, surrogate in [
            ("{}", _pair),
            ("reduce_{}", _reduce),
            ("cum{}", _cumulative),
            ("reduce_window_{}", _pool),
            ("scatter-{}", _scatter),
        ]
    },
}


def _pooling(op: Op) -> Callable[[Any], Any]:
    return functools.partial(_pool, op.params["select_prim"].name == "ge", op)


# The derivatives of pooling, met where f or a custom rule calls `jax.grad` itself.
POOLING_DERIVATIVES: dict[str, Callable[..., Any]] = {
    "select_and_gather_add": lambda op, dx, x: jax.jvp(_pooling(op), (x,), (dx,))[1],
    "select_and_scatter_add": lambda op, ct, x: jax.vjp(_pooling(op), x)[1](ct)[0],
}

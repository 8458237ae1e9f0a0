"""The primitives that have kinks, expressed through switches."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxnsd._abs_normal.switch import absolute, order, with_value
from jaxnsd._program.indexing import scatter_targets

Pair = Callable[[Array, Array], Array]


def maximum(u: Array, v: Array) -> Array:
    return order(u, v)[0]


def minimum(u: Array, v: Array) -> Array:
    return order(u, v)[1]


def _tournament(pair: Pair, rows: Array) -> Array:
    """The reduction of the leading axis, by n - 1 switches in log n rounds."""
    while len(rows) > 1:
        half = len(rows) // 2
        rows = jnp.concatenate([pair(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return rows[0]


def _reduce(pair: Pair, identity: float) -> Callable[..., Array]:
    def rule(x: Array, *, axes: tuple[int, ...], **_: Any) -> Array:
        x = jnp.moveaxis(x, axes, range(len(axes)))
        count, shape = math.prod(x.shape[: len(axes)]), x.shape[len(axes) :]
        if not count:
            return jnp.full(shape, identity, x.dtype)
        return _tournament(pair, x.reshape(count, *shape))

    return rule


def _pool(pair: Pair, identity: float) -> Callable[..., Array]:
    """One axis at a time. The padding is infinite, so its switches are frozen."""

    def rule(x: Array, *, padding: Any, base_dilation: Any, **params: Any) -> Array:
        config = [(*ends, gap - 1) for ends, gap in zip(padding, base_dilation, strict=True)]
        x = lax.pad(x, jnp.array(identity, x.dtype), config)
        keys = "window_dimensions", "window_strides", "window_dilation"
        for axis, (size, stride, gap) in enumerate(zip(*map(params.get, keys), strict=True)):
            starts = max(x.shape[axis] - (size - 1) * gap, 0)
            firsts = [min(k * gap, x.shape[axis]) for k in range(size)]
            shifted = [lax.slice_in_dim(x, k, k + starts, stride, axis) for k in firsts]
            x = _tournament(pair, jnp.stack(shifted))
        return x

    return rule


def _running(pair: Pair) -> Callable[..., Array]:
    return lambda x, *, axis, reverse: lax.associative_scan(pair, x, reverse, axis)


def _scatter(pair: Pair, identity: float) -> Callable[..., Array]:
    """Group the updates by their target, and take a running extremum that restarts in each."""

    def combine(left: Any, right: Any) -> tuple[Array, Array]:
        return right[0], pair(jnp.where(left[0] == right[0], left[1], identity), right[1])

    def rule(x: Array, indices: Array, updates: Array, **params: Any) -> Array:
        if not (x.size and updates.size):
            return x
        targets = scatter_targets(x, indices, updates, params).ravel()
        ranks = jnp.argsort(targets)
        targets, best = lax.associative_scan(combine, (targets[ranks], updates.ravel()[ranks]))
        places = jnp.arange(x.size, dtype=targets.dtype)
        last = jnp.searchsorted(targets, places, side="right") - 1
        return pair(x, jnp.where(targets[last] == places, best[last], identity).reshape(x.shape))

    return rule


def _sorted(x: Array, axis: int) -> Array:
    """By Batcher's bitonic network. Infinite padding stays at the end, with frozen switches."""
    rows = jnp.moveaxis(jnp.where(jnp.isnan(x), jnp.inf, x), axis, 0)
    if len(rows) < 2:
        return x
    levels = (len(rows) - 1).bit_length()
    padding = [(0, 2**levels - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    wires, pairs = (jnp.arange(2**k, dtype=jnp.int32) for k in (levels, levels - 1))

    def exchange(rows: Array, round_: Array) -> tuple[Array, None]:
        """Order each wire without the `bit` against the one that differs from it by `mask`."""
        bit, mask = round_
        low = pairs + (pairs & -bit)
        larger, smaller = order(rows[low], rows[low ^ mask])
        own_low = jnp.minimum(wires, wires ^ mask)
        source = own_low - (own_low & -bit) // 2 + jnp.where(wires & bit, len(pairs), 0)
        return jnp.concatenate([smaller, larger])[source], None

    bits = [(2**j, j == k) for k in range(levels) for j in range(k, -1, -1)]
    rounds = jnp.array([(bit, 2 * bit - 1 if mirrors else bit) for bit, mirrors in bits], jnp.int32)
    result, _ = lax.scan(exchange, jnp.pad(rows, padding, constant_values=jnp.inf), rounds)
    return jnp.moveaxis(result[: len(rows)], 0, axis)


def _sort(keys: Array, *others: Array, **params: Any) -> list[Array]:
    first, *rest = lax.sort_p.bind(keys, *others, **params)
    return [with_value(first, _sorted(keys, params["dimension"])), *rest]


def _top_k(x: Array, *, k: int, axis: int, **params: Any) -> list[Array]:
    values, indices = lax.top_k_p.bind(x, k=k, axis=axis, **params)
    largest = lax.slice_in_dim(jnp.flip(_sorted(x, axis), axis), 0, k, axis=axis)
    return [with_value(values, largest), indices]


def _interp(x: Array, knots: Array, values: Array) -> Array:
    rises, runs = jnp.diff(values), jnp.diff(knots)
    slopes = rises / jnp.where((rises == 0) & (runs == 0), 1, runs)
    spread = lambda v: jnp.expand_dims(v, range(x.ndim)).astype(slopes.dtype)
    reached = minimum(x[..., None].astype(slopes.dtype), spread(knots))
    return values[0] + jnp.sum(spread(slopes) * jnp.diff(reached), axis=-1)


# Functions of JAX's whose own formulas jump, and continuous formulas for their increments.
SURROGATES: dict[str, Callable[..., Array]] = {
    "interp": _interp,
    "hypot": lambda x, y: jnp.sqrt(x * x + y * y),
}

# rule(*operands, **params). Only the first output is continuous.
KINKS: dict[str, Callable[..., Any]] = {
    "abs": absolute,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "reduce_max": _reduce(maximum, -math.inf),
    "reduce_min": _reduce(minimum, math.inf),
    "reduce_window_max": _pool(maximum, -math.inf),
    "reduce_window_min": _pool(minimum, math.inf),
    "cummax": _running(maximum),
    "cummin": _running(minimum),
    "scatter-max": _scatter(maximum, -math.inf),
    "scatter-min": _scatter(minimum, math.inf),
    "sort": _sort,
    "top_k": _top_k,
}

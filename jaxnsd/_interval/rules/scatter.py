"""Scatters, whose updates may collide, and whose indices may be undecided.

Updates that collide are combined by the rule for a sum or an extremum. An update whose index is an
Interval reaches one of several places. Each of those gets the hull of the update and the neutral
element (0 for a sum), which covers both that it lands there and that it does not.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._interval.arithmetic import basic
from jaxnsd._interval.arithmetic.casts import cast
from jaxnsd._interval.arithmetic.table import ELEMENTWISE_RULES
from jaxnsd._interval.rules.movement import move, over_candidates, per_element
from jaxnsd._interval.rules.order import extremum
from jaxnsd._interval.rules.sums import summed
from jaxnsd._interval.rules.values import (
    Value,
    broadcast,
    extreme_values,
    flagged,
    for_hull,
    from_hull,
    is_single,
    lift,
    working_dtype,
)
from jaxnsd._interval.type import Interval, point
from jaxnsd._program import Op, unpromised

Scatter = Callable[..., Array]
Combine = Callable[[Op, Interval, Array, Interval], Interval]


def _at(op: Op, scatter: Scatter, indices: Array) -> Callable[[Array, Array], Array]:
    """One of `lax`'s scatters, with the geometry of `op`."""
    # A candidate for an undecided index may break a promise to be in bounds.
    numbers, mode = op.params["dimension_numbers"], unpromised(op).params["mode"]
    return lambda operand, updates: scatter(operand, indices, updates, numbers, mode=mode)


def _per_update(op: Op, mask: Array) -> Array:
    return per_element(mask, op.inputs[2].shape, op.params["dimension_numbers"].update_window_dims)


def _add(op: Op, operand: Interval, indices: Array, updates: Interval) -> Interval:
    count = 1 if op.params["unique_indices"] else math.prod(indices.shape[:-1])
    scatter, zeros = _at(op, lax.scatter_add, indices), jnp.zeros_like(operand.lo)
    work = working_dtype(operand.dtype)
    total = summed(lambda x: scatter(zeros.astype(x.dtype), x), [cast(updates, work)], count)
    return ELEMENTWISE_RULES["add"](operand, cast(total, operand.dtype))


def _extremum(scatter: Scatter) -> Combine:
    is_max = scatter is lax.scatter_max
    return lambda op, x, indices, new: extremum(_at(op, scatter, indices), [x, new], is_max)


def _accumulate(
    op: Op, combine: Combine, neutral: np.ndarray, operand: Value, indices: Value, updates: Interval
) -> Interval:
    """Apply `combine` for each candidate index. `neutral` is the update that changes nothing."""
    if not isinstance(indices, Interval):
        return combine(op, lift(operand), indices, updates)
    no_update = broadcast(point(neutral), updates.shape)
    is_decided = _per_update(op, (indices.lo == indices.hi).all(-1))
    updates = basic.select(is_decided, updates, basic.hull(updates, no_update))
    updates = flagged(updates, updates.is_continuous & _per_update(op, is_single(indices).all(-1)))
    op = _with_collisions(op)

    def visit(total: Interval, at: Array, is_new: Array) -> Interval:
        return combine(op, total, at, basic.select(_per_update(op, is_new), updates, no_update))

    return over_candidates(indices, max(operand.shape, default=0), visit, lift(operand))


def _with_collisions(op: Op) -> Op:
    return dataclasses.replace(op, params={**op.params, "unique_indices": False})


def scatter_add(op: Op, operand: Value, indices: Value, updates: Value) -> Interval:
    updates = ELEMENTWISE_RULES["neg"](lift(updates)) if op.name == "scatter-sub" else lift(updates)
    return _accumulate(op, _add, np.zeros((), updates.dtype), operand, indices, updates)


def scatter_extremum(op: Op, operand: Value, indices: Value, updates: Value) -> Interval:
    least, greatest = extreme_values(updates.dtype)
    scatter, neutral = (
        (lax.scatter_max, least) if op.name == "scatter-max" else (lax.scatter_min, greatest)
    )
    return _accumulate(op, _extremum(scatter), neutral, operand, indices, lift(updates))


def scatter_set(op: Op, operand: Value, indices: Value, updates: Value) -> Value:
    """XLA does not say which of several updates to one place wins, so this takes their hull."""
    if op.params["unique_indices"] and not isinstance(indices, Interval):
        return move(op, operand, indices, updates)[0]
    old, index, new = lift(operand), lift(indices), lift(updates)
    is_sure = _per_update(op, is_single(index).all(-1))
    marked = lambda at, marks: _at(op, lax.scatter_max, at)(jnp.zeros(old.shape, bool), marks)
    stays = ~marked(index.lo, is_sure)
    lows, highs = for_hull(new)

    def visit(state: tuple[Array, ...], at: Array, _: object = None) -> tuple[Array, ...]:
        lo, hi, flag = state
        lo, hi = _at(op, lax.scatter_min, at)(lo, lows), _at(op, lax.scatter_max, at)(hi, highs)
        return lo, hi, flag & ~marked(at, ~(is_sure & new.is_continuous))

    start = *for_hull(old, stays), old.is_continuous | ~stays
    if isinstance(indices, Interval):
        return from_hull(*over_candidates(index, max(old.shape, default=0), visit, start))
    return from_hull(*visit(start, index.lo))

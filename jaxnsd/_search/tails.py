"""Bounding an unbounded box, by showing that no solution lies far out.

Give each unbounded side a weight `w`. A point far out is `u * t**w` on those sides, for some
`t >= 2**level` and a direction `u` on a face of the cube `[-1, 1]**n`. Each face is cut until
`growth` excludes all its parts, or the budget ends. The weights are all 1, or else such that each
side's leading term has the same degree, as in `x**6 + y**4`.
"""

import jax
import numpy as np
from jax import Array

from jaxnsd._interval.arithmetic import basic
from jaxnsd._linear import promoting_freely
from jaxnsd._search import boxes as bx
from jaxnsd._search.batches import Batches, occasional
from jaxnsd._search.growth import Growth, Growths
from jaxnsd._search.linear import as_intervals
from jaxnsd._search.model import Model

_LEVELS = np.array([2, 4, 7, 11, 16, 24, 36])
# How often faces may be cut, and into how many parts for each box and level.
_CUTS, _MOST_PARTS = 12, 128
_MOST_WEIGHT = 12


def without_tails(batches: Batches, boxes: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The boxes, less what lies far out and has a function outside `target`'s endpoints."""
    if not np.isinf(boxes).any():
        return boxes
    boxes = _bounded(batches, boxes, np.ones(boxes.shape[1]), target)
    if (np.isinf(boxes).any(0).sum(0) > 1).any():
        weights = _balancing_weights(batches, boxes)
        boxes = _bounded(batches, boxes, weights, target) if weights.max() > 1 else boxes
    return boxes


def _bounded(
    batches: Batches, boxes: np.ndarray, weights: np.ndarray, target: np.ndarray
) -> np.ndarray:
    if not len(index := np.flatnonzero(bx.is_unbounded(boxes))):
        return boxes
    tails = np.repeat(boxes[..., index], len(_LEVELS), -1)
    weights = (weights[:, None] * np.isinf(tails).any(0)).astype(boxes.dtype)
    # Past this, a side has only points toward an infinite end.
    ends = np.where((weights > 0) & np.isfinite(tails), abs(tails), 1).max((0, 1))
    levels = np.ceil(np.log2(np.maximum(ends, 1))) + np.tile(_LEVELS, len(index))
    levels = np.minimum(levels, np.finfo(boxes.dtype).maxexp - 2)
    radii = np.ldexp(np.ones_like(weights), (weights * levels).astype(int))
    is_covered = (np.isinf(tails) | (tails * [[[-1]], [[1]]] < radii) | (weights == 0)).all((0, 1))
    is_excluded = _are_excluded(batches, tails, weights, levels.astype(boxes.dtype), target)
    radii = np.where(is_covered & is_excluded & (weights > 0), radii, np.inf)
    radii = radii.reshape(len(radii), len(index), -1)
    radii = np.take_along_axis(radii, radii.min(0, keepdims=True).argmin(-1, keepdims=True), -1)
    cubes = np.stack([-radii, radii])[..., 0]
    return bx.replaced(boxes, index, bx.meet(boxes[..., index], cubes))


def _balancing_weights(batches: Batches, boxes: np.ndarray) -> np.ndarray:
    """From the highest degree of the functions along each side alone."""
    n, dtype = boxes.shape[1], boxes.dtype
    unit = np.eye(n, dtype=dtype)
    rays = np.stack([np.ones_like(unit), np.where(unit > 0, np.inf, 1).astype(dtype)])
    found = batches(_step, (rays, np.ones_like(rays), unit, np.full(n, _LEVELS[-1], dtype)))
    degrees = np.clip(np.round(found.degree.max(0)), 1, _MOST_WEIGHT).astype(int)
    weights = np.lcm.reduce(degrees) // degrees
    return weights if weights.max() <= _MOST_WEIGHT else np.ones(n)


def _are_excluded(
    batches: Batches, tails: np.ndarray, weights: np.ndarray, levels: np.ndarray, target: np.ndarray
) -> np.ndarray:
    end, side, owners = np.nonzero(np.isinf(tails))  # Each infinite end gives a face.
    faces = (np.stack([-1.0 * (tails[0] < 0), tails[1] > 0]) * (weights > 0))[..., owners]
    faces[:, side, np.arange(len(side))] = 2 * end - 1
    faces, is_excluded = faces.astype(tails.dtype), np.ones(len(levels), bool)
    for cuts_left in reversed(range(_CUTS)):
        batch = tails[..., owners], faces, weights[:, owners], levels[owners]
        owners, faces = bx.select(~_misses(batches(_step, batch), target), (owners, faces))
        is_lost = np.bincount(owners, minlength=len(levels))[owners] > _MOST_PARTS // 2
        is_excluded[owners[is_lost | ~bx.widths(faces).any(0) | (not cuts_left)]] = False
        owners, faces = bx.select(is_excluded[owners], (owners, faces))
        if not len(owners):
            break
        owners, faces = np.repeat(owners, 2), bx.bisected(faces, bx.widths(faces))
    return is_excluded


def _misses(values: Growth, target: np.ndarray) -> np.ndarray:
    """Whether some function stays outside its target."""
    (lo, hi), whole = target[..., None], values.range
    lo, hi = np.maximum(whole.lo, lo), np.minimum(whole.hi, hi)
    return (~(lo <= hi) | ((lo == 0) & (hi == 0) & values.is_nonzero)).any(0)


@occasional
def _step(batches: Batches, batch: tuple[Array, ...]) -> Growth:
    return batches.apply(_far_out, batch)


def _far_out(model: Model, batch: tuple[Array, ...]) -> Growth:
    def one(boxes: Array, faces: Array, weights: Array, level: Array) -> Growth:
        box, growths = as_intervals(boxes), Growths(level)
        x = growths.value(box, basic.select(weights > 0, as_intervals(faces), box), weights)
        program, operands = model.traced(box.lo, Model.evaluate)
        return growths.run(program, [*operands, x])[0]

    with promoting_freely():
        return jax.vmap(one, in_axes=-1, out_axes=-1)(*batch)

"""Narrowing boxes to a polytope: the points that meet some linear inequalities, or *cuts*.

Let `A x + b <= 0` at every solution. Then for any multipliers `y >= 0`, however they were found,

    c @ x >= (c + y A) @ x + y @ b,

and the least of the right side on the box is a rigorous bound (Neumaier and Shcherbina, 2004). With
`c` a unit vector it bounds a side. With `c = 0`, a bound above zero shows that none is left.
"""

from typing import NamedTuple

import numpy as np

from jaxnsd._search import boxes as bx
from jaxnsd._search import simplex
from jaxnsd._search.errors import ball, error, outward

# The bases of the programs that are solved together have at most so many entries, to fit a cache.
_ENTRIES = 2**17


class Cuts(NamedTuple):
    """`weights @ x + offsets <= 0`, as `(cuts, n, count)` and `(cuts, count)`."""

    weights: np.ndarray
    offsets: np.ndarray


class Vertices(NamedTuple):
    """The narrowed boxes; and where the first cost is least, with the multipliers of the cuts."""

    narrowed: np.ndarray
    point: np.ndarray
    multipliers: np.ndarray


def narrowed(boxes: np.ndarray, cuts: Cuts, ends: np.ndarray) -> Vertices:
    """Solve one linear program for each endpoint that the mask `ends`, of shape `(2, n)`, marks."""
    step = max(_ENTRIES // (ends.sum() * boxes.shape[1] ** 2), 1)
    parts = [
        _narrowed(boxes[..., i : i + step], Cuts(*(x[..., i : i + step] for x in cuts)), ends)
        for i in range(0, bx.count(boxes), step)
    ]
    return Vertices(*map(bx.joined, zip(*parts, strict=True)))


def _narrowed(boxes: np.ndarray, cuts: Cuts, ends: np.ndarray) -> Vertices:
    """Here the boxes are on the first axis, as `matmul` wants."""
    (mid, radius), n = (x.T for x in ball(boxes)), boxes.shape[1]
    weights, offsets = np.moveaxis(cuts.weights, -1, 0).astype(float), cuts.offsets.T.astype(float)
    rows, limits = weights * radius[:, None], -offsets - np.einsum("bmn,bn->bm", weights, mid)
    lengths = np.maximum(abs(rows).sum(2), -limits)
    is_used = (limits < lengths) & (lengths > 0) & (lengths < np.inf) & np.isfinite(limits)
    scale = np.where(is_used, 1 / lengths, 0)
    weights, rows = (np.where(is_used[..., None], x, 0) for x in (weights, rows))
    offsets, limits = (np.where(is_used, x, 0) for x in (offsets, limits))
    costs = np.concatenate([np.eye(n), -np.eye(n)])[ends.ravel()]
    found = simplex.solve(
        rows * scale[..., None], limits * scale, np.broadcast_to(costs, (len(mid), *costs.shape))
    )
    units = np.where(found.is_infeasible, 1, radius @ abs(costs).T)
    y = found.multipliers * scale[:, None] * units[..., None]
    costs = np.where(found.is_infeasible[..., None], 0, costs)
    least = _least(costs, y, weights, offsets, mid, radius)
    is_empty = (found.is_infeasible & (least > 0)).any(1)
    bounds = np.full((2, n, len(mid)), -np.inf)
    bounds[ends] = np.where(found.is_infeasible, -np.inf, least).T
    bounds[1] *= -1
    inside = bx.meet(boxes, outward(bounds, boxes.dtype))
    point = (mid + radius * np.clip(np.nan_to_num(found.point[:, 0]), -1, 1)).T
    return Vertices(np.where(is_empty, np.nan, inside), point, y[:, 0].T)


def _least(
    costs: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    mid: np.ndarray,
    radius: np.ndarray,
) -> np.ndarray:
    """The bound above, for each box and cost."""
    times = lambda matrix, vector: (matrix @ vector[..., None])[..., 0]
    m, n = weights.shape[1:]
    reduced = costs + y @ weights
    doubt = error(abs(costs) + y @ abs(weights), m + n + 3)
    least = times(reduced, mid) - times(abs(reduced), radius) + times(y, offsets)
    slack = times(doubt, abs(mid) + radius) + error(times(y, abs(offsets)), m + 3)
    return least - slack - error(0, 2 * n)

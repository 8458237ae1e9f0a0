"""Lower bounds and narrower boxes, from linear programs over the planes of all the functions.

The function's value `t` is one more unknown. At a point that matters, each plane below the function
is at most `t`, `t` is at most the best value, and each plane below a constraint is at most 0.
"""

import numpy as np

from jaxnsd._search import boxes as bx
from jaxnsd._search import polytope, relaxation
from jaxnsd._search.batches import Batches
from jaxnsd._search.gates import Gate, gains
from jaxnsd._search.polytope import Cuts, Vertices


def relaxed(batches: Batches, boxes: np.ndarray, narrowing: Gate) -> Vertices:
    """`boxes` are bounded, and their last side is `t`. `narrowing` chooses those that get a linear
    program for each end of each other side. The multipliers are summed for each function."""
    weights, offsets = relaxation.planes(batches, boxes[:, :-1], is_two_sided=False)
    of_value = np.zeros_like(weights[..., :1, :])
    of_value[:, 0] = -1
    cuts = relaxation.flat(Cuts(np.concatenate([weights, of_value], axis=-2), offsets))
    ends = np.zeros(boxes.shape[:2], bool)
    ends[0, -1] = True
    boxes, point, multipliers = polytope.narrowed(boxes, cuts, ends)
    index = np.flatnonzero(bx.is_occupied(boxes))
    if len(index := index[narrowing.chosen(len(index))]):
        ends[:, :-1], ends[:, -1] = True, False
        before, cuts = bx.select(index, (boxes, cuts))
        after = polytope.narrowed(before, cuts, ends).narrowed
        narrowing.record(gains(before, after))
        boxes = bx.replaced(boxes, index, after)
    return Vertices(boxes, point[:-1], multipliers.reshape(offsets.shape).sum((0, 2)))


def scores(old: np.ndarray, bends: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """Cuts go to the sides along which the functions that hold up the bound are least linear."""
    gaps = np.where(multipliers[:, None] > 0, multipliers[:, None] * bends, 0).sum(0)
    shares = np.nan_to_num(gaps / gaps.sum(0), posinf=0)
    return np.where(old > 0, shares + old / old.sum(0) / 32, 0)

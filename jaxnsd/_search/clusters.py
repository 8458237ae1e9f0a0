"""Finding the boxes that lie together, and merging those around one point.

Where nothing can be proved, as at a double root, a search leaves many tiny boxes side by side.
Their hull holds all that they do, and is easier to read.
"""

import numpy as np

from jaxnsd._search import boxes as bx


def groups(boxes: np.ndarray) -> np.ndarray:
    """A label from 0 up for each box. Boxes that touch share one, and groups have disjoint hulls.

    All start in one group. A group is split wherever its projection on an axis has a gap, until
    none has.
    """
    labels, sides = np.zeros(bx.count(boxes), np.intp), boxes.shape[1]
    side = unchanged = 0
    while unchanged < sides and labels.max(initial=-1) + 1 < len(labels):
        before, labels = labels.max(), _cut_at_gaps(boxes[:, side], labels)
        unchanged = 1 if labels.max() > before else unchanged + 1
        side = (side + 1) % sides
    return labels


def _cut_at_gaps(ends: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """New labels, from a sweep along one axis: a group starts where no interval is open."""
    # A stable sort puts a lower endpoint before an upper one that equals it.
    order = np.lexsort((ends.ravel(), np.tile(labels, 2)))
    opens = order < len(labels)
    starts = opens & (np.cumsum(np.where(opens, 1, -1)) == 1)
    result = np.empty_like(labels)
    result[order[opens]] = np.cumsum(starts)[opens] - 1
    return result


def extent(boxes: np.ndarray, tol: np.ndarray, domain: np.ndarray) -> np.ndarray:
    """How far undecided boxes of width `tol` can reach round each of these: `sqrt(tol * scale)`.

    Near a double root a function grows as the square of the distance.
    """
    scale = np.minimum(bx.widths(domain), np.maximum(bx.magnitudes(boxes), 1))
    grain = np.maximum(tol, bx.resolution(boxes))
    return np.maximum(np.sqrt(grain * scale), 4 * grain)


def merged(boxes: np.ndarray, tol: np.ndarray, domain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The hull of each cluster, and the other boxes: those along a curve stay as they are.

    A cluster is a group that fills most of its hull, or that is within its `extent`.
    """
    if not bx.count(boxes):
        return boxes, boxes
    grain, small = np.maximum(tol, bx.resolution(boxes)), extent(boxes, tol, domain)
    # Contraction leaves gaps between neighbours, which the padding closes.
    padded = bx.widened(boxes, np.clip(bx.widths(boxes), grain, small / 4) / 2)
    labels = groups(padded)
    order = labels.argsort(kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    over_groups = lambda ufunc, x: ufunc.reduceat(x[..., order], starts, axis=-1)
    hulls = np.stack([over_groups(np.minimum, boxes[0]), over_groups(np.maximum, boxes[1])])
    shares = np.minimum(
        bx.widths(padded) / (bx.widths(hulls) + grain[:, order[starts]])[:, labels], 1
    )
    is_filled = over_groups(np.add, shares.prod(0)) >= 0.9
    is_cluster = is_filled | (bx.widths(hulls) <= over_groups(np.maximum, small)).all(0)
    return bx.where(is_cluster, hulls), bx.where(~is_cluster[labels], boxes)

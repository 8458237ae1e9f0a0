"""Arrays of boxes on the host."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# Off centre, because roots are often round numbers, and one on a cut would lie in both halves.
_CUT = 0.4921
# A side is vast if its far end is so many times its near end, and 1.
_VAST = 2.0**32


def count(*arrays: np.ndarray) -> int:
    return sum(boxes.shape[-1] for boxes in arrays)


def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate(list(arrays), axis=-1)


def appended(chunks: tuple[np.ndarray, ...], boxes: np.ndarray) -> tuple[np.ndarray, ...]:
    return (*chunks, boxes) if count(boxes) else chunks


def where(mask: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """The boxes that `mask` selects."""
    return boxes.compress(mask, axis=-1)


def select(index: np.ndarray, tree: Any) -> Any:
    """The boxes that a mask or a list of indices chooses, from each array in a pytree."""
    index = np.flatnonzero(index) if index.dtype == bool else index
    return jax.tree.map(lambda x: x.take(index, axis=-1), tree)


def replaced(tree: T, index: np.ndarray, new: T) -> T:
    """A copy of each array in a pytree, with `new` boxes at these indices."""

    def one(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        result = old.copy()
        result[..., index] = new
        return result

    return jax.tree.map(one, tree, new)


def widths(boxes: np.ndarray) -> np.ndarray:
    return boxes[1] - boxes[0]


def magnitudes(boxes: np.ndarray) -> np.ndarray:
    return np.maximum(boxes[1], -boxes[0])


def reach(boxes: np.ndarray, domain: np.ndarray) -> np.ndarray:
    """Each side's width as a fraction of the search box's.

    Scores are weighted by it, so that a side which is never cut comes to be preferred.
    """
    largest = np.finfo(boxes.dtype).max
    share = np.minimum(widths(boxes), largest) / np.minimum(widths(domain), largest).astype(float)
    return np.fmax(np.where(np.isinf(widths(domain)), _unbounded_reach(boxes), share), 1e-200)


def _unbounded_reach(boxes: np.ndarray) -> np.ndarray:
    """Where the search box has no width to compare with, a side is compared with its own size."""
    return np.fmin(widths(boxes) / np.maximum(magnitudes(boxes), 1), 1)


def is_occupied(boxes: np.ndarray) -> np.ndarray:
    """Whether each box is not empty."""
    return (boxes[0] <= boxes[1]).all(0)


def is_within(inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
    return ((outer[0] <= inner[0]) & (inner[1] <= outer[1])).all(0)


def meet(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])


def hull(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])


def enclosing(boxes: np.ndarray) -> np.ndarray:
    """One box: the hull of them all."""
    return np.stack([boxes[0].min(-1), boxes[1].max(-1)])[..., None]


def resolution(boxes: np.ndarray) -> np.ndarray:
    """The width below which a side is too close to rounding or underflow to be worth cutting."""
    info = np.finfo(boxes.dtype)
    return 4 * info.eps * np.minimum(magnitudes(boxes), info.max) + info.tiny / info.eps


def normal(x: np.ndarray) -> np.ndarray:
    """With zero for each subnormal number, which no endpoint may be."""
    return np.where(abs(x) < np.finfo(x.dtype).tiny, 0, x)


def points(boxes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The points so far along each side. An infinite end stands 1 from the member nearest to 0."""
    nearest = np.clip(0, *boxes.astype(float))
    lo, hi = np.where(np.isinf(boxes), nearest + np.sign(boxes), boxes)
    return np.clip(normal(((1 - shares) * lo + shares * hi).astype(boxes.dtype)), *boxes)


def widened(boxes: np.ndarray, margin: np.ndarray) -> np.ndarray:
    return normal(np.stack([boxes[0] - margin, boxes[1] + margin]))


def bisected(boxes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Both halves of each box, side by side, cut across the side with the best score."""
    side, each = scores.argmax(0), np.arange(count(boxes))
    lo, hi = boxes[:, side, each]
    halves = np.repeat(boxes, 2, axis=-1)
    cut = np.clip(normal(_cut(lo, hi).astype(boxes.dtype)), lo, hi)
    halves[1, side, 2 * each] = halves[0, side, 2 * each + 1] = cut
    return halves


def pieces(
    boxes: np.ndarray, scores: np.ndarray, most: int, is_wide: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The boxes cut in two, and again while that makes no more than `most`.

    It fills a batch that would be mostly padding. `is_wide` marks the sides that may be cut again.
    """
    while True:
        is_cut = np.arange(len(scores))[:, None] == scores.argmax(0)
        boxes = bisected(boxes, scores)
        scores = np.where(is_cut, scores / 2, scores).repeat(2, -1) * is_wide(boxes)
        scores *= ~is_unbounded(boxes[:, : len(scores)])
        if not 0 < 2 * count(boxes) <= most or not (scores > 0).any(0).all():
            return boxes


def _cut(lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """Near the middle; but of a vast or unbounded side, so as to halve or double the exponent."""
    largest, sign = np.finfo(lo.dtype).max, np.where(hi >= -lo, 1, -1)
    near, far = np.minimum(sign * lo, sign * hi), np.maximum(sign * lo, sign * hi)
    base = np.maximum(near, 1)
    outer = np.where(far < np.inf, np.sqrt(base) * np.sqrt(far), (base + 1 / _CUT) ** 2)
    outer = np.where(near < -1, 1 - 2 * _CUT, np.minimum(outer, largest))
    return np.where(far / _VAST > base, sign * outer, (1 - _CUT) * lo + _CUT * hi)


def has_shrunk(before: np.ndarray, after: np.ndarray, was_wide: np.ndarray) -> np.ndarray:
    """Whether a box gained so much that another round should come before a cut.

    That is so if every side that `was_wide` has halved, or an infinite end has become finite.
    """
    is_halved = widths(after) < widths(before) / 2
    has_new_bound = (np.isinf(before) & ~np.isinf(after)).any((0, 1))
    return np.asarray((was_wide.any(0) & (is_halved | ~was_wide).all(0)) | has_new_bound)


def is_unbounded(boxes: np.ndarray) -> np.ndarray:
    return np.asarray(np.isinf(boxes).any((0, 1)))


def outward_scores(boxes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """For an unbounded box, scores that choose the unbounded side which starts nearest to zero.

    They are zero once all such sides start so far out that a square would overflow.
    """
    start = np.maximum(np.maximum(boxes[0], -boxes[1]), 1).astype(float)
    is_open = np.isinf(boxes).any(0) & (start < np.finfo(boxes.dtype).max ** 0.5)
    return np.where(is_unbounded(boxes), is_open / start, scores)


def check_bounded(name: str, boxes: np.ndarray) -> None:
    if np.isinf(boxes).any():
        lo, hi = boxes[..., is_unbounded(boxes).argmax()]
        i = (np.isinf(lo) | np.isinf(hi)).argmax()
        raise ValueError(
            f"`{name}` got an unbounded box, and cannot settle the part with its element {i} in "
            f"[{lo[i]:.3g}, {hi[i]:.3g}]. Give finite endpoints; large ones, such as 1e8, cost "
            "little."
        )


def in_order(boxes: np.ndarray) -> np.ndarray:
    """Sorted by the first side, and then by the next."""
    return boxes[..., np.lexsort(boxes[0, ::-1])]

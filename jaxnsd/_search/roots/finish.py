"""From the state of a search to its answer: each root once, and leftovers merged and retried.

A proof's region may reach beyond the box that it started from. So two proofs may be of one root,
and a proved root may lie outside the search box. Both are settled here.
"""

import numpy as np

from jaxnsd._search import boxes as bx
from jaxnsd._search import clusters
from jaxnsd._search.roots.search import RootSearch, RootState

_MOST_STEPS, _STEPS_BELOW_TOL = 500, 3


def finish(search: RootSearch, state: RootState) -> tuple[np.ndarray, np.ndarray]:
    """The verified boxes and the leftover ones. With the pending boxes, they hold every root."""
    proofs, leftovers = bx.joined(state.proofs), bx.joined(state.leftovers)
    if search.equations != search.unknowns:
        return proofs[0], bx.joined(_merged(search, leftovers))
    proofs, doubtful = _distinct(_narrowed(search, proofs))
    hulls, strung_out = _merged(search, bx.joined([leftovers, doubtful]))
    late, hulls = _retry(search, hulls)
    proofs, doubtful = _distinct(bx.joined([proofs, _narrowed(search, late)]))
    verified, on_edge = _inside(search, proofs[0])
    possible = bx.meet(bx.joined([hulls, strung_out, doubtful, on_edge]), search.domain)
    return verified, bx.where(bx.is_occupied(possible), possible)


def _merged(search: RootSearch, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where rounding has kept the boxes wider than `tol`, their cluster is wider too."""
    extent = clusters.extent(boxes, search.tol, search.domain)
    is_small = np.asarray((bx.widths(boxes) <= extent).all(0))
    if search.equations < search.unknowns or not is_small.any():
        return clusters.merged(boxes, search.tol, search.domain)
    # The gaps between them are about as wide as the typical box.
    typical = np.median(bx.widths(bx.where(is_small, boxes)), axis=-1, keepdims=True)
    widths = np.where(is_small, np.maximum(bx.widths(boxes), 3 * typical), 0)
    return clusters.merged(boxes, np.maximum(search.tol, widths), search.domain)


def _retry(search: RootSearch, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last attempt on the leftover boxes: the proofs found, and the boxes that remain."""
    if not bx.count(boxes):
        return np.stack([boxes, boxes]), boxes
    step = search.newton(boxes)
    boxes, step = bx.select(bx.is_occupied(step.narrowed), (boxes, step))
    proofs, is_proved, is_void = search.prove(boxes, step, np.ones(bx.count(boxes), bool))
    return bx.where(is_proved, proofs), bx.where(~is_proved & ~is_void, step.narrowed)


def _narrowed(search: RootSearch, proofs: np.ndarray) -> np.ndarray:
    """The proofs, with their enclosures as narrow as Newton steps can make them."""
    proofs, index = proofs.copy(), np.arange(bx.count(proofs))
    credit = np.full(len(index), _STEPS_BELOW_TOL)
    for _ in range(_MOST_STEPS):
        if not len(index):
            break
        before = proofs[0][..., index]
        proofs[0][..., index] = after = search.newton(search.contracted(before)).narrowed
        credit[index] -= ~search.is_wide(after).any(0)
        gain = bx.widths(before) - bx.widths(after)
        has_gained = (gain > np.maximum(0.01 * bx.widths(before), bx.resolution(after))).any(0)
        index = index[has_gained & (credit[index] > 0)]
    return proofs


def _distinct(proofs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The proofs of provably different roots, and boxes for roots that may be among them or not.

    Disjoint enclosures hold different roots. An enclosure inside another proof's region holds the
    same root, which is the only one there. Any other overlap is undecided.
    """
    labels = clusters.groups(proofs[0])
    is_kept = np.bincount(labels)[labels] == 1
    doubtful = [proofs[0][..., :0]]
    shared = np.flatnonzero(~is_kept)
    shared = shared[labels[shared].argsort(kind="stable")]
    for group in np.split(shared, np.flatnonzero(np.diff(labels[shared])) + 1):
        for i in group:
            (enclosure, region), others = proofs[..., i, None], proofs[..., group[is_kept[group]]]
            # A root that lies in the region of another proof is that proof's root.
            if (bx.is_within(enclosure, others[1]) | bx.is_within(others[0], region)).any():
                continue
            overlaps = bx.is_occupied(bx.meet(enclosure, others[0]))
            doubtful.append(bx.hull(enclosure, bx.where(overlaps, others[0])))
            is_kept[i] = not overlaps.any()
    return bx.where(is_kept, proofs), bx.joined(doubtful)


def _inside(search: RootSearch, enclosures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The enclosures whose root is surely in the search box, and those whose root may not be.

    If an enclosure reaches over a face of the search box, one point on that face is tried. If the
    function is exactly zero there, that point is the enclosure's only root.
    """
    is_inside = bx.is_within(enclosures, search.domain)
    parts = bx.meet(enclosures, search.domain)
    enclosures, parts, inside = (
        *bx.select(~is_inside & bx.is_occupied(parts), (enclosures, parts)),
        bx.where(is_inside, enclosures),
    )
    if not bx.count(parts):
        return inside, parts
    guess = np.where(enclosures[1] > parts[1], parts[1], _roundest(parts))
    points = np.stack([np.where(enclosures[0] < parts[0], parts[0], guess)] * 2)
    is_root = search.newton(points).is_root
    return bx.joined([inside, bx.where(is_root, points)]), bx.where(~is_root, parts)


def _roundest(boxes: np.ndarray) -> np.ndarray:
    """The member of each side with the fewest binary digits: the likeliest to be an exact root."""
    best, (fraction, exponent) = boxes[0], np.frexp(boxes[0] / 2 + boxes[1] / 2)
    for digits in range(np.finfo(boxes.dtype).nmant, -2, -1):
        rounded = bx.normal(np.ldexp(np.round(np.ldexp(fraction, digits)), exponent - digits))
        best = np.where((boxes[0] <= rounded) & (rounded <= boxes[1]), rounded, best)
    return best

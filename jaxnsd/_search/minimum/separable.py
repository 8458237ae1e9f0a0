"""A sum of terms in separate sides is minimised one term at a time.

If `f` is continuous on a box, and its second derivatives between two groups of sides are exactly
zero there, it is such a sum. Each group is searched with the others fixed. The minimisers of `f`
are then combinations of theirs, and the gaps between their bounds add up.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxnsd._search import boxes as bx
from jaxnsd._search import clusters
from jaxnsd._search.errors import ends, error, outward
from jaxnsd._search.minimum.search import MinimumSearch
from jaxnsd._search.minimum.state import Best, MinimumState, with_lower
from jaxnsd._search.steps import hessian_step, values_step

# With fewer sides a search is quick anyway, and with more their Hessian is too large.
_FEWEST_SIDES, _MOST_SIDES = 3, 256
_MOST_COMBINATIONS = 64


def separated(
    search: MinimumSearch, state: MinimumState, explore: Callable[[MinimumSearch], MinimumState]
) -> MinimumState:
    """The state after each group's search, which `explore` runs, if there are several."""
    if search.constraints or not bx.count(state.pending):
        return state
    whole = bx.enclosing(bx.joined([state.pending, state.settled, state.stuck])[:, :-1])
    if len(groups := _groups(search, whole)) < 2:
        return state
    point, choices, gaps = bx.points(whole, np.array(0.5)), [], []
    for group in groups:
        part = explore(search.within(np.where(group[:, None], whole, point), 2 * len(groups)))
        if not part.stored or (bx.count(part.pending) and state.stored > 1):
            return state
        point = point if part.best.point is None else part.best.point[:, None]
        choices.append(bx.joined([part.pending, part.settled, part.stuck])[:, :-1])
        gaps.append(part.best.upper - part.lower)
    [[lo], [hi]] = ends(search.batches(values_step, np.stack([point] * 2)))[..., 0]
    lower = lo - sum(gaps) - error(abs(lo) + sum(gaps), len(gaps) + 1)
    lower = np.fmax(outward(np.array([lower] * 2), whole.dtype)[0], state.lower)
    boxes = _combinations(groups, choices)
    pending = with_lower(boxes, np.full(bx.count(boxes), lower))
    best = state.best.or_better(Best(point[:, 0], hi, hi - lo))
    return search.sorted_out(MinimumState(pending, pending[..., :0], pending[..., :0], best))


def _groups(search: MinimumSearch, box: np.ndarray) -> list[np.ndarray]:
    """A mask of the sides for each, smallest first. Sides without width are in none."""
    is_wide = bx.widths(box)[:, 0] > 0
    if is_wide.sum() < _FEWEST_SIDES or len(is_wide) > _MOST_SIDES:
        return []
    if not search.batches(values_step, box).is_continuous.all():
        return []
    try:
        hessian = ends(search.batches(hessian_step, box, np.ones((1, 1), box.dtype)))
    except NotImplementedError:
        return []
    from scipy.sparse.csgraph import connected_components  # It takes long to import.

    is_linked = (hessian != 0).any((0, 1, -1)) & is_wide[:, None] & is_wide[None]
    _, labels = connected_components(is_linked, directed=False)
    return sorted((labels == k for k in np.unique(labels[is_wide])), key=np.count_nonzero)


def _combinations(groups: list[np.ndarray], choices: list[np.ndarray]) -> np.ndarray:
    """Boxes that take the sides of each group from one cluster of its choices."""
    hulls: list[list[np.ndarray]] = []
    for boxes in choices:
        labels = clusters.groups(bx.widened(boxes, 4 * bx.widths(boxes).max(-1, keepdims=True)))
        count = labels.max() + 1
        is_few = count * math.prod(map(len, hulls)) <= _MOST_COMBINATIONS
        parts = [bx.where(labels == k, boxes) for k in range(count)] if is_few else [boxes]
        hulls.append(list(map(bx.enclosing, parts)))
    masks = [group[:, None] for group in groups]
    return bx.joined(np.select(masks, each, each[0]) for each in itertools.product(*hulls))

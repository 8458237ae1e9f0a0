"""One round of branch and bound, lowest boxes first."""

import functools

import numpy as np

from jaxnsd._search import boxes as bx
from jaxnsd._search.batches import Batches
from jaxnsd._search.minimum.bounds import Bounds, bound_step
from jaxnsd._search.minimum.refinement import Refinement
from jaxnsd._search.minimum.state import Best, MinimumState, with_lower
from jaxnsd._search.problem import Problem
from jaxnsd._search.shaving import shave_step
from jaxnsd._search.steps import values_step
from jaxnsd._search.tails import without_tails

_TRIMS, _MOST_TRIMMED = 12, 512
_LOCAL = 1 / 8
# After so many unbounded boxes, the rest are given up.
_MOST_TAILS = 512
_MOST_UNPROVED = 2048
# Slopes take as long to trace as all the other bounds together. A search of so few boxes ends
# sooner without them.
_BEFORE_SLOPES = 512
_DEFAULT_TOL = {"float32": 1e-5, "float64": 1e-8}


class MinimumSearch:
    """The operations on boxes for one function and its constraints.

    Attributes:
        tol: The width that the enclosure of the minimum should have, or None for the default.
    """

    name = "find_minimum"

    def __init__(
        self,
        problem: Problem,
        batches: Batches,
        tol: float | None,
        domain: np.ndarray,
        parts: int = 1,
    ) -> None:
        """`domain` is the box to search. The tolerance is shared among so many `parts`."""
        self.batches, self.tol, self.domain = batches, tol, domain
        self.constraints = sum(problem.sizes) - 1
        self._problem, self._parts = problem, parts
        self._bounded = self._tails = self._unproved = 0
        self._refinement = Refinement(problem, batches, domain, self.gap)

    def within(self, domain: np.ndarray, parts: int) -> "MinimumSearch":
        return MinimumSearch(self._problem, self.batches, self.tol, domain, parts)

    @functools.cached_property
    def scale(self) -> float:
        """1, or the size of the function if that is smaller all over the box."""
        values = self.batches(values_step, self.domain)
        return float(np.fmin(max(-values.lo[0, 0], values.hi[0, 0]), 1))

    def bounds(self, boxes: np.ndarray, best: Best) -> Bounds:
        upper, uses_slopes = self.domain.dtype.type(best.upper), self._bounded >= _BEFORE_SLOPES
        self._bounded += max(bx.count(boxes), self.batches.few)
        return self.batches(bound_step, boxes, self.domain, upper, uses_slopes)

    def gap(self, best: Best) -> float:
        """How wide the enclosure of the minimum may be. Estimates of rounding never loosen it."""
        if best.point is None:
            return 0.0
        whole = self.tol or default_tolerance(best.upper, self.scale, self.domain.dtype)
        return whole / self._parts

    def is_limited_by_rounding(self, state: MinimumState) -> bool:
        """Whether rounding errors explain the width of a finished search."""
        lowest = state.stuck[:, :-1, state.stuck[0, -1].argmin(), None]
        noise = float(self.bounds(lowest, state.best).noise[0]) + state.best.noise
        return state.best.upper - state.lower <= 8 * noise

    def sorted_out(self, state: MinimumState) -> MinimumState:
        """The state without the boxes above the best value, and with those near it settled."""
        boxes, upper = bx.joined([state.pending, state.settled]), state.best.upper
        is_pending = upper - boxes[0, -1].astype(float) > self.gap(state.best)
        return MinimumState(
            bx.where(is_pending, boxes),
            bx.where(~is_pending & (boxes[0, -1] <= upper), boxes),
            bx.where(state.stuck[0, -1] <= upper, state.stuck),
            state.best,
        )

    def advance(self, state: MinimumState, count: int, room: int) -> tuple[MinimumState, int, int]:
        is_taken = np.zeros(bx.count(state.pending), bool)
        is_taken[state.pending[0, -1].argpartition(count - 1)[:count]] = True
        taken, waiting = bx.where(is_taken, state.pending), bx.where(~is_taken, state.pending)
        boxes = self._contracted(taken[:, :-1], state.best)
        taken, boxes = bx.select(bx.is_occupied(boxes), (taken, boxes))
        if not bx.count(boxes):
            return state._replace(pending=waiting), 0, 0
        step = self.bounds(boxes, state.best)
        best = self._improved(state.best, step)
        taken, step = bx.select(bx.is_occupied(step.narrowed), (taken, step))
        step, best = self._refinement.refined(
            step._replace(lower=np.fmax(step.lower, taken[0, -1])), best
        )
        taken, step = bx.select(bx.is_occupied(step.narrowed), (taken, step))
        boxes = with_lower(step.narrowed, step.lower)
        excess = best.upper - boxes[0, -1].astype(float)
        is_open, scores = excess > self.gap(best), _useful(step)
        # If rounding alone explains what a small box lacks, no cut can help: it will be stuck.
        scores *= ~((excess <= 2 * step.noise) & self._is_local(step.narrowed, scores))
        # A box that is not open stays pending, uncut, unless `sorted_out` settles or drops it.
        is_open &= ~bx.has_shrunk(taken[:, :-1], step.narrowed, _is_wide(taken[:, :-1]))
        # A first bound on the minimum may be all that an unbounded box needs.
        is_open &= ~(bx.is_unbounded(step.narrowed) & (state.best.upper == np.inf > best.upper))
        self._tails += (is_tail := is_open & bx.is_unbounded(step.narrowed)).sum()
        scores = bx.outward_scores(step.narrowed, scores) * ~(is_tail & (self._tails > _MOST_TAILS))
        cut = np.flatnonzero(is_open & (scores > 0).any(0))
        is_stuck = is_open & ~(scores > 0).any(0)
        chosen, scores = bx.select(cut[:room], (boxes, scores))
        most = min(self.batches.few - bx.count(waiting), room + bx.count(chosen))
        pieces = bx.pieces(chosen, scores, most, lambda x: _is_wide(x[:, :-1]))
        is_kept = ~is_stuck
        is_kept[cut[:room]] = False
        pending = bx.joined([waiting, bx.where(is_kept, boxes), pieces])
        stuck = bx.joined([state.stuck, bx.where(is_stuck, boxes)])
        if self._is_hopeless(best, step.narrowed, is_stuck, count):
            pending, stuck = pending[..., :0], bx.joined([stuck, pending])
        state = self.sorted_out(MinimumState(pending, state.settled, stuck, best))
        made = bx.count(pieces) - len(cut[:room])
        return state, made + len(cut[room:]), made

    def _is_hopeless(self, best: Best, boxes: np.ndarray, is_stuck: np.ndarray, count: int) -> bool:
        """Whether points have long been feasible to within rounding, with none proved so.

        With no upper bound nothing is dropped, and the search would cut up the whole feasible set.
        """
        fine = max(np.finfo(boxes.dtype).eps ** 0.5, 1e-5) * np.minimum(bx.widths(self.domain), 1)
        is_tiny = (bx.widths(boxes) <= np.maximum(fine, 64 * bx.resolution(boxes))).all(0)
        is_near = (is_stuck | is_tiny) & ~bx.is_unbounded(boxes)
        self._unproved += count * bool(self._unproved or is_near.any())
        return best.point is None and bool(self.constraints) and self._unproved > _MOST_UNPROVED

    def _improved(self, best: Best, step: Bounds) -> Best:
        i = step.upper.argmin()
        point = step.point[:, i].copy()
        feasible = np.stack([point] * 2)[..., None] if self._problem.equalities else None
        return best.or_better(Best(point, float(step.upper[i]), float(step.noise[i]), feasible))

    def _is_local(self, boxes: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Whether each box is so small that the rounding at its centre stands for all of it."""
        size = np.maximum(np.maximum(boxes[0], -boxes[1]), np.minimum(bx.widths(self.domain), 1))
        return np.asarray(((bx.widths(boxes) <= _LOCAL * size) | (scores == 0)).all(0))

    def trimmed(self, boxes: np.ndarray, best: Best, grain: np.ndarray, room: int) -> np.ndarray:
        """Finished boxes, without what the final best value rules out.

        A wide box can have an exact lower bound. Within a small budget it is cut until it is as
        small as `grain`, or its centre nearly a minimiser, so as to show where the minimisers are.
        """
        done, room = boxes[..., :0], min(room, _MOST_TRIMMED)
        for _ in range(_TRIMS):
            boxes = self._contracted(boxes, best)
            if not bx.count(boxes := bx.where(bx.is_occupied(boxes), boxes)):
                break
            step = self._refinement.narrowed(self.bounds(boxes, best), best)
            step = bx.select(bx.is_occupied(step.narrowed), step)
            boxes, scores = step.narrowed, _useful(step) * (bx.widths(step.narrowed) > grain)
            is_cut = step.upper > best.upper + 16 * np.maximum(self.gap(best), 2 * step.noise)
            is_cut |= ((bx.reach(boxes, self.domain) > 1 / 64) & (scores > 0)).any(0)
            is_cut &= (scores > 0).any(0) & ~bx.is_unbounded(boxes)
            if not is_cut.any() or bx.count(done, boxes) + is_cut.sum() > room:
                break
            done = bx.joined([done, bx.where(~is_cut, boxes)])
            most = min(self.batches.few, room - bx.count(done))
            boxes = bx.pieces(*bx.select(is_cut, (boxes, scores)), most, _is_wide)
        return bx.joined([done, boxes])

    def _contracted(self, boxes: np.ndarray, best: Best) -> np.ndarray:
        """The boxes, narrowed to where the constraints hold and `f` is at most the best value."""
        highs = [best.upper] + [0] * self.constraints
        target = np.array([np.full(len(highs), -np.inf), highs], boxes.dtype)
        return without_tails(self.batches, self.batches(shave_step, boxes, 1, target), target)


def default_tolerance(minimum: float, scale: float, dtype: np.dtype) -> float:
    return _DEFAULT_TOL[dtype.name] * max(abs(minimum), scale)


def _is_wide(boxes: np.ndarray) -> np.ndarray:
    return bx.widths(boxes) > bx.resolution(boxes)


def _useful(step: Bounds) -> np.ndarray:
    """The scores, with zero for the sides that are too narrow to cut."""
    return np.where(_is_wide(step.narrowed), step.scores, 0)

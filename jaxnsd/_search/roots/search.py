"""One round of the search for roots.

Each box is contracted, and given a Newton step. Then it is one of these:

- empty, and dropped;
- proved to hold exactly one root;
- much smaller than before, and so examined again;
- too narrow for any cut to help, and kept as a leftover;
- cut in two.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxnsd._search import boxes as bx
from jaxnsd._search import clusters, polytope, relaxation
from jaxnsd._search.batches import Batches
from jaxnsd._search.gates import Gate, gains
from jaxnsd._search.problem import Problem
from jaxnsd._search.roots.newton import Newton, newton_step, second_order_step
from jaxnsd._search.shaving import shave_step
from jaxnsd._search.steps import first_order_step
from jaxnsd._search.tails import without_tails

_INFLATIONS = 4
# The largest systems that get linear programs, and second derivatives.
_MOST_SIDES, _MOST_ENTRIES = 40, 6**3
# With more boxes pending than this, the newest go first, which keeps their number down.
_BREADTH = 2**15
_MOST_TAILS = 512
# So many pending boxes start the linear programs; more with few sides, where boxes are cheap.
_SPREAD, _SPREAD_IF_LINEAR, _FEW_SIDES = 384, 8, 5
_FEW_TURNS = 3


class RootState(NamedTuple):
    """Every root lies in a pending box, a leftover box or a proof's enclosure.

    A proof is two boxes: an enclosure that holds a root, and around it a region that holds no
    other. So an array of proofs has the shape `(2, 2, n, count)`. Finished boxes are kept in
    chunks, so that a round does not copy them.
    """

    pending: np.ndarray
    leftovers: tuple[np.ndarray, ...]
    proofs: tuple[np.ndarray, ...]

    @staticmethod
    def start(domain: np.ndarray) -> "RootState":
        return RootState(domain, (domain[..., :0],), (np.stack([domain, domain])[..., :0],))

    @property
    def stored(self) -> int:
        return bx.count(self.pending, *self.leftovers, *self.proofs)

    def summary(self) -> str:
        return f"{bx.count(*self.proofs)} proved, {bx.count(*self.leftovers)} undecided"


class RootSearch:
    """The operations on boxes for one system of equations.

    Attributes:
        tol: For each side, the width below which it is not cut.
        max_width: The widest that a piece of an underdetermined system's solution set may be.
    """

    name = "find_roots"

    def __init__(
        self, problem: Problem, batches: Batches, tol: np.ndarray, max_width: float
    ) -> None:
        self.batches, self.tol, self.max_width = batches, tol, max_width
        self.domain = problem.domain
        self.equations, self.unknowns = problem.sizes[0], problem.domain.shape[1]
        m, n = self.equations, self.unknowns
        self._target, self._tails = np.zeros((2, m), self.domain.dtype), 0
        self._has_programs, self._linear = 1 < n <= min(m, _MOST_SIDES), Gate(np.inf, 0.1)
        self._second_order = Gate(1024 if n**3 <= m * n * n <= _MOST_ENTRIES else np.inf, 0.3)

    def contracted(self, boxes: np.ndarray, turns: int = 1) -> np.ndarray:
        return self.batches(shave_step, boxes, turns, self._target)

    def newton(self, boxes: np.ndarray) -> Newton:
        return self.batches(newton_step, boxes, bx.widths(self.domain) > 0)

    def is_wide(self, boxes: np.ndarray) -> np.ndarray:
        """For each side, whether it may be cut."""
        return bx.widths(boxes) > np.maximum(self.tol, bx.resolution(boxes))

    def advance(self, state: RootState, count: int, room: int) -> tuple[RootState, int, int]:
        cut = count if bx.count(state.pending) <= _BREADTH else -count
        front, back = state.pending[..., :cut], state.pending[..., cut:]
        taken, waiting = (front, back) if cut > 0 else (back, front)
        self._plan(state)
        proofs, leftovers, again, boxes, scores = self._examine(taken)
        if bx.is_unbounded(boxes).any():
            self._check_tails(boxes, scores := bx.outward_scores(boxes, scores))
        chosen, uncut = boxes[..., :room], boxes[..., room:]
        most = min(self.batches.capacity - bx.count(waiting, again), room + bx.count(chosen))
        # The pieces of a solution set are to be as large as can be proved.
        most *= self.equations >= self.unknowns
        pieces = bx.pieces(chosen, scores[..., :room], most, self.is_wide)
        pending = bx.joined([waiting, again, uncut, pieces])
        state = RootState(
            pending, bx.appended(state.leftovers, leftovers), bx.appended(state.proofs, proofs)
        )
        made = bx.count(pieces) - bx.count(chosen)
        return state, made + bx.count(uncut), made

    def _check_tails(self, boxes: np.ndarray, scores: np.ndarray) -> None:
        """Refuse a search in which the boxes to cut stay unbounded. It could never end."""
        is_tail = bx.is_unbounded(boxes)
        self._tails += is_tail.sum()
        is_lost = is_tail & (~(scores > 0).any(0) | (self._tails > _MOST_TAILS))
        bx.check_bounded(self.name, bx.where(is_lost, boxes))

    def _plan(self, state: RootState) -> None:
        """Start the linear programs once the boxes spread, or sooner if equations are linear."""
        if self._has_programs and not self._linear.has_started:
            pending = bx.count(state.pending)
            spread = _SPREAD if self.unknowns > _FEW_SIDES else 8 * _SPREAD
            if pending >= spread or (pending >= _SPREAD_IF_LINEAR and self._linear_rows > 1):
                self._linear.start()

    @functools.cached_property
    def _linear_rows(self) -> int:
        _, jacobian = self.batches(first_order_step, self.domain)
        return int((jacobian.hi - jacobian.lo <= 1e-5 * abs(jacobian.lo)).all(1).sum())

    def _examine(self, taken: np.ndarray) -> tuple[np.ndarray, ...]:
        """Proofs, leftovers, boxes to examine again, and boxes to cut, with their sides' scores."""
        # Where linear programs pay, they do most of what more shaving would.
        turns = min(self.unknowns, _FEW_TURNS) if self._linear.pays else self.unknowns
        boxes = without_tails(self.batches, self.contracted(taken, turns), self._target)
        boxes = self._relaxed(boxes)
        taken, boxes = bx.select(bx.is_occupied(boxes), (taken, boxes))
        if not bx.count(boxes):
            return np.stack([boxes, boxes]), boxes, boxes, boxes, boxes[0]
        step = self._sharpened(boxes, self.newton(boxes))
        taken, boxes, step = bx.select(bx.is_occupied(step.narrowed), (taken, boxes, step))
        is_wide = self.is_wide(step.narrowed) & (step.scores > 0)
        # A box that will not be cut again gets an attempt at a proof, however unpromising.
        is_last = ~is_wide.any(0) | self._is_blurred(step)
        is_fit = (bx.widths(step.narrowed) <= self.max_width).all(0) | is_last
        is_tried = (step.is_proved | step.is_promising | is_last) & is_fit
        proofs, is_proved, is_void = self.prove(boxes, step, is_tried)
        if self.equations < self.unknowns:
            proofs, is_proved, is_flat = self._pieces(proofs, is_proved)
            is_last |= is_flat
        is_last &= ~bx.is_unbounded(step.narrowed)
        is_open = ~is_proved & ~is_void
        has_shrunk = bx.has_shrunk(taken, step.narrowed, self.is_wide(taken))
        is_cut = is_open & ~has_shrunk & ~is_last
        reach = 1 if self._linear.pays else bx.reach(step.narrowed, self.domain)
        scores = np.where(is_wide, step.scores * reach, -1)
        return (
            bx.where(is_proved, proofs),
            bx.where(is_open & ~has_shrunk & is_last, step.narrowed),
            bx.where(is_open & has_shrunk, step.narrowed),
            *bx.select(is_cut, (step.narrowed, scores)),
        )

    def _is_blurred(self, step: Newton) -> np.ndarray:
        """Whether each box is blurred, and so small that it would be merged into a cluster."""
        if self.equations < self.unknowns or not step.is_blurred.any():
            return np.zeros_like(step.is_blurred)
        is_small = bx.widths(step.narrowed) <= clusters.extent(step.narrowed, self.tol, self.domain)
        return step.is_blurred & is_small.all(0)

    def _relaxed(self, boxes: np.ndarray) -> np.ndarray:
        """The boxes, narrowed to the polytope between the planes of all the equations."""
        index = np.flatnonzero(bx.is_occupied(boxes) & np.isfinite(boxes).all((0, 1)))
        if not len(index := index[self._linear.chosen(len(index))]):
            return boxes
        before, ends = boxes[..., index], np.ones(boxes.shape[:2], bool)
        cuts = relaxation.planes(self.batches, before, is_two_sided=True)
        after = polytope.narrowed(before, relaxation.flat(cuts), ends).narrowed
        # Shaving soon takes a thin slice too. A linear program pays where it takes most of a box.
        self._linear.record((1 - (1 - gains(before, after)) ** (1 / self.unknowns)) ** 2)
        return bx.replaced(boxes, index, after)

    def _sharpened(self, boxes: np.ndarray, step: Newton) -> Newton:
        """The step, with a second-order one in its place where it has achieved little."""
        index = np.flatnonzero(bx.is_occupied(step.narrowed) & ~step.is_proved & ~step.is_promising)
        if not len(index := index[self._second_order.chosen(len(index))]):
            return step
        arguments = second_order_step, boxes[..., index], bx.widths(self.domain) > 0
        if (better := self._second_order.attempt(lambda: self.batches(*arguments))) is None:
            return step
        is_ended = self._is_blurred(better) & ~step.is_blurred[index]
        self._second_order.record(gains(step.narrowed[..., index], better.narrowed) + is_ended)
        return bx.replaced(step, index, better)

    def prove(
        self, boxes: np.ndarray, step: Newton, is_tried: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Try to prove a unique root in each box that `is_tried`, given a Newton step on them.

        A proof needs the image strictly inside the box. That fails for a root on or near a face,
        which is where contraction tends to leave it. So the step is repeated on a region a little
        wider than the image (epsilon-inflation). The region holds all the box's roots, so what is
        proved of it settles the box.

        Returns a proof for each box, whether that is valid, and whether the box has no root at all.
        """
        proofs, is_proved = np.stack([step.narrowed, boxes]), step.is_proved & is_tried
        is_void = np.zeros_like(is_proved)
        index = np.flatnonzero(is_tried & ~is_proved & (self.equations <= self.unknowns))
        step = bx.select(index, step)
        for _ in range(_INFLATIONS):
            margin = 0.25 * bx.widths(step.image) + bx.resolution(step.image)
            regions = bx.widened(step.image, margin * step.is_dependent)
            is_valid = np.isfinite(regions).all((0, 1)) & bx.is_within(step.narrowed, regions)
            index, regions = bx.select(is_valid, (index, regions))
            if not len(index):
                break
            step = self.newton(regions)
            proofs[..., index] = step.narrowed, regions
            is_proved[index], is_void[index] = step.is_proved, ~bx.is_occupied(step.narrowed)
            is_hopeful = step.is_promising & ~step.is_proved & ~is_void[index]
            index, step = bx.select(is_hopeful, (index, step))
        return proofs, is_proved, is_void

    def _pieces(self, proofs: np.ndarray, is_proved: np.ndarray) -> tuple[np.ndarray, ...]:
        """For an underdetermined system, accept only the proofs that lie inside the search box.

        Returns the proofs, which of them count, and which stick out only on sides too narrow to
        cut.
        """
        if (sticks_out := is_proved & ~bx.is_within(proofs[0], self.domain)).any():
            proofs[0][..., sticks_out] = self.contracted(bx.where(sticks_out, proofs[0]))
        is_outside = (proofs[0, 0] < self.domain[0]) | (proofs[0, 1] > self.domain[1])
        is_flat = is_proved & ~(is_outside & self.is_wide(proofs[0])).any(0)
        return proofs, is_proved & ~is_outside.any(0), is_flat

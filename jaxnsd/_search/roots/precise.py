"""A second try at the leftover boxes, with the Newton step in high precision.

A box stays undecided when the rounding errors in `f` exceed its variation across the box. More bits
shrink those errors, so the same search can go further.
"""

import copy
import time

import numpy as np

from jaxnsd._precise.balls import each, float_ends, hull, lift
from jaxnsd._precise.newton import BallSystem
from jaxnsd._precise.precision import working_precision
from jaxnsd._search import boxes as bx
from jaxnsd._search.gates import Gate
from jaxnsd._search.problem import Problem
from jaxnsd._search.roots.finish import finish
from jaxnsd._search.roots.newton import Newton
from jaxnsd._search.roots.search import RootSearch, RootState

# How many boxes may be examined inside one leftover box, and inside all of them together.
_MOST_EACH, _MOST_IN_ALL = 4000, 20_000
_CHUNK = 256


class _OutOfTime(Exception):
    pass


class PreciseSearch(RootSearch):
    """A `RootSearch` whose Newton step runs in Arb. Its boxes are still machine numbers."""

    def __init__(self, problem: Problem, plain: RootSearch, bits: int) -> None:
        vars(self).update(vars(plain))
        self._system = BallSystem(problem.program, problem.consts, problem.args, bits)
        self._deadline = np.inf
        # These tests run in machine numbers.
        self._has_programs, self._linear, self._second_order = False, *[Gate(np.inf, 1)] * 2
        self.newton(self.domain)  # What Arb lacks is refused now, and not after the search.

    def newton(self, boxes: np.ndarray) -> Newton:
        centres = np.clip(bx.normal(boxes[0] / 2 + boxes[1] / 2), *boxes)
        weights = bx.widths(boxes) if self.equations < self.unknowns else np.ones_like(centres)
        steps = []
        with working_precision(self._system.bits):
            for box, centre, weight in zip(boxes.T, centres.T, weights.T, strict=True):
                if time.perf_counter() > self._deadline:
                    raise _OutOfTime
                box = each(hull, *map(lift, box.T))
                steps.append(self._system.step(box, lift(centre), weight))
            narrowed, image, *flags = (np.stack(parts, -1) for parts in zip(*steps, strict=True))
            narrowed, image = (float_ends(x, boxes.dtype) for x in (narrowed, image))
        is_dependent, is_solved, is_promising, is_root, is_excluded = flags
        is_inside = ((boxes[0] < image[0]) & (image[1] < boxes[1]) | ~is_dependent).all(0)
        return Newton(
            np.where(is_excluded, np.nan, bx.meet(boxes, narrowed)),
            np.where(is_dependent, image, boxes),
            is_dependent,
            is_solved & is_inside,
            is_promising,
            is_root,
            np.zeros_like(is_root),
            bx.widths(boxes),
        )

    def retry(
        self, verified: np.ndarray, possible: np.ndarray, seconds: float
    ) -> tuple[np.ndarray, np.ndarray, str | None]:
        """The verified and the possible boxes after the retry, and what cut it short, if any."""
        self._deadline = time.perf_counter() + seconds
        try:
            found, left = finish(self, self._explored(possible))
        except _OutOfTime:
            return verified, possible, "max_seconds"
        except KeyboardInterrupt:
            return verified, possible, "Ctrl-C"
        if self.equations != self.unknowns:
            return bx.joined([verified, found]), left, None
        # A box that meets one verified before may hold the same root.
        rows = [found[..., i, None] for i in range(bx.count(found))]
        is_new = np.array([not bx.is_occupied(bx.meet(x, verified)).any() for x in rows], bool)
        is_old = np.array([bx.is_within(x, verified).any() for x in rows], bool)
        doubtful = bx.where(~is_new & ~is_old, found)
        return bx.joined([verified, bx.where(is_new, found)]), bx.joined([left, doubtful]), None

    def _explored(self, boxes: np.ndarray) -> RootState:
        """Search the leftover boxes: each by bisection if they are few, and else by one step.

        An underdetermined system also gets one step a box, since cuts along a curve never end.
        """
        count, start = bx.count(boxes), RootState.start(self.domain)
        budget = min(_MOST_EACH, _MOST_IN_ALL // max(count, 1))
        if self.equations < self.unknowns or budget < 16:
            states = [self._once(boxes[..., i : i + _CHUNK]) for i in range(0, count, _CHUNK)]
        else:
            states = [self._cut_up(boxes[..., i : i + 1], budget) for i in range(count)]
        leftovers = (x for state in states for x in (state.pending, *state.leftovers))
        proofs = (x for state in states for x in state.proofs)
        return RootState(boxes[..., :0], (*start.leftovers, *leftovers), (*start.proofs, *proofs))

    def _once(self, boxes: np.ndarray) -> RootState:
        start = RootState.start(self.domain)._replace(pending=boxes)
        return self.advance(start, bx.count(boxes), 0)[0]

    def _cut_up(self, box: np.ndarray, budget: int) -> RootState:
        """Search one box, down to the spacing of its numbers: two roots may lie within `tol`."""
        fine = copy.copy(self)
        fine.tol = np.minimum(self.tol, np.finfo(box.dtype).eps * bx.widths(box))
        state = RootState.start(self.domain)._replace(pending=box)
        while (count := min(bx.count(state.pending), _CHUNK)) and budget > 0:
            state, budget = fine.advance(state, count, count)[0], budget - count
        if not count:
            return state
        hull = bx.enclosing(bx.joined([state.pending, *state.leftovers]))
        return state._replace(pending=hull, leftovers=())

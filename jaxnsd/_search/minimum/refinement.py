"""The dearer tests on the boxes that the first bounds leave open, and when each is used."""

from collections.abc import Callable

import numpy as np

from jaxnsd._search import boxes as bx
from jaxnsd._search.batches import Batches
from jaxnsd._search.gates import Gate, gains
from jaxnsd._search.minimum import programs
from jaxnsd._search.minimum.bounds import Bounds
from jaxnsd._search.minimum.curvature import Curved, curved
from jaxnsd._search.minimum.feasible import Prover
from jaxnsd._search.minimum.local import Descents
from jaxnsd._search.minimum.state import Best, with_lower
from jaxnsd._search.problem import Problem

# The most sides for a linear program at each of their ends; for one, and for second derivatives.
_FEW_SIDES, _MOST_SIDES = 40, 128
_GUESSES = 2


class Refinement:
    """`gap(best)` is the width that the enclosure of the minimum should have."""

    def __init__(
        self, problem: Problem, batches: Batches, domain: np.ndarray, gap: Callable[[Best], float]
    ) -> None:
        self._batches, self._domain, self._gap = batches, domain, gap
        n, rows = domain.shape[1], sum(problem.sizes)
        # A search of one or two sides often ends before these tests could be traced.
        start = 32 if (bx.widths(domain) > 0).sum() > 2 else 512
        fits = lambda after, most: after if n <= most else np.inf
        self._linear = Gate(fits(0 if rows > 1 else 4 * start + 384, _MOST_SIDES), 0.1)
        self._narrowing = Gate(fits(0, _FEW_SIDES), 0.3)
        self._second_order = Gate(fits(start, _MOST_SIDES), 0.15)
        self._descents = Descents(problem, batches, start + 64)
        self._prover = Prover(batches, domain, rows, problem.equalities)
        self._weighed, self._multipliers, self._boxes = Best(), np.zeros(rows - 1), 0
        # It holds every minimiser, and the minimum.
        self._outer = with_lower(domain, np.full(1, -np.inf))

    def refined(self, step: Bounds, best: Best) -> tuple[Bounds, Best]:
        """The step with narrower boxes, higher bounds and better scores; and a better point."""
        self._boxes += max(len(step.lower), self._batches.few)
        step, guesses = self._by_programs(step, best, self._open(step, best))
        best = self._tried(guesses, best)
        if self._descents.is_due(self._boxes) and len(index := self._open(step, best)):
            best = self._descended(step.narrowed[..., index[:1]], best)
        step = _narrowed(step, bx.meet(with_lower(step.narrowed, step.lower), self._outer))
        step, guesses = self._by_curvature(step, best, self._open(step, best))
        return step, best if len(self._multipliers) else self._tried(guesses, best)

    def narrowed(self, step: Bounds, best: Best) -> Bounds:
        """The step, after the tests that the search has used, on settled boxes too."""
        if self._second_order.has_started:
            step, _ = self._by_curvature(step, best, _bounded(step))
        if self._linear.has_started:
            step, _ = self._by_programs(step, best, _bounded(step))
        return step

    def _descended(self, box: np.ndarray, best: Best) -> Best:
        """The best point after a local search. On a convex problem that point ends the search."""
        point = self._descents.descended(
            bx.points(box, np.array(0.5))[:, 0], self._domain, self._boxes
        )
        best = self._prover.improved(best, point[:, None], 0)
        if self._second_order.has_started and not bx.is_unbounded(self._outer[:, :-1]):
            self._outer[1, -1] = best.upper
            found = self._curved(self._outer, best)
            self._outer = self._outer if found is None else found.narrowed
        return best

    def _open(self, step: Bounds, best: Best) -> np.ndarray:
        """The boxes that are bounded and not yet settled, lowest first."""
        index = _bounded(step)
        return index[best.upper - step.lower[index].astype(float) > self._gap(best)]

    def _by_programs(
        self, step: Bounds, best: Best, index: np.ndarray
    ) -> tuple[Bounds, Bounds | None]:
        """The step; and the part of it that was tested, with the points that the test suggests."""
        index = index[np.isfinite(np.fmin(step.highest, best.upper) - step.lower)[index]]
        if not len(index := index[self._linear.chosen(len(index))]):
            return step, None
        part = bx.select(index, step)
        boxes = _with_values(part, best)
        found = programs.relaxed(self._batches, boxes, self._narrowing)
        self._linear.record(gains(boxes, found.narrowed))
        scores = programs.scores(part.scores, part.bends, found.multipliers)
        part = _narrowed(part, found.narrowed)._replace(scores=scores)
        return bx.replaced(step, index, part), part._replace(point=found.point)

    def _by_curvature(
        self, step: Bounds, best: Best, index: np.ndarray
    ) -> tuple[Bounds, Bounds | None]:
        if not len(index := index[self._second_order.chosen(len(index))]):
            return step, None
        part = bx.select(index, step)
        boxes = _with_values(part, best)
        if (found := self._curved(boxes, best)) is None:
            return step, None
        self._second_order.record(gains(boxes, found.narrowed))
        part = _narrowed(part, found.narrowed)
        return bx.replaced(step, index, part), part._replace(point=found.point)

    def _curved(self, boxes: np.ndarray, best: Best) -> Curved | None:
        if len(self._multipliers) and best is not self._weighed and best.point is not None:
            self._weighed, self._multipliers = best, self._prover.multipliers(best.point)
        test = lambda: curved(self._batches, boxes, self._domain, best.point, self._multipliers)
        return self._second_order.attempt(test)

    def _tried(self, guesses: Bounds | None, best: Best) -> Best:
        """The best point, after a try at those of the lowest boxes."""
        if guesses is None or not len(index := self._open(guesses, best)[:_GUESSES]):
            return best
        return self._prover.improved(best, guesses.point[:, index], self._gap(best) / 4)


def _bounded(step: Bounds) -> np.ndarray:
    """The boxes that are neither empty nor unbounded, lowest first."""
    index = np.flatnonzero(np.isfinite(step.narrowed).all((0, 1)))
    return index[step.lower[index].argsort()]


def _with_values(step: Bounds, best: Best) -> np.ndarray:
    """The boxes, with a last side for the values that the function can have at a minimiser."""
    boxes = with_lower(step.narrowed, step.lower)
    boxes[1, -1] = np.fmin(step.highest, best.upper)
    return boxes


def _narrowed(step: Bounds, boxes: np.ndarray) -> Bounds:
    narrowed = np.where(bx.is_occupied(boxes), boxes[:, :-1], np.nan)
    return step._replace(narrowed=narrowed, lower=boxes[0, -1])

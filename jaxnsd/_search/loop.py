"""The loop that the searches share: limits, progress and Ctrl-C."""

import copy
import sys
import time
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import equinox as eqx
import numpy as np
import tqdm

from jaxnsd._search import boxes as bx
from jaxnsd._search.batches import Batches

# Rounds double in size while they take less than this. Long ones spread the host's overhead, but
# the limits are checked only between rounds.
_ROUND_SECONDS, _MOST_BATCHES = 0.1, 64
_QUIET_SECONDS = 2.0


class Stats(eqx.Module):
    """The work of a search, with that of the searches that it resumed.

    Attributes:
        boxes: How many boxes were examined.
        bisections: How many were cut in two.
        seconds: The time taken, without `compile_seconds`.
        compile_seconds: The time spent on tracing and compiling the steps.
        stopped_by: None if no box is left to explore; else "max_seconds", "max_boxes" or "Ctrl-C".
    """

    boxes: int = eqx.field(static=True, default=0)
    bisections: int = eqx.field(static=True, default=0)
    seconds: float = eqx.field(static=True, default=0.0)
    compile_seconds: float = eqx.field(static=True, default=0.0)
    stopped_by: str | None = eqx.field(static=True, default=None)


class State(Protocol):
    """All that a search knows. It is never changed, so an interrupted round loses nothing."""

    @property
    def pending(self) -> np.ndarray: ...

    @property
    def stored(self) -> int:
        """How many boxes it holds, pending or not."""
        ...

    def summary(self) -> str: ...


S = TypeVar("S", bound=State)
T = TypeVar("T")


class Search(Protocol[S]):
    name: str
    batches: Batches

    def advance(self, state: S, count: int, room: int) -> tuple[S, int, int]:
        """Examine `count` pending boxes, and cut at most `room` of them.

        Returns the new state, how many boxes needed a cut, and how many got one.
        """
        ...


class Run(Generic[S]):
    """One call of a search. `state` is valid at every moment."""

    def __init__(self, search: Search[S], state: S, earlier: Stats) -> None:
        self.state, self.stopped_by = state, None
        self._search, self._earlier = search, earlier
        self._boxes, self._bisections = earlier.boxes, earlier.bisections
        self._start = time.perf_counter() - search.batches.compile_seconds

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start - self._search.batches.compile_seconds

    def stats(self) -> Stats:
        compiling = self._earlier.compile_seconds + self._search.batches.compile_seconds
        seconds = self._earlier.seconds + self.seconds
        return Stats(self._boxes, self._bisections, seconds, compiling, self.stopped_by)

    def explore(
        self,
        max_seconds: float,
        max_boxes: int,
        progress: bool | None,
        prepare: Callable[[S], S] | None = None,
    ) -> None:
        """Go on until no box is pending, a limit is reached, or the user interrupts."""
        try:
            with _bar(self._search.name, progress) as self._bar:
                if prepare and max_seconds:
                    self.state = prepare(self.state)
                self.stopped_by = self._rounds(max_seconds, max_boxes)
        except KeyboardInterrupt:
            self.stopped_by = "Ctrl-C"

    def aside(self, search: Search[S], state: S, max_seconds: float, max_boxes: int) -> S:
        """While `prepare` runs: the last state of another search, counted as this one's work."""
        other = copy.copy(self)
        other._search, other.state = search, state
        other._rounds(max_seconds, max_boxes)
        self._boxes, self._bisections = other._boxes, other._bisections
        return other.state

    def conclude(self, finish: Callable[[S], T]) -> T:
        """`finish(state)`, which starts again if the search's first Ctrl-C comes during it."""
        try:
            return finish(self.state)
        except KeyboardInterrupt:
            if self.stopped_by == "Ctrl-C":
                raise
            return finish(self.state)

    def _rounds(self, max_seconds: float, max_boxes: int) -> str | None:
        size, batches = self._search.batches.size, 1
        while pending := bx.count(self.state.pending):
            if (before := self.seconds) >= max_seconds:
                return "max_seconds"
            count = min(pending, batches * size, max(size, max_boxes // 64))
            room = max(max_boxes - self.state.stored, 0)
            self.state, needed, made = self._search.advance(self.state, count, room)
            self._boxes, self._bisections = self._boxes + count, self._bisections + made
            if needed > made and self.state.stored >= max_boxes:
                return "max_boxes"
            is_quick = count == batches * size and self.seconds - before < _ROUND_SECONDS
            batches = min(2 * batches, _MOST_BATCHES) if is_quick else batches
            _show(self._bar, count, self.state)
        return None


def _bar(name: str, progress: bool | None) -> tqdm.tqdm:
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    is_shown = is_watched if progress is None else progress
    delay = 0 if progress else _QUIET_SECONDS
    return tqdm.tqdm(desc=name, unit=" boxes", delay=delay, leave=False, disable=not is_shown)


def _show(bar: tqdm.tqdm, count: int, state: State) -> None:
    if not bar.disable:
        bar.total = bar.n + count + bx.count(state.pending)
        bar.set_postfix_str(state.summary(), refresh=False)
        bar.update(count)

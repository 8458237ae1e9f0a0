"""What the searches return."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax

from jaxnsd._interval import Interval, is_interval
from jaxnsd._search.checkpoint import Checkpoint
from jaxnsd._search.loop import Stats
from jaxnsd._search.minimum.search import default_tolerance

_ROWS, _ROW_LENGTH = 4, 90


class RootsResult(eqx.Module):
    """The result of `find_roots`. Every root in the search box lies in one of its boxes.

    Attributes:
        verified: The box's pytree, with a leading axis on each Interval. For a square system each
            row holds exactly one root, and no two hold the same. For an underdetermined one each
            holds a piece of the solution set.
        possible: Likewise, the boxes that could be neither verified nor discarded.
        complete: Whether the whole box was explored. If not, `possible` includes the rest. It
            does not say that the possible boxes are narrow.
        stats: `.boxes`, `.bisections`, `.seconds`, `.compile_seconds` and `.stopped_by`.
    """

    verified: Any
    possible: Any
    complete: bool = eqx.field(static=True)
    stats: Stats
    _checkpoint: Checkpoint = eqx.field(static=True)

    def __repr__(self) -> str:
        counts = f"{_count(self.verified)} verified, {_count(self.possible)} possible"
        lines = [*_rows("verified", self.verified), *_rows("possible", self.possible)]
        return "\n".join([f"RootsResult: {counts}, {_status(self.complete, self.stats)}", *lines])


class MinimumResult(eqx.Module):
    """The result of `find_minimum`.

    Attributes:
        value: An Interval that holds the infimum of the function over the feasible part of the box.
            It is empty if that part is proved empty.
        point: The best point that was proved feasible, as a pytree like the box, or None. The exact
            value of the function there is at most `value.hi`. With `equalities` it is the middle of
            `feasible`: it meets the inequalities, and the equalities to within rounding.
        feasible: With `equalities`, a tiny box like the search box that is proved to hold a point
            which meets every constraint exactly. None without them, or without a `point`.
        boxes: The box's pytree, with a leading axis on each Interval. Every global minimiser lies
            in one of the rows.
        complete: Whether `value` is empty, or no wider than `tol` or its default.
        stats: `.boxes`, `.bisections`, `.seconds`, `.compile_seconds` and `.stopped_by`.
    """

    value: Interval
    point: Any
    boxes: Any
    complete: bool = eqx.field(static=True)
    stats: Stats
    _checkpoint: Checkpoint = eqx.field(static=True)
    feasible: Any = None

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Opens format 1, whose `complete` could be true of a `value` wider than the tolerance."""
        vars(self).update(fields, feasible=None)
        state, tol = self._checkpoint.state, self._checkpoint.tol
        widest = tol or default_tolerance(state.best.upper, 1, state.pending.dtype)
        if state.stored and state.best.upper - state.lower > widest:
            vars(self)["complete"] = False

    def __repr__(self) -> str:
        count = _count(self.boxes)
        found = f"minimum in {self.value}, {count} box{'' if count == 1 else 'es'}"
        found = found if count else "no feasible point"
        head = f"MinimumResult: {found}, {_status(self.complete, self.stats)}"
        return "\n".join([head, *_rows("box", self.boxes)])


class VerifyResult(eqx.Module):
    """The result of `verify`. As a truth value it is `holds`, and an error if that is None.

    Attributes:
        holds: True if the property is proved on the whole box, False if it is proved false at
            `counterexample`, and None if neither.
        counterexample: That point, as a pytree like the box, or None.
        undecided: The box's pytree, with a leading axis on each Interval. It has rows only if
            `holds` is None, and the property is proved outside them.
        stats: `.boxes`, `.bisections`, `.seconds`, `.compile_seconds` and `.stopped_by`.
    """

    holds: bool | None = eqx.field(static=True)
    counterexample: Any
    undecided: Any
    stats: Stats
    _checkpoint: Checkpoint = eqx.field(static=True)

    def __bool__(self) -> bool:
        if self.holds is None:
            raise ValueError(f"The property is {self._why_undecided()}. Test `.holds is True`.")
        return self.holds

    def __repr__(self) -> str:
        if self.holds is None:
            return "\n".join(
                [f"VerifyResult: {self._why_undecided()}", *_rows("box", self.undecided)]
            )
        if self.holds:
            return "VerifyResult: holds"
        leaves = [x for x in jax.tree.leaves(self.counterexample) if eqx.is_array(x)]
        return f"VerifyResult: fails at {_one_line(map(str, leaves))}"

    def _why_undecided(self) -> str:
        count, stopped_by = _count(self.undecided), self.stats.stopped_by
        why = _stopped(stopped_by) if stopped_by else "tied to within rounding, or undefined"
        return f"undecided on {count} box{'' if count == 1 else 'es'} ({why})"


def _sides(boxes: Any) -> list[Interval]:
    return [x for x in jax.tree.leaves(boxes, is_interval) if is_interval(x)]


def _count(boxes: Any) -> int:
    return len(_sides(boxes)[0])


def _status(complete: bool, stats: Stats) -> str:
    if stats.stopped_by and not complete:
        return f"incomplete ({_stopped(stats.stopped_by)})"
    return "complete" if complete else "incomplete (`tol` was not reached)"


def _stopped(by: str) -> str:
    return f"stopped by {by}; go on with `resume=`"


def _one_line(texts: Iterable[str]) -> str:
    line = " ".join(", ".join(texts).split())
    return line if len(line) <= _ROW_LENGTH else line[: _ROW_LENGTH - 3] + "..."


def _rows(label: str, boxes: Any) -> list[str]:
    count, sides = _count(boxes), jax.device_get(_sides(boxes))
    rows = [_one_line(f"{x[i]:.7}" for x in sides) for i in range(count)[:_ROWS]]
    more = [f"  ... and {count - _ROWS} more"] if count > _ROWS else []
    return [f"  {label} {row}" for row in rows] + more

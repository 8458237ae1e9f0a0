"""A limit on the search for a pattern, for a caller that can do without one.

A dense pattern takes time and memory that are quadratic in the number of variables. So each
operation on sets says how many entries it may make, before it makes them.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator

# An operation, however small, takes as long as this many entries.
_OVERHEAD = 5000


class OverBudget(Exception):
    """The pattern is too dense, or too slow to find."""


@dataclasses.dataclass
class _Budget:
    at_once: int
    in_all: int


_BUDGET: contextvars.ContextVar[_Budget | None] = contextvars.ContextVar("budget", default=None)


@contextlib.contextmanager
def limited_to(at_once: int, in_all: int) -> Iterator[None]:
    """A context that raises `OverBudget` beyond so many entries, in one operation or in all."""
    token = _BUDGET.set(_Budget(at_once, in_all))
    try:
        yield
    finally:
        _BUDGET.reset(token)


def spend(entries: int) -> None:
    if budget := _BUDGET.get():
        budget.in_all -= int(entries) + _OVERHEAD
        if entries > budget.at_once or budget.in_all < 0:
            raise OverBudget

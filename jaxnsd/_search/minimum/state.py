"""All that a search for the minimum knows."""

from typing import NamedTuple

import numpy as np

from jaxnsd._search import boxes as bx


class Best(NamedTuple):
    """The best feasible point, a bound on its value, and an estimate of that bound's rounding.

    With equalities, `point` is the middle of `feasible`: one box, in which a point meets them.
    """

    point: np.ndarray | None = None
    upper: float = np.inf
    noise: float = 0.0
    feasible: np.ndarray | None = None

    def or_better(self, other: "Best") -> "Best":
        return other if other.upper < self.upper else self


class MinimumState(NamedTuple):
    """Every global minimiser lies in one of the boxes.

    Each box has one more side than the search box: `[lower, inf]`, for the function's value.

    Attributes:
        pending: The boxes still to be examined.
        settled: Those whose lower bound is within the tolerance of the best value.
        stuck: Those that no cut can improve, or not by more than rounding errors.
    """

    pending: np.ndarray
    settled: np.ndarray
    stuck: np.ndarray
    best: Best

    @staticmethod
    def start(domain: np.ndarray) -> "MinimumState":
        whole = with_lower(domain, np.full(1, -np.inf))
        return MinimumState(whole, whole[..., :0], whole[..., :0], Best())

    @property
    def stored(self) -> int:
        return bx.count(self.pending, self.settled, self.stuck)

    @property
    def lower(self) -> float:
        kinds = self.pending, self.settled, self.stuck
        return min(float(boxes[0, -1].min(initial=self.best.upper)) for boxes in kinds)

    def summary(self) -> str:
        return f"minimum in [{self.lower:.8g}, {self.best.upper:.8g}]"


def with_lower(boxes: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """The boxes, with the extra side `[lower, inf]` that a `MinimumState` keeps."""
    values = np.stack([lower, np.full_like(lower, np.inf)]).astype(boxes.dtype)
    return np.concatenate([boxes, values[:, None]], axis=1)

"""Deciding when a dear test is worth its time. This affects speed, and not rigour."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxnsd._search import boxes as bx

T = TypeVar("T")

_SAMPLE, _LONGEST_PAUSE = 32, 8


class Gate:
    """A test starts once a search has proved long, and goes on while it gains enough.

    After a poor round it pauses, longer each time, and then tries a sample of the boxes.
    """

    def __init__(self, after: float, enough: float) -> None:
        """It starts `after` so many boxes. `enough` is a mean of `gains`."""
        self._until_start, self._enough = after, enough
        self._pause = self._until_trial = 0
        self._mean, self.has_started = 1.0, False

    @property
    def pays(self) -> bool:
        return self.has_started and not self._pause

    def start(self) -> None:
        self._until_start = 0

    def chosen(self, count: int) -> np.ndarray:
        """The indices of those among a round's boxes that get the test."""
        self._until_trial -= 1
        is_early, self._until_start = self._until_start > 0, self._until_start - max(count, _SAMPLE)
        if is_early or self._until_trial >= 0:
            return np.arange(0)
        self.has_started |= count > 0
        return np.arange(0, count, -(-count // _SAMPLE) if self._pause and count else 1)

    def attempt(self, test: Callable[[], T]) -> T | None:
        """The test's result. If the function has an operation that it lacks, it ends for good."""
        try:
            return test()
        except NotImplementedError:
            self._until_start = np.inf
            return None

    def record(self, gains: np.ndarray) -> None:
        weight = min(len(gains) / _SAMPLE, 1) / 2
        self._mean += weight * (gains.mean() - self._mean)
        is_poor = self._mean < self._enough
        self._pause = self._until_trial = min(2 * self._pause + 1, _LONGEST_PAUSE) * is_poor


def gains(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each box, the share of its volume that is gone."""
    is_wide = bx.widths(before) > bx.resolution(before)
    left = np.fmin(np.where(is_wide, bx.widths(after) / bx.widths(before), 1), 1).prod(0)
    return np.where(bx.is_occupied(after), 1 - left, 1)

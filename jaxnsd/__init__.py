"""Subgradients, intervals, slopes and abs-linearization for non-smooth JAX code."""

from ._interval.selfcheck import selfcheck
from ._interval.type import Interval
from ._program import UnsupportedPrimitiveError

__all__ = ["Interval", "UnsupportedPrimitiveError", "selfcheck"]

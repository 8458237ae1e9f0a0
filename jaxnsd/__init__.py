"""Subgradients, intervals, slopes and abs-linearization for non-smooth JAX code."""

from ._interval.type import Interval

__all__ = ["Interval"]

"""Subgradients, intervals, slopes and abs-linearization for non-smooth JAX code."""

from ._clarke.api import (
    clarke_grad,
    clarke_jacobian,
    clarke_value_and_grad,
    clarke_vjp,
    directional_derivative,
    filter_clarke_grad,
    filter_clarke_value_and_grad,
)
from ._clarke.report import ClarkeReport, clarke_report
from ._clarke.wrap import clarke
from ._interval.selfcheck import selfcheck
from ._interval.type import Interval
from ._program import UnsupportedPrimitiveError

__all__ = [
    "ClarkeReport",
    "Interval",
    "UnsupportedPrimitiveError",
    "clarke",
    "clarke_grad",
    "clarke_jacobian",
    "clarke_report",
    "clarke_value_and_grad",
    "clarke_vjp",
    "directional_derivative",
    "filter_clarke_grad",
    "filter_clarke_value_and_grad",
    "selfcheck",
]

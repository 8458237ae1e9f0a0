"""The non-smooth vocabulary: programs rewritten so that their true kinks show."""

from .known import KNOWN, SMOOTH, Known
from .normalise import normalise
from .primitives import impulse, intersect, nearby, positive, step, total
from .where import Where, is_elementwise

__all__ = [
    "KNOWN",
    "SMOOTH",
    "Known",
    "Where",
    "impulse",
    "intersect",
    "is_elementwise",
    "nearby",
    "normalise",
    "positive",
    "step",
    "total",
]

"""The non-smooth vocabulary: programs rewritten so that their true kinks show."""

from .known import KNOWN, SMOOTH, Known
from .normalise import normalise
from .where import Where

__all__ = ["KNOWN", "SMOOTH", "Known", "Where", "normalise"]

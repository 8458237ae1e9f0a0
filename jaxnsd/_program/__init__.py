"""Tracing functions into programs, and walking them: the base of every transform."""

from .cache import Keyed, compiled
from .errors import UnsupportedPrimitiveError, unsupported
from .families import (
    COMPARISONS,
    ELEMENTWISE,
    IDENTITIES,
    MOVEMENT,
    REARRANGEMENTS,
    data_positions,
    is_float,
    is_inexact,
)
from .flow import Flow, all_edges, steering
from .interpreter import Interpreter, Values
from .ir import Atom, Constant, Op, Program, Var
from .source import Source, is_jax_file, is_library_file
from .trace import Traced, is_dynamic, split_leaves, trace

__all__ = [
    "COMPARISONS",
    "ELEMENTWISE",
    "IDENTITIES",
    "MOVEMENT",
    "REARRANGEMENTS",
    "Atom",
    "Constant",
    "Flow",
    "Interpreter",
    "Keyed",
    "Op",
    "Program",
    "Source",
    "Traced",
    "UnsupportedPrimitiveError",
    "Values",
    "Var",
    "all_edges",
    "compiled",
    "data_positions",
    "is_dynamic",
    "is_float",
    "is_inexact",
    "is_jax_file",
    "is_library_file",
    "split_leaves",
    "steering",
    "trace",
    "unsupported",
]

"""Tracing functions into programs, and walking them: the base of every transform.

A transform traces the user's function to a `Program`, runs that on its own kind of number with an
`Interpreter`, and has the result `compiled`.

- The program: `ir` defines it, and `compat` converts a jaxpr to it. `arguments`, `trace` and
  `closed` get one from a function, and `recording` from a function that needs its arrays' values.
- Running it: `interpreter`, with `tally` to keep counts, `loops` to unpack `scan` and `while`, and
  `devices` for sharding.
- Analysing it: `flow` finds dependences, `families` groups primitives, `places` and `indexing` find
  where elements go, and `packing` lays arrays out in one vector.
- Compiling it once: `cache` explains how `key`, `derivative_rules`, `sealing` and `executable` do
  that.
- Not compiling it: `host` runs small eager calls with NumPy. Compiling less of it: `rolled`.
- Errors: `errors`, with `source` to name the user's line.
"""

from jaxnsd._program import host, places
from jaxnsd._program.arguments import (
    Argnums,
    Selection,
    check_args,
    check_function,
    listed_functions,
    split_aux,
    substituted,
    trace_call,
)
from jaxnsd._program.cache import compiled
from jaxnsd._program.closed import closed_program
from jaxnsd._program.compat import (
    calls_jax,
    checkpoint_options,
    has_jvps,
    is_eager,
    is_jaxpr,
    is_written_in,
    to_program,
    varying_axes,
)
from jaxnsd._program.derivative_rules import rule_parts
from jaxnsd._program.devices import (
    is_explicitly_sharded,
    is_local,
    manual_axes,
    placed_like,
    sum_over_devices,
    vary,
)
from jaxnsd._program.errors import UnsupportedPrimitiveError, unsupported
from jaxnsd._program.families import (
    COMPARISONS,
    IDENTITIES,
    MOVEMENT,
    REARRANGEMENTS,
    data_positions,
    is_float,
    is_inexact,
)
from jaxnsd._program.flow import Edge, Flow, all_edges, steering
from jaxnsd._program.generic import generic
from jaxnsd._program.indexing import (
    HAVE_MODES,
    applies_function,
    counts_cases,
    in_range,
    scatter_targets,
    unpromised,
)
from jaxnsd._program.interpreter import Interpreter, Values, run_by
from jaxnsd._program.ir import Atom, Constant, Op, Program, Var
from jaxnsd._program.key import Keyed, key_of
from jaxnsd._program.loops import (
    scan_operands,
    scan_options,
    scan_order,
    scan_results,
    while_operands,
)
from jaxnsd._program.packing import size, spans, starts, unpacked
from jaxnsd._program.places import labels
from jaxnsd._program.recording import Recorded, Recording, contradicts_rule, record
from jaxnsd._program.rolled import Rolls, as_one_kernel
from jaxnsd._program.sealing import rests_on_user_code
from jaxnsd._program.source import Source, is_library_file
from jaxnsd._program.tally import Tallying
from jaxnsd._program.trace import NEEDS_VALUES, Traced, is_dynamic, split_leaves, trace

__all__ = [
    "COMPARISONS",
    "HAVE_MODES",
    "IDENTITIES",
    "MOVEMENT",
    "NEEDS_VALUES",
    "REARRANGEMENTS",
    "Argnums",
    "Atom",
    "Constant",
    "Edge",
    "Flow",
    "Interpreter",
    "Keyed",
    "Op",
    "Program",
    "Recorded",
    "Recording",
    "Rolls",
    "Selection",
    "Source",
    "Tallying",
    "Traced",
    "UnsupportedPrimitiveError",
    "Values",
    "Var",
    "all_edges",
    "applies_function",
    "as_one_kernel",
    "calls_jax",
    "check_args",
    "check_function",
    "checkpoint_options",
    "closed_program",
    "compiled",
    "contradicts_rule",
    "counts_cases",
    "data_positions",
    "generic",
    "has_jvps",
    "host",
    "in_range",
    "is_dynamic",
    "is_eager",
    "is_explicitly_sharded",
    "is_float",
    "is_inexact",
    "is_jaxpr",
    "is_library_file",
    "is_local",
    "is_written_in",
    "key_of",
    "listed_functions",
    "labels",
    "manual_axes",
    "placed_like",
    "places",
    "record",
    "rests_on_user_code",
    "rule_parts",
    "run_by",
    "scan_operands",
    "scan_options",
    "scan_order",
    "scan_results",
    "scatter_targets",
    "size",
    "spans",
    "split_aux",
    "split_leaves",
    "starts",
    "steering",
    "substituted",
    "sum_over_devices",
    "to_program",
    "trace",
    "trace_call",
    "unpacked",
    "unpromised",
    "unsupported",
    "vary",
    "varying_axes",
    "while_operands",
]

"""When to roll a program.

A loop takes about 0.3 s to compile, whatever the program. Once compiled it pays for each element,
where a plain program pays for each array. So it suits long programs on small arrays.
"""

import enum
import math
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxnsd._program import host
from jaxnsd._program.compat import active_traces
from jaxnsd._program.devices import is_local
from jaxnsd._program.host.staging import tracing
from jaxnsd._program.host.tiers import count_primitives
from jaxnsd._program.ir import Program
from jaxnsd._program.packing import size
from jaxnsd._program.rolled.primitive import Rolled
from jaxnsd._program.rolled.scalars import taken_apart
from jaxnsd._program.rolled.table import tabulated

# A program with fewer primitives than this compiles as quickly in its plain form.
FEWEST = 1000
# For each of those primitives, the most there may be: primitives left to compile in the loop,
# instructions to run, and elements to look at before giving up.
COMPILED, INSTRUCTIONS, ELEMENTS = 0.6, 2, 8
# A function with a larger array than this is not even traced to see.
_LARGEST = 128
# XLA shares the plain kernels of a larger batch among the cores, and the loop runs on one.
_SMALL_BATCH, _FEW_CORES = 1024, 4


class Rolls(enum.Enum):
    """For which batches a transform is rolled."""

    SMALL_BATCHES = enum.auto()
    """Its plain form fuses into few kernels, which are hard to beat on a large batch."""
    ALL_BATCHES = enum.auto()
    """Its plain form stores so many arrays that it takes more than a few cores to catch up."""

    @property
    def largest_batch(self) -> float:
        is_ahead = self is Rolls.ALL_BATCHES and (os.cpu_count() or 1) <= _FEW_CORES
        return math.inf if is_ahead else _SMALL_BATCH


def suits(program: Program) -> bool:
    """Whether it is a formula: small arrays, and no control flow."""
    is_small = lambda atoms: all(is_local(x.aval) and size([x]) <= _LARGEST for x in atoms)
    is_simple = lambda op: (op.name == "call" or not op.bodies) and is_small(op.outputs)
    return is_small(program.inputs) and all(map(is_simple, program.all_ops()))


def is_open() -> bool:
    """Whether the current call is likely to run as a loop, so that rolling it is no waste."""
    is_differentiated = not {"JVPTrace", "LinearizeTrace"}.isdisjoint(active_traces())
    is_spread = not jax.sharding.get_abstract_mesh().empty
    config: Any = jax.config
    is_shut = is_differentiated or is_spread or host.is_tracing() or config.jax_disable_jit
    return not is_shut and jax.default_backend() == "cpu"


def rolled(plain: Callable[..., Any], on_host: host.OnHost, rolls: Rolls, *args: Any) -> Any:
    """`plain(*args)`, as a loop if that is possible and pays. `on_host` is the same function."""
    leaves, structure = jax.tree.flatten(args)
    avals = tuple(map(jax.typeof, leaves))
    if not (all(map(is_local, avals)) and size(avals)):
        return plain(*args)
    traced = on_host.trace(*args)
    if (length := count_primitives(traced.jaxpr)) < FEWEST:
        return plain(*args)
    try:
        table = tabulated(*taken_apart(traced.jaxpr, ELEMENTS * length), size(avals))
    except host.NeedsCompiler:
        return plain(*args)
    if table.num_primitives > COMPILED * length or not 1 < len(table.code) <= INSTRUCTIONS * length:
        return plain(*args)
    has_x64 = jax.enable_x64.value

    def flat(*leaves: Any) -> list[Any]:
        with tracing(False), jax.enable_x64(has_x64):
            return jax.tree.leaves(plain(*structure.unflatten(leaves)))

    results, unmapped = tuple(traced.jaxpr.out_avals), ((),) * len(leaves)
    call = Rolled(table, flat, results, rolls.largest_batch, (), unmapped)
    return traced.out_tree.unflatten(call(*leaves))

"""When to roll a program.

A loop takes about 0.3 s to compile, whatever the program. Once compiled it pays for each element,
where a plain program pays for each array. So it suits long programs on small arrays.
"""

import enum
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from jaxnsd._program import host
from jaxnsd._program.compat import active_traces, is_eager
from jaxnsd._program.devices import is_local
from jaxnsd._program.families import is_float
from jaxnsd._program.host.routine import is_real
from jaxnsd._program.host.staging import tracing
from jaxnsd._program.host.tiers import count_primitives
from jaxnsd._program.ir import Program
from jaxnsd._program.packing import size
from jaxnsd._program.rolled.primitive import Rolled
from jaxnsd._program.rolled.scalars import taken_apart
from jaxnsd._program.rolled.table import Table, tabulated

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


class _Known(NamedTuple):
    """An array that is compiled in, in a form that can be hashed."""

    data: bytes
    dtype: np.dtype
    shape: tuple[int, ...]

    @staticmethod
    def of(x: Any) -> "_Known | None":
        """Indices must be known. Those that a staged call closes over are constants to XLA too."""
        aval = jax.typeof(x)
        is_index = is_real(aval) and is_local(aval) and not (is_float(aval) or aval.weak_type)
        if isinstance(x, Tracer) or not is_index:
            return None
        return _Known(np.asarray(x, aval.dtype).tobytes(), aval.dtype, aval.shape)


class Roller:
    """Calls `plain`, as a loop if that is possible and pays. `on_host` is the same function."""

    def __init__(self, plain: Callable[..., Any], on_host: host.OnHost, rolls: Rolls) -> None:
        call = functools.partial(_with_known, plain, on_host, rolls)
        call.__name__ = plain.__name__  # pyright: ignore[reportAttributeAccessIssue]
        self._jitted = jax.jit(call, static_argnums=(0, 1), inline=True)

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        known = (None,) * len(leaves) if is_eager() else tuple(map(_Known.of, leaves))
        return self._jitted(
            structure, known, *(x for x, k in zip(leaves, known, strict=True) if not k)
        )


def _with_known(
    plain: Callable[..., Any],
    on_host: host.OnHost,
    rolls: Rolls,
    structure: Any,
    known: Sequence[_Known | None],
    *others: Any,
) -> Any:
    """The known arrays are no operands of the primitive, so nothing can replace them."""
    values = [k and np.frombuffer(k.data, k.dtype).reshape(k.shape) for k in known]
    has_x64 = jax.enable_x64.value

    def whole(others: Sequence[Any]) -> Any:
        rest = iter(others)
        return structure.unflatten([next(rest) if x is None else x for x in values])

    def flat(*others: Any) -> list[Any]:
        with tracing(False), jax.enable_x64(has_x64):
            return jax.tree.leaves(plain(*whole(others)))

    avals = [*map(jax.typeof, others)]
    if all(map(is_local, avals)) and size(avals):
        traced = on_host.trace(*whole(others))
        if table := _table(traced.jaxpr, values, size(avals)):
            results, unmapped = tuple(traced.jaxpr.out_avals), ((),) * len(others)
            call = Rolled(table, flat, results, rolls.largest_batch, (), unmapped)
            return traced.out_tree.unflatten(call(*others))
    return plain(*whole(others))


def _table(jaxpr: Any, values: Sequence[Any], num_inputs: int) -> Table | None:
    if (length := count_primitives(jaxpr)) < FEWEST:
        return None
    try:
        table = tabulated(*taken_apart(jaxpr, values, ELEMENTS * length), num_inputs)
    except host.NeedsCompiler:
        return None
    is_short = table.num_primitives <= COMPILED * length
    return table if is_short and 1 < len(table.code) <= INSTRUCTIONS * length else None

"""Running a table, on a batch of inputs.

A register is a row with a lane for each member of the batch, so every instruction is a vector
operation. A long batch is run in tiles, whose registers stay in the processor's cache.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxnsd._program.rolled.table import Table

# The bytes that the registers of a tile should fit in, and the least and the most lanes.
_CACHE, _LANES = 2**18, (32, 128)

_row = functools.partial(lax.dynamic_index_in_dim, keepdims=False)


def run(table: Table, count: int, args: Sequence[Array], likes: Sequence[Any]) -> list[Array]:
    """Each of the `args` is `(count, size)`. The results have the shapes and dtypes of `likes`."""
    word = table.constants.dtype
    most = int(np.clip(_CACHE // (table.num_registers * word.itemsize), *_LANES))
    tiles = -(-count // (1 << int(math.log2(most))))
    lanes = -(-count // tiles)
    inputs = lax.concatenate([_as_words(x, word) for x in args], 1)
    inputs = lax.pad(inputs, word.type(0), [(0, tiles * lanes - count, 0), (0, 0, 0)])
    found = _results(table, inputs.reshape(tiles, lanes, -1).mT)
    found = found.mT.reshape(tiles * lanes, -1)[:count]
    read = lambda places: found.at[:, places.ravel()].get(mode="promise_in_bounds")
    pairs = zip(table.outputs, likes, strict=True)
    return [_from_words(read(places), y.dtype).reshape(y.shape) for places, y in pairs]


def as_one_kernel(loop: Callable[..., Array], *args: Array) -> Any:
    """`loop(*args)`, compiled as XLA compiles a small loop on a CPU: whole, by another generator.

    As separate kernels, the steps of an instruction would take far longer to launch than to run.
    An XLA that ignores the request is only slower. The result must come straight from a loop: JAX
    0.10 fails if it splits the last operation among threads.
    """
    found = jax.jit(functools.partial(loop))(*args)
    return set_xla_metadata(found, xla_cpu_small_call=True, inlineable=False)


def _results(table: Table, inputs: Array) -> Array:
    """Both have the axes: tile, register, lane."""
    lanes, results = inputs.shape[-1], slice(table.results.start, table.results.stop)
    start = np.zeros(table.num_registers, inputs.dtype)
    start[table.num_inputs :][: len(table.constants)] = table.constants
    step = functools.partial(_instruction, table)
    filled = lambda: lax.broadcast_in_dim(start, (len(start), lanes), [0])

    def tile(registers: Array, inputs: Array) -> Array:
        registers = lax.dynamic_update_slice_in_dim(registers, inputs, np.uint32(0), 0)
        return lax.fori_loop(np.uint32(0), np.uint32(len(table.code)), step, registers)

    if len(inputs) == 1:
        return as_one_kernel(lambda x: tile(filled(), x[0]), inputs)[None, results]
    then_next = lambda registers, x: (after := tile(registers, x), after[results])
    return as_one_kernel(lambda xs: lax.scan(then_next, filled(), xs)[1], inputs)


def _instruction(table: Table, i: Array, registers: Array) -> Array:
    code, width = table.code.ravel(), np.uint32(table.code.shape[1])

    def branch(kind: Any, registers: Array, *places: Array) -> Array:
        operands = zip(places, kind.takes, strict=False)
        y = kind(*(_from_words(_row(registers, k), dtype) for k, dtype in operands))
        return _as_words(y, registers.dtype)

    kind, target, *places = lax.unstack(lax.dynamic_slice(code, [i * width], [int(width)]))
    branches = [functools.partial(branch, kind) for kind in table.kinds]
    # Fused with the write, the arithmetic would make XLA copy the registers.
    y = lax.switch(kind.astype(np.int32), branches, registers, *places)
    return lax.dynamic_update_index_in_dim(registers, y, target, 0)


def _as_words(x: Array, word: np.dtype) -> Array:
    """By the bits, since a cast would flush a subnormal input."""
    bits = x if x.dtype == bool else lax.bitcast_convert_type(x, f"u{x.dtype.itemsize}")
    return lax.convert_element_type(bits, word)


def _from_words(x: Array, dtype: np.dtype) -> Array:
    if dtype.kind == "b":
        return lax.ne(x, x.dtype.type(0))
    return lax.bitcast_convert_type(lax.convert_element_type(x, f"u{dtype.itemsize}"), dtype)

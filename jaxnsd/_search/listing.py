"""A program written in scalars, as a list of instructions on numbered registers: a listing.

XLA takes about a quarter of a second to compile the interval rules of one operation, however small.
A loop over instructions compiles each kind of operation once, and on a CPU runs as fast.

Each array element gets a register. An operation that only moves data is done here, in NumPy, on the
registers' numbers, and leaves no instruction. A short sum, product or dot product is written out.
`player` runs the listing.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxnsd._interval import USER_RULES, aligners, prepare
from jaxnsd._kinks import literal
from jaxnsd._operations import ELEMENTWISE
from jaxnsd._program import Constant, Op, Program, Var, host, trace

# A listing pays from so many arithmetic operations, if they have few elements each.
_FEWEST_OPS, _MOST_ELEMENTS = 16, 4


class Opcode(NamedTuple):
    """An operation on one or two scalars, with the operands that are not non-zero literals."""

    op: Op
    moving: tuple[int, ...]


class Listing(NamedTuple):
    """A listing. Its registers hold the inputs' elements, then `constants`, then one result each.

    Attributes:
        code: A row for each instruction: its kind, the registers of two operands (the same twice,
            if there is one) and that of the result.
        outputs: The registers of the elements of the program's outputs.
    """

    kinds: list[Opcode]
    constants: np.ndarray
    code: np.ndarray
    outputs: np.ndarray


def listed(program: Program, dtype: np.dtype) -> Listing | None:
    """The program as a listing, or None unless it is mostly scalar arithmetic, all in one dtype."""
    program = prepare(program)
    if not _is_suitable(program, dtype):
        return None
    read = [atom for op in program.ops for atom in op.inputs] + list(program.outputs)
    constants = list(dict.fromkeys(atom for atom in read if isinstance(atom, Constant)))
    recorder = _Recorder()
    places: dict[Any, np.ndarray] = {
        atom: recorder.fresh(atom.shape) for atom in (*program.inputs, *constants)
    }
    for op in program.ops:
        operands = [places[atom] for atom in op.inputs]
        copy = host.COPIES.get(op.name)
        record = _WRITTEN_OUT.get(op.name, _Recorder.add)
        found = copy(**op.params)(*operands) if copy else record(recorder, op, *operands)
        results = found if isinstance(found, list) else [found]
        places.update(zip(op.outputs, map(np.asarray, results), strict=True))
    values = [np.broadcast_to(np.asarray(c.value, dtype), c.shape).ravel() for c in constants]
    outputs = np.concatenate([places[atom].ravel() for atom in program.outputs])
    kinds = [kind for _, kind in recorder.kinds.values()]
    return Listing(
        kinds, np.concatenate([np.zeros(0, dtype), *values]), recorder.needed(outputs), outputs
    )


def _is_suitable(program: Program, dtype: np.dtype) -> bool:
    atoms = [*program.inputs, *(atom for op in program.ops for atom in (*op.inputs, *op.outputs))]
    arithmetic = [op for op in program.ops if op.name not in host.COPIES]
    size = lambda atoms: sum(math.prod(atom.shape) for atom in atoms)
    elements = sum(map(_instructions, arithmetic)) + size(program.inputs)
    is_listed = lambda op: op.name in ELEMENTWISE and len(op.inputs) <= 2
    is_short = lambda op: op.name in _WRITTEN_OUT and all(math.prod(x.shape) for x in op.inputs)
    return (
        all(atom.dtype == dtype for atom in (*atoms, *program.outputs))
        and all(is_listed(op) or is_short(op) for op in arithmetic)
        and not any(op.name in USER_RULES for op in program.ops)
        and len(arithmetic) >= max(_FEWEST_OPS, elements / _MOST_ELEMENTS)
    )


def _instructions(op: Op) -> int:
    results = math.prod(op.outputs[0].shape) if op.outputs else 0
    if op.name == "dot_general":
        (contracted, _), _ = op.params["dimension_numbers"]
        return 2 * results * math.prod(op.inputs[0].shape[i] for i in contracted)
    return math.prod(op.inputs[0].shape) if op.name in _WRITTEN_OUT else results


@functools.cache
def _scalar_op(function: Callable[..., Any], count: int, dtype: np.dtype) -> Op:
    return trace(function, *[jax.ShapeDtypeStruct((), dtype)] * count).program.ops[-1]


class _Recorder:
    def __init__(self) -> None:
        self.kinds: dict[Hashable, tuple[int, Opcode]] = {}
        self._code: list[tuple[int, ...]] = []
        self._registers = 0

    def fresh(self, shape: tuple[int, ...]) -> np.ndarray:
        start, self._registers = self._registers, self._registers + math.prod(shape)
        return np.arange(start, self._registers).reshape(shape)

    def add(self, op: Op, *operands: np.ndarray) -> np.ndarray:
        moving = tuple(i for i, atom in enumerate(op.inputs) if not literal(atom))
        key = op.name, repr(sorted(op.params.items())), moving
        kind, _ = self.kinds.setdefault(key, (len(self.kinds), Opcode(_on_scalars(op), moving)))
        result = self.fresh(np.broadcast_shapes(op.outputs[0].shape, *map(np.shape, operands)))
        self._code += [(kind, *row) for row in np.broadcast(operands[0], operands[-1], result)]
        return result

    def reduce(self, op: Op, x: np.ndarray) -> np.ndarray:
        axes, function = op.params["axes"], lax.add if op.name == "reduce_sum" else lax.mul
        terms = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *op.outputs[0].shape)
        return self._folded(function, terms, op.outputs[0].dtype)

    def dot(self, op: Op, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        left, right = aligners(x, y, op.params["dimension_numbers"])
        (x, y), [result] = np.broadcast_arrays(left(x), right(y)), op.outputs
        if (x == y).all():
            terms = self.add(_scalar_op(lax.square, 1, result.dtype), x)
        else:
            terms = self.add(_scalar_op(lax.mul, 2, result.dtype), x, y)
        terms = np.moveaxis(terms.reshape(*result.shape, -1), -1, 0)
        return self._folded(lax.add, terms, result.dtype)

    def _folded(self, function: Callable[..., Any], terms: np.ndarray, dtype: Any) -> np.ndarray:
        """By halves, which leaves the host few groups of instructions."""
        while (half := len(terms) // 2) > 0:
            pairs = self.add(_scalar_op(function, 2, dtype), terms[:half], terms[half : 2 * half])
            terms = np.concatenate([pairs, terms[2 * half :]])
        return terms[0]

    def needed(self, outputs: np.ndarray) -> np.ndarray:
        """The instructions that the outputs depend on.

        The others must go: contraction discards a box on which any instruction is undefined.
        """
        live, code = set(outputs.tolist()), []
        for row in reversed(self._code):
            if row[-1] in live:
                live.update(row[1:])
                code.append(row)
        return np.array(code[::-1], np.int32).reshape(-1, 4)


_WRITTEN_OUT: dict[str, Callable[..., np.ndarray]] = {
    "reduce_sum": _Recorder.reduce,
    "reduce_prod": _Recorder.reduce,
    "dot_general": _Recorder.dot,
}


def _on_scalars(op: Op) -> Op:
    """`op` on fresh scalar variables, so that its rule holds for every instruction of its kind."""
    scalars = lambda atoms: tuple(Var(a.aval.update(shape=(), weak_type=False)) for a in atoms)
    return dataclasses.replace(op, inputs=scalars(op.inputs), outputs=scalars(op.outputs))

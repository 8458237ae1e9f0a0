"""A listing as a few operations on arrays, for the transforms that `player` does not have.

A transform takes as long to trace and compile an operation on a scalar as one on an array. Here all
sums and differences become one matrix of integers for each layer, and the other instructions are
grouped by their kind and their depth. The function is the same, except that it may be defined at
more points: in `sqrt(x) - sqrt(x)` the roots cancel.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._search.listing import Listing

Sum = dict[int, int]
"""The coefficient of each of some registers."""

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}
# Larger integers could be rounded in float32.
_LARGEST = 2**20


class Layers:
    """Calling it computes the listing's outputs. Its inputs are `before`, a point and `after`."""

    def __init__(self, listing: Listing, box: range) -> None:
        """`box` has the registers of the point."""
        self._listing, self._box = listing, box
        self._sums: dict[int, Sum] = {}
        self._moving, self._depths = set(box), Counter[int]()
        self._groups = defaultdict[tuple[Any, ...], list[list[int]]](list)
        for kind, *registers in listing.code.tolist():
            self._add(kind, registers)

    def _add(self, kind: int, registers: list[int]) -> None:
        op, result = self._listing.kinds[kind].op, registers[-1]
        operands = registers[: len(op.inputs)]
        moves = tuple(x in self._moving for x in operands)
        self._depths[result] = max(self._depths[x] for x in operands)
        if any(moves):
            self._moving.add(result)
        if op.name in _SIGNS:
            total = Counter[int]()
            for sign, x in zip(_SIGNS[op.name], operands, strict=True):
                total.update({i: sign * k for i, k in self._sum(x).items()})
            if max(map(abs, total.values())) <= _LARGEST:
                self._sums[result] = total
                return
        self._depths[result] += 1
        is_same = len(operands) == 2 and operands[0] == operands[1]
        self._groups[self._depths[result], kind, moves, is_same].append([*operands, result])

    def _sum(self, register: int) -> Sum:
        return self._sums.get(register, {register: 1})

    def __call__(self, before: Sequence[Array], x: Array, after: Sequence[Array]) -> Array:
        data = jnp.concatenate([jnp.ravel(y) for y in (*before, *after, self._listing.constants)])
        start, stop = self._box.start, self._box.stop
        arrays = [([*range(start), *range(stop, len(data) + len(x))], data), ([*self._box], x)]
        for (_, kind, _, is_same), rows in sorted(self._groups.items()):
            *operands, results = zip(*rows, strict=True)
            values = [self._read(column, arrays) for column in operands[: 2 - is_same]]
            [y] = self._listing.kinds[kind].op.bind(*values * (1 + is_same))
            arrays.append((list(results), y))
        return self._read(self._listing.outputs.tolist(), arrays)

    def _read(self, registers: Sequence[int], arrays: list[tuple[list[int], Array]]) -> Array:
        """The registers' values, from arrays with the registers that each holds."""
        sums = list(map(self._sum, registers))
        used = {i for terms in sums for i in terms}
        arrays = [(names, y) for names, y in arrays if not used.isdisjoint(names)]
        names = [i for names, _ in arrays for i in names]
        values = jnp.concatenate([y for _, y in arrays])
        if not self._sums.keys() & {*registers}:
            return values[np.array(list(map(names.index, registers)))]
        matrix = np.array([[terms.get(i, 0) for i in names] for terms in sums], values.dtype)
        return jnp.matmul(matrix, values, precision=lax.Precision.HIGHEST)

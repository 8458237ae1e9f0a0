"""A graph as instructions on registers."""

import dataclasses
from typing import Any

import numpy as np

from jaxnsd._program.rolled.graph import Formula, Graph, Operation


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The registers hold the inputs' elements, the constants, the results, and then work space.

    A register is an unsigned integer that holds the bits of a number of any dtype.

    Attributes:
        code: A row for each instruction: its kind, the register of its result, and its operands'.
        results: The registers in which the distinct elements of the outputs are left.
        outputs: For each output, the place of each element among the `results`.
    """

    kinds: tuple[Operation | Formula, ...]
    code: np.ndarray
    constants: np.ndarray
    num_inputs: int
    num_registers: int
    results: range
    outputs: list[np.ndarray]

    @property
    def num_primitives(self) -> int:
        """In all the kinds together, which is what XLA has to compile."""
        formulas = (kind for kind in self.kinds if isinstance(kind, Formula))
        return len(self.kinds) + sum(bool(x.function) for kind in formulas for x in kind.nodes)


def tabulated(graph: Graph, outputs: list[Any], num_inputs: int) -> Table:
    """The first `num_inputs` nodes are the inputs. A register is reused once it is dead."""
    wanted = sorted({i for y in outputs for i in y.ravel().tolist()})
    needed = [(i, graph.nodes[i]) for i in graph.needed(wanted)]
    constants = {i: node.value for i, node in needed if node.value is not None}
    steps = [(i, node) for i, node in needed if node.function]
    is_given = lambda i: not graph.nodes[i].function
    lasting = [*range(num_inputs), *constants, *(i for i in wanted if not is_given(i))]
    register = {i: place for place, i in enumerate(lasting)}
    last_use = {x: i for i, node in steps for x in node.operands if x not in register}

    kinds: dict[Any, int] = {}
    rows, free, count = [], [], len(register)
    for i, node in steps:
        free += [register[x] for x in dict.fromkeys(node.operands) if last_use.get(x) == i]
        if i not in register:
            register[i], count = (free.pop(), count) if free else (count, count + 1)
        kind = kinds.setdefault(node.function, len(kinds))
        rows.append([kind, register[i], *(register[x] for x in node.operands)])
    width = max(map(len, rows), default=2)
    code = np.array([row + [0] * (width - len(row)) for row in rows], np.uint32)

    bits = max([4, *(node.dtype.itemsize for node in graph.nodes)])
    words = [x.view(f"u{x.itemsize}") for x in constants.values()]
    results = range(min((register[i] for i in wanted), default=0), len(lasting))
    place = np.vectorize(lambda i: register[i] - results.start, [np.int32])
    return Table(
        tuple(kinds),
        code.reshape(len(rows), width),
        np.array(words, f"u{bits}"),
        num_inputs,
        count,
        results,
        list(map(place, outputs)),
    )

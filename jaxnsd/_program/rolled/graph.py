"""A computation on single numbers, which is simplified as it is built.

Nothing is rewritten that could round differently: a rule's proof is about its operations as
written. Constants are folded by the host's arithmetic, which keeps the same promises as XLA's.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array, lax

from jaxnsd._program.host import arithmetic

T = TypeVar("T")


class Operation(NamedTuple):
    """An elementwise primitive, with the dtypes of its operands and of its result."""

    primitive: Any
    params: tuple[tuple[str, Any], ...]
    takes: tuple[np.dtype, ...]
    gives: np.dtype

    def __call__(self, *rows: Array) -> Array:
        return self.primitive.bind(*rows, **self.primitive.get_bind_params(dict(self.params)))

    def folded(self, *values: np.ndarray) -> np.ndarray | None:
        """None if NumPy has no version of it."""
        rule = arithmetic.ELEMENTWISE.get(name := self.primitive.name)
        if not (function := rule and rule(self.takes[0], **dict(self.params))):
            return None
        with np.errstate(all="ignore"):
            y = np.asarray(function(*values), self.gives)
            return np.asarray(
                arithmetic.flush(y.dtype)(y) if arithmetic.rounds(name, y.dtype) else y
            )


class Node(NamedTuple):
    """An input, a constant with its `value`, or a `function` of earlier nodes."""

    dtype: np.dtype
    function: "Operation | Formula | None" = None
    operands: tuple[int, ...] = ()
    value: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """One result of a rule. Its inputs are the first of the `nodes`, and the result is the last."""

    nodes: tuple[Node, ...]
    takes: tuple[np.dtype, ...]

    def __call__(self, *rows: Array) -> Array:
        return self.walk(rows, operator.call, lambda x: lax.broadcast(x, rows[0].shape))[-1]

    def walk(
        self, inputs: Sequence[T], apply: Callable[..., T], constant: Callable[[Any], T]
    ) -> list[T]:
        """What each node comes to, by `apply(function, *operands)` or `constant(value)`."""
        found = list(inputs)
        for _, function, operands, value in self.nodes[len(inputs) :]:
            args = (found[i] for i in operands)
            found.append(apply(function, *args) if function else constant(value))
        return found

    @property
    def gives(self) -> np.dtype:
        return self.nodes[-1].dtype


# Equal formulas are one object, so that two rules which share one compile it once.
_FORMULAS: dict[Hashable, Formula] = {}
# A longer formula is not searched for a shortcut unless all its operands are constant.
_SHORT = 16


class Graph:
    """Nodes are numbered, each after its operands. Equal ones have one number."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[Hashable, int] = {}
        self._conjuncts: dict[int, frozenset[int]] = {}

    def input(self, dtype: np.dtype) -> int:
        self.nodes.append(Node(dtype))
        return len(self.nodes) - 1

    def constant(self, value: np.ndarray) -> int:
        return self._add((value.dtype, value.tobytes()), Node(value.dtype, value=value))

    def apply(self, function: Operation | Formula, *operands: int) -> int:
        if (found := self._known.get(key := (function, operands))) is None:
            if (found := self._shortcut(function, operands)) is None:
                return self._add(key, Node(function.gives, function, operands))
            self._known[key] = found
        return found

    def _add(self, key: Hashable, node: Node) -> int:
        if (number := self._known.setdefault(key, len(self.nodes))) == len(self.nodes):
            self.nodes.append(node)
        return number

    def _shortcut(self, function: Operation | Formula, operands: tuple[int, ...]) -> int | None:
        """A simpler node for the same number, if there is one."""
        values = [self.nodes[i].value for i in operands]
        known = [x for x in values if x is not None]
        if isinstance(function, Formula):
            is_worth_trying = len(known) == len(values) or len(function.nodes) <= _SHORT
            if not (known and is_worth_trying):
                return None
            found = _trivial(function, tuple(x if x is None else x.tobytes() for x in values))
            if isinstance(found, int):
                return operands[found]
            return None if found is None else self.constant(found)
        if len(known) == len(values) and (value := function.folded(*known)) is not None:
            return self.constant(value)
        name, first = function.primitive.name, self.nodes[operands[0]]
        if name == "select_n" and first.value is not None and first.dtype == bool:
            return operands[1 + int(first.value)]
        if name == "select_n" and len(set(operands[1:])) == 1:
            return operands[1]
        if name == "neg" and first.function == function:
            return first.operands[0]
        if name in ("and", "or") and first.dtype == bool:
            return self._logical(function, *operands)
        return None

    def _logical(self, function: Operation, a: int, b: int) -> int | None:
        """Most flags are one of a few conjunctions, so those are known by their sets of terms."""
        is_and = function.primitive.name == "and"
        for one, other in ((a, b), (b, a)):
            if (value := self.nodes[one].value) is not None:
                return other if value == is_and else one
        if not is_and:
            return a if a == b else None
        left, right = (self._conjuncts.get(i, frozenset([i])) for i in (a, b))
        if left <= right or right <= left:
            return b if left <= right else a
        number = self._add(left | right, Node(function.gives, function, (a, b)))
        self._conjuncts[number] = left | right
        return number

    def needed(self, outputs: Sequence[int]) -> list[int]:
        """The nodes on which the outputs depend, in order."""
        live = set(outputs)
        for number in range(max(live, default=-1), -1, -1):
            if number in live:
                live.update(self.nodes[number].operands)
        return sorted(live)

    def formula(self, output: int) -> tuple[Formula, list[int]]:
        """A node as a function of the inputs that it reads, and those inputs."""
        needed = self.needed([output])
        inputs = [i for i in needed if self.nodes[i].function is self.nodes[i].value is None]
        order = {old: new for new, old in enumerate(dict.fromkeys([*inputs, *needed]))}
        renumbered = lambda node: node._replace(operands=tuple(order[i] for i in node.operands))
        nodes = tuple(renumbered(self.nodes[i]) for i in order)
        key = tuple((*node[:3], node.value is None or node.value.tobytes()) for node in nodes)
        takes = tuple(self.nodes[i].dtype for i in inputs)
        return _FORMULAS.setdefault(key, Formula(nodes, takes)), inputs


@functools.lru_cache(4096)
def _trivial(formula: Formula, constants: tuple[bytes | None, ...]) -> int | np.ndarray | None:
    """What a formula comes to with some constant operands: another's position, or a constant."""
    graph = Graph()
    inputs = [
        graph.input(dtype) if x is None else graph.constant(np.frombuffer(x, dtype).reshape(()))
        for x, dtype in zip(constants, formula.takes, strict=True)
    ]
    numbers = formula.walk(inputs, graph.apply, graph.constant)
    position = numbers.index(numbers[-1])
    return position if position < len(constants) else graph.nodes[numbers[-1]].value

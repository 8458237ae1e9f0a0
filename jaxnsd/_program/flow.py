"""Which variables depend on which, through calls and control flow."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

from jaxnsd._program.ir import Atom, Op, Program

Edge = tuple[Atom, Atom]
Edges = Callable[[Op], Iterable[Edge]]


def all_edges(op: Op) -> Iterator[Edge]:
    """Every output depends on every input, and on the predicate that steers the operation."""
    if op.bodies:
        return ((atom, out) for atom in steering(op) for out in op.outputs)
    written = op.inputs[:1] if op.name in ("swap", "addupdate") else ()
    return ((atom, out) for atom in op.inputs for out in (*op.outputs, *written))


def steering(op: Op) -> tuple[Atom, ...]:
    """The index of a `cond`, or the test of a `while`."""
    if op.name == "cond":
        return op.inputs[:1]
    return op.bodies[0].outputs if op.name == "while" else ()


def _wiring(op: Op) -> Iterator[Edge]:
    """How values enter and leave the bodies of `op`."""
    if op.name == "while":
        test, body = op.bodies
        n, m = op.params["cond_nconsts"], op.params["body_nconsts"]
        yield from zip(op.inputs[:n], test.inputs[:n], strict=True)
        yield from zip(op.inputs[n:], body.inputs, strict=True)
        yield from zip(body.outputs, body.inputs[m:], strict=True)
        yield from zip(body.inputs[m:], test.inputs[n:], strict=True)
        yield from zip(body.inputs[m:], op.outputs, strict=True)
        return
    for body in op.bodies:
        yield from zip(op.inputs[op.name == "cond" :], body.inputs, strict=True)
        yield from zip(body.outputs, op.outputs, strict=True)
        if op.name == "scan":
            n, m = op.params["num_consts"], op.params["num_carry"]
            yield from zip(body.outputs[:m], body.inputs[n : n + m], strict=True)
            yield from zip(body.inputs[n : n + m], op.outputs[:m], strict=True)


class Flow:
    """A dependence graph over all the atoms of a program, bodies included.

    `edges(op)` says which (input, output) pairs of an operation count. The wiring between an
    operation and its bodies always does.
    """

    def __init__(self, program: Program, edges: Edges = all_edges) -> None:
        self._next: dict[Atom, list[Atom]] = defaultdict(list)
        self._previous: dict[Atom, list[Atom]] = defaultdict(list)
        for op in program.all_ops():
            wires = [*_wiring(op)]
            writes = [(inner, outer) for outer, inner in wires if outer.is_ref]
            for start, end in (*edges(op), *wires, *writes):
                self._next[start].append(end)
                self._previous[end].append(start)

    def downstream(self, atoms: Iterable[Atom]) -> set[Atom]:
        """`atoms` and all that depends on them."""
        return _reach(atoms, self._next)

    def upstream(self, atoms: Iterable[Atom]) -> set[Atom]:
        """`atoms` and all that they depend on."""
        return _reach(atoms, self._previous)


def _reach(atoms: Iterable[Atom], neighbours: dict[Atom, list[Atom]]) -> set[Atom]:
    seen = set(atoms)
    stack = list(seen)
    while stack:
        for atom in neighbours.get(stack.pop(), ()):
            if atom not in seen:
                seen.add(atom)
                stack.append(atom)
    return seen

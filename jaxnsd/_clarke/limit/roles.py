"""Which values of a program need a tangent, and which need their plain value too.

A tangent costs about as much as its value, and only a choice ever reads one. So it is computed only
for an atom that lies both after a moved input and before a choice. In the gradient of a ReLU
network, that leaves out the last layer and the whole backward pass. Each such set is found by a
walk over the program's dependence graph, before anything is evaluated.
"""

from collections.abc import Iterable, Iterator, Sequence

from jaxnsd._clarke.core.autodiff import is_locally_constant
from jaxnsd._clarke.limit.choices import TIE_BREAKERS
from jaxnsd._operations import chain_ends
from jaxnsd._program import Atom, Edge, Flow, Op, Program, all_edges, is_inexact

# The markers whose results have no tangent.
_WITHOUT_TANGENT = {"by_value", "norm_ray", "ratio", "unknown_factor"}


def _tangent_edges(op: Op) -> Iterator[Edge]:
    """The pairs of an operand and a result to which its tangent passes."""
    if op.bodies or op.name in _WITHOUT_TANGENT or is_locally_constant(op):
        return
    if op.name in ("optimization_barrier", "sort"):
        pairs = zip(op.inputs, op.outputs, strict=True)
    elif op.name == "carried":
        pairs = zip(op.inputs[1:], op.outputs, strict=True)
    else:
        pairs = all_edges(op)
    yield from ((a, b) for a, b in pairs if is_inexact(a) and is_inexact(b))


def _true_tangent_edges(op: Op) -> Iterable[Edge]:
    """`by_value` hides a tangent from comparisons. The limit of a `ratio` needs it all the same."""
    return all_edges(op) if op.name == "by_value" else _tangent_edges(op)


def _value_edges(op: Op) -> Iterable[Edge]:
    if op.name == "optimization_barrier":
        return zip(op.inputs, op.outputs, strict=True)
    return all_edges(op)


def _locked_edges(op: Op) -> Iterable[Edge]:
    """A stopped value is held at what the plain program gives."""
    return () if op.name == "stop_gradient" else _value_edges(op)


def moving_atoms(program: Program, inputs: Iterable[Atom]) -> set[Atom]:
    """The atoms that can have a tangent along a direction for `inputs`."""
    return Flow(program, _tangent_edges).downstream(inputs)


class Roles:
    """What each atom needs when `program` is run along a direction for the inputs `moved`.

    The first `num_plain` outputs are wanted plain, and the others locked. The `tangent_outputs` are
    wanted with their tangents.

    Attributes:
        needed: The atoms on which a locked output depends.
        moving: The atoms that can have a tangent.
        choices: The operations that test a moving value, and whose outcome is needed.
        needs_tangent: The moving atoms that lead to a choice, or to one of `tangent_outputs`.
        unstable: The atoms that depend on a choice. Their locked and plain values may differ.
        needs_plain: The unstable atoms of which both values are needed. The plain one is for an
            output, an effect, a `stop_gradient` or a guard.
        holds: The `stop_gradient`s of unstable atoms.
        stored: The atoms that XLA should keep in memory.
    """

    def __init__(
        self,
        program: Program,
        moved: Iterable[Atom],
        *,
        num_plain: int = 0,
        tangent_outputs: Sequence[Atom] = (),
    ) -> None:
        ops = list(program.all_ops())
        tangents, locked = Flow(program, _tangent_edges), Flow(program, _locked_edges)
        effect_inputs = [x for op in ops if op.has_effects and not op.bodies for x in op.inputs]
        live = Flow(program, _value_edges).upstream([*program.outputs, *effect_inputs])
        stops = [op for op in ops if op.name == "stop_gradient" and op.outputs[0] in live]
        held = [*program.outputs[:num_plain], *effect_inputs, *(op.inputs[0] for op in stops)]
        self.needed = locked.upstream(program.outputs[num_plain:])

        self._program, self.stored = program, chain_ends(program)
        self.moving = tangents.downstream(moved := [*moved])
        self.choices = {op for op in ops if self._is_choice(op)}
        tested = [x for op in self.choices for x in op.inputs]
        self.needs_tangent = self.moving & tangents.upstream([*tested, *tangent_outputs])
        if ratios := [x for op in self.choices if op.name == "ratio" for x in op.inputs]:
            true = Flow(program, _true_tangent_edges)
            self.needs_tangent |= true.downstream(moved) & true.upstream(ratios)
        self.unstable = locked.downstream(x for op in self.choices for x in _chosen(op))
        self.holds = {op for op in stops if op.inputs[0] in self.unstable}
        held += [
            op.inputs[0] for op in self.choices if op.name in ("finite_branch", "restore_guard")
        ]
        self.needs_plain = self.unstable & locked.upstream(held)

    def _is_choice(self, op: Op) -> bool:
        choice = TIE_BREAKERS.get(op.name)
        if choice is None or not any(x in self.moving for x in choice.tested(op)):
            return False
        return any(x in self.needed for x in _chosen(op))

    def stretch_chains(self, factor: int) -> None:
        """Store fewer atoms, since XLA will have so many times fewer uses to repeat a chain for."""
        self.stored = chain_ends(self._program, factor)

    def chooses(self, op: Op) -> bool:
        """Whether `op` is a choice or contains one."""
        return any(inner in self.choices for inner in op.all_ops())


def _chosen(op: Op) -> Sequence[Atom]:
    """The outputs that depend on how a tie falls. Sorted values do not."""
    return op.outputs[1:] if op.name in ("sort", "top_k") else op.outputs

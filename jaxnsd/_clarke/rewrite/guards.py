"""The `where`s with which a user guards a singularity, as in `v / where(r == 0, 1, r)`.

At the guarded point the test ties. At `x + t d` it is false, so the locked program takes the
singular branch, but with the values at x: it divides by zero. Unless `quotients` finds the limit,
the guard is put back, in one of two places:

- A guard after the pole, as in `where(r == 0, 0, v / r)`, tests `finite_branch`.
- A guard before it, as in `v / where(r == 0, 1, r)`, is restored at the division by
  `restore_guard`.

The result is then the derivative of the plain branch, which need not be the limit. It may stand in
two cases. If the test is one-sided, as `x > 0` is, and the caller gave no direction, it is the
limit from the other side. And if `jax.grad` is finite there, it is what the user's guard asked for.
Otherwise `unknown_derivative` makes it NaN, so that a NaN of JAX's never becomes a wrong number.
"""

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxnsd._clarke.core.markers import finite_branch_p, restore_guard_p, unknown_derivative
from jaxnsd._clarke.limit.choices import TIE_BREAKERS
from jaxnsd._clarke.zeros.constancy import variation_edges
from jaxnsd._clarke.zeros.orders import exponent, literal
from jaxnsd._clarke.zeros.poles import POLES, find_poles
from jaxnsd._clarke.zeros.products import CONTRACTIONS
from jaxnsd._operations import ELEMENTWISE
from jaxnsd._program import COMPARISONS, MOVEMENT, Atom, Flow, Op, Program, Values

_DISCARDING = {"slice", "dynamic_slice", "gather", "split", "unstack"}
_KEEP_ZEROS = MOVEMENT - {"select_n"} | {"reduce_sum", "reduce_max", "add", "convert_element_type"}


class Guards:
    """Finds the guards of a program, and rewrites the operations that they concern.

    `activations` are the atoms inside the functions of `jax.nn`, whose branches are always finite.
    `norms` are the roots whose derivative in JAX is NaN at zero. With `either_side`, any direction
    would serve the caller as well as the one that is followed.
    """

    def __init__(
        self,
        program: Program,
        moving: set[Atom],
        activations: set[Atom],
        norms: Collection[Atom],
        either_side: bool,
    ) -> None:
        self._program, self._moving, self._activations = program, moving, activations
        self._norms, self._either_side = norms, either_side
        self._guarded = self._guarded_atoms()

    @property
    def discards(self) -> bool:
        """Whether a `where` or a slice may leave out values that are not finite."""
        return bool(self._discarded)

    def kept_whole(self) -> frozenset[Any]:
        """The tracebacks of the matrix products of whose results nothing is discarded.

        A product's derivative inherits its traceback. Should it not, it is only rewritten in vain.
        """
        if not self.discards:
            return frozenset()
        before = Flow(self._program).upstream(self._discarded)
        products = [op for op in self._program.all_ops() if op.name in CONTRACTIONS]
        exposed = {op.source.traceback for op in products if op.outputs[0] in before}
        return frozenset({op.source.traceback for op in products} - exposed - {None})

    @functools.cached_property
    def _discarded(self) -> list[Atom]:
        ops = (op for op in self._program.all_ops() if self._is_where(op) or self._drops_rows(op))
        return [x for op in ops for x in op.inputs]

    def _drops_rows(self, op: Op) -> bool:
        """`take_along_axis`, which picks the labels in a loss, keeps a part of every row."""
        if op.name == "gather" and op.params["dimension_numbers"].operand_batching_dims:
            return False
        return op.name in _DISCARDING and op.inputs[0] in self._moving

    def _is_where(self, op: Op) -> bool:
        if op.name != "select_n" or op.inputs[0].dtype != bool:
            return False
        return op.outputs[0] in self._moving and op.outputs[0] not in self._activations

    def is_guard(self, op: Op) -> bool:
        """Whether `op` is a user's `where` whose test can tie."""
        return self._is_where(op) and op.inputs[0] in self._chosen

    def protected(self) -> set[Atom]:
        """The atoms that follow a guard, or that lead elementwise into one."""
        cases: set[Atom] = set()
        for op in reversed([*self._program.all_ops()]):
            passes = op.name in ELEMENTWISE or op.name in ("broadcast_in_dim", "reshape")
            if self.is_guard(op) or (passes and op.outputs[0] in cases):
                cases.update(op.inputs)
        return cases | self._guarded

    def select(self, op: Op, args: Values) -> tuple[Any, Any]:
        """The `where`, and where it keeps its plain branch since the other one is singular."""
        [predicate] = finite_branch_p.bind(*args)
        [output] = op.bind(predicate, *args[1:])
        tests, is_kept = [*self._tests(op.inputs[0])], predicate != args[0]
        is_one_sided = self._either_side and tests and not any(map(self.is_thin, tests))
        if is_one_sided or self._singular.isdisjoint(op.inputs[1:]):
            return output, is_kept
        factor = np.nan if self._tests_own_norm(tests, op.inputs[1:]) else 0.0
        return output + unknown_derivative(op.bind(*args)[0], is_kept, factor), is_kept

    def restored(self, op: Op, args: Values) -> Values:
        """The operands of `op`, with the plain one in place of a locked one that is at its pole."""
        position, pole = POLES.get(op.name, (0, None))
        if pole is None or op.inputs[position] not in self._guarded:
            return args
        if op.inputs[position] not in self._moving or op.params.get("y", -1) >= 0:
            return args
        atom, x = op.inputs[position], args[position]
        undone, plain = restore_guard_p.bind(x, pole=pole)
        safe = lax.select(undone, plain, x)
        if self._tests_own_norm([*self._tests(atom)], [atom]):
            safe += unknown_derivative(x, undone)
        return [*args[:position], safe, *args[position + 1 :]]

    @functools.cached_property
    def _flow(self) -> Flow:
        return Flow(self._program, variation_edges)

    @functools.cached_property
    def _singular(self) -> set[Atom]:
        """The atoms that depend on an operation with a pole."""
        poles = find_poles(self._program, self._moving)
        return self._flow.downstream(x for op in poles for x in op.outputs)

    @functools.cached_property
    def _chosen(self) -> set[Atom]:
        """The atoms that depend on a choice."""
        ops = (op for op in self._program.all_ops() if op.name in TIE_BREAKERS)
        choices = [
            op for op in ops if any(x in self._moving for x in TIE_BREAKERS[op.name].tested(op))
        ]
        return Flow(self._program).downstream(x for op in choices for x in op.outputs)

    def _guarded_atoms(self) -> set[Atom]:
        """Atoms made elementwise from a test, as are `where(x == 0, 1, x)` and `x + (x == 0)`."""
        guarded: set[Atom] = set()
        for op in self._program.all_ops():
            if op.name in ELEMENTWISE or op.name in ("broadcast_in_dim", "reshape"):
                tests = (
                    op.name in ("select_n", "convert_element_type") and op.inputs[0].dtype == bool
                )
                if any(x in guarded for x in op.inputs) or (
                    tests
                    and op.inputs[0] in self._chosen
                    and op.outputs[0] not in self._activations
                ):
                    guarded.update(op.outputs)
        return guarded

    def _tests(self, atom: Atom) -> Iterator[Op]:
        """The comparisons from which a predicate, or a guarded atom, is made."""
        stack, seen = [atom], {atom}
        while stack:
            op = self._program.producer.get(stack.pop())
            if op and op.name in COMPARISONS:
                yield op
            elif op and not op.bodies:
                fresh = {x for x in op.inputs if x.dtype == bool or x in self._guarded} - seen
                stack += fresh
                seen |= fresh

    def is_thin(self, test: Op) -> bool:
        """Whether one outcome holds on no open set, as does `x == 0` or `norm(x) <= 0`."""
        return test.name in ("eq", "ne") or any(map(self._touches_zero, test.inputs))

    def _touches_zero(self, atom: Atom) -> bool:
        """Whether `atom` looks like a square or a norm, which reach zero without crossing it."""
        op = self._program.producer.get(atom)
        while op and (op.name in _KEEP_ZEROS or op.name in ("mul", "div")):
            moving = [x for x in op.inputs if x in self._moving]
            if op.name == "mul" and op.inputs[0] is op.inputs[1]:
                return True
            if not moving or any(literal(x) for x in op.inputs if op.name == "add"):
                return False
            op = self._program.producer.get(moving[0])
        if op is None:
            return False
        power = exponent(op)
        return op.name in ("abs", "call") or (power is not None and power % 2 != 1)

    def _tests_own_norm(self, tests: Sequence[Op], atoms: Sequence[Atom]) -> bool:
        """Whether `atoms` depend on a norm that one of `tests` compares with zero.

        At the tie JAX's derivative of that norm is NaN, and so is `jax.grad` of f. Ours is finite,
        so the NaN must be put back explicitly.
        """
        tested = [x for op in tests if 0 in map(literal, op.inputs) for x in op.inputs]
        if not tested or not self._norms:
            return False
        sources = self._flow.upstream(atoms)
        for x in tested:
            while (op := self._program.producer.get(x)) and op.name in MOVEMENT:
                x = op.inputs[0]
            roots = [r for r in self._norms if x is r or x is self._program.producer[r].inputs[0]]
            if not sources.isdisjoint(roots):
                return True
        return False

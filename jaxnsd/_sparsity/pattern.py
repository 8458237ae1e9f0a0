"""Which outputs of a program may depend on which elements of its first input.

The program is run on the host, with a set of variables in place of each number: a sum has the union
of its terms' sets. Integers that are known are computed as they are, so that an index picks out the
right set. A set that is too large only costs sweeps, but one too small would drop an entry. So an
operation without a rule makes every result depend on every operand.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsd._kinks import Known, is_elementwise, normalise
from jaxnsd._operations import FORMULAS, windows
from jaxnsd._program import (
    MOVEMENT,
    Atom,
    Interpreter,
    Op,
    Program,
    Values,
    closed_program,
    data_positions,
    is_inexact,
    places,
    scan_operands,
    scan_order,
    size,
    while_operands,
)
from jaxnsd._sparsity import rules, scans
from jaxnsd._sparsity.budget import spend
from jaxnsd._sparsity.sets import Hubs, Matrix, Sets, end_to_end, union

# A scan of no more steps is followed step by step.
_SHORT = 16

_SPARSE_PRODUCTS = ("bcoo_dot_general", "bcsr_dot_general")

_FORMS = {
    **{name: FORMULAS[name] for name in ("select_and_gather_add", "select_and_scatter_add")},
    **{
        f"reduce_window_{kind}": lambda op, x: windows(op, x, 1).sum(-1)
        for kind in ("sum", "max", "min")
    },
}


def pattern(program: Program, known: Sequence[np.ndarray | None]) -> Matrix:
    """The pattern of the Jacobian of a program's one output by its first input, a vector.

    `known` has an entry for each other input: its values if it holds integers or booleans, a mask
    of its non-zeros if it holds floats, or None if nothing is known. The pattern holds on every
    branch.
    """
    x, *others = program.inputs
    hubs = Hubs(1 + x.shape[0])
    width = hubs.width
    pairs = zip(others, known, strict=True)
    rest = [Sets.constant(np.ones(a.shape, bool), width) if v is None else v for a, v in pairs]
    interpreter = _SetInterpreter(width, hubs)
    [y] = interpreter.run(program, [Sets.variables(x.shape, 1, width), *rest])
    return hubs.expanded(interpreter.lift(y).matrix)[:, 1 : hubs.start]


def index_operands(op: Op) -> list[Atom]:
    """The operands that say where an operation reads or writes."""
    if op.name.startswith("scatter"):
        return [op.inputs[1]]
    if op.name in _SPARSE_PRODUCTS:
        return list(op.inputs[1:-1])
    if op.name in ("gather", "dynamic_slice", "dynamic_update_slice"):
        return [atom for i, atom in enumerate(op.inputs) if i not in data_positions(op)]
    return []


def _is_discrete(atom: Atom) -> bool:
    return isinstance(atom.dtype, np.dtype) and not is_inexact(atom)


class _SetInterpreter(Interpreter):
    """A value is `Sets`, or a plain array of known integers or booleans."""

    def __init__(self, width: int, hubs: Hubs | None = None) -> None:
        self._width, self._hubs = width, hubs

    def owns(self, value: Any) -> bool:
        return isinstance(value, Sets)

    def lift(self, value: Any) -> Sets:
        if isinstance(value, Sets):
            return value
        if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended):
            return Sets.constant(np.ones(value.shape, bool), self._width)
        return Sets.constant(np.asarray(np.asarray(value) != 0), self._width)

    def _stored(self, atoms: Sequence[Atom], values: Sequence[Any]) -> Values:
        """Known integers and booleans as arrays, and everything else as `Sets`.

        Floats are not computed, since a rounded result may be zero where the exact one is not.
        """
        pairs = zip(atoms, values, strict=True)
        return [
            np.asarray(x, a.dtype) if _is_discrete(a) and not self.owns(x) else self.lift(x)
            for a, x in pairs
        ]

    def run(self, program: Program, args: Sequence[Any]) -> Values:
        return self._stored(program.outputs, super().run(program, args))

    def intercepts(self, op: Op, args: Values) -> bool:
        return True

    def step(self, op: Op, args: Values) -> Values:
        spend(size(op.outputs) // 32)  # An empty set costs much less than an entry.
        args = self._stored(op.inputs, args)
        is_discrete = all(_is_discrete(var) for each in op.all_ops() for var in each.outputs)
        if (
            is_discrete
            and not op.has_effects
            and not any(map(self.owns, args))
            and op.name != "axis_index"
        ):
            with places.on_host():
                return op.bind(*args)
        results = super().step(op, args) if op.outputs else []
        return [self._hubs.abridged(x) if self._hubs and self.owns(x) else x for x in results]

    def apply(self, op: Op, args: Values) -> Values:
        results = self._by_rule(op, args)
        return results if isinstance(results, list) else [results]

    def _by_rule(self, op: Op, args: Values) -> Any:
        if op.name.startswith("scatter"):
            return rules.scatter(op, self.lift(args[0]), args[1], self.lift(args[2]))
        if op.name in MOVEMENT and not op.name.startswith("all_"):
            data = data_positions(op)
            args = [self.lift(x) if i in data else x for i, x in enumerate(args)]
            if not any(self.owns(x) for i, x in enumerate(args) if i not in data):
                return rules.move(op, *args)
            if op.name in ("gather", "dynamic_slice"):
                return rules.look_up(op, *args)
        if op.name in _SPARSE_PRODUCTS and not any(map(self.owns, args[1:-1])):
            return rules.sparse_product(op, self.lift(args[0]), args[1:-1], self.lift(args[-1]))
        if op.name in _FORMS:
            form = closed_program(functools.partial(_FORMS[op.name], op), op.inputs)
            return self.run(normalise(form), args)
        rule = (
            rules.elementwise if is_elementwise(op) else rules.RULES.get(op.name, rules.everything)
        )
        return rule(op, *map(self.lift, args or [0]))

    def call(self, op: Op, args: Values) -> Values:
        if is_elementwise(op):
            return [rules.elementwise(op, *map(self.lift, args))]
        if isinstance(op, Known) and op.axes and len(args) == 1:
            return rules.along(op.axes, op, self.lift(args[0]))
        return super().call(op, args)

    def cond(self, op: Op, args: Values) -> Values:
        index = self.lift(args[0])
        cases = zip(op.outputs, *(self.run(body, args[1:]) for body in op.bodies), strict=True)
        return [union([index, *map(self.lift, parts)], out.shape) for out, *parts in cases]

    def scan(self, op: Op, args: Values) -> Values:
        consts, carry, xs = scan_operands(op, args)
        if not any(map(index_operands, op.bodies[0].all_ops())):
            carry, xs = list(map(self.lift, carry)), list(map(self.lift, xs))
        is_short = op.params["length"] <= max(_SHORT, size(carry))
        if is_short or not (carry or xs) or not all(map(self.owns, [*carry, *xs])):
            return self._stepwise(op, consts, carry, xs)

        def run(width: int, operands: Values) -> list[Sets]:
            inner = _SetInterpreter(width)
            return list(map(inner.lift, inner.run(op.bodies[0], operands)))

        return scans.at_once(op, consts, carry, xs, run)

    def _stepwise(self, op: Op, consts: Values, carry: Values, xs: Values) -> Values:
        """A scan, one step at a time. With no inputs or outputs it ends once the carry repeats."""
        m, steps, order = len(carry), [], scan_order(op)
        rows = [x.labels if self.owns(x) else x for x in xs]
        for t in range(op.params["length"])[order]:
            now = [
                x.take(r[t, ...]) if self.owns(x) else r[t] for x, r in zip(xs, rows, strict=True)
            ]
            results = self.run(op.bodies[0], [*consts, *carry, *now])
            if not xs and len(results) == m and all(map(_is_same, carry, results)):
                break
            carry = results[:m]
            steps.append(results[m:])
        stacks = ((out, [ys[i] for ys in steps[order]]) for i, out in enumerate(op.outputs[m:]))
        return [*carry, *(self._stacked(*pair) for pair in stacks)]

    def _stacked(self, out: Atom, parts: Values) -> Any:
        if any(map(self.owns, parts)):
            return end_to_end(list(map(self.lift, parts))).reshape(out.shape)
        return np.reshape(parts, out.shape)

    def while_loop(self, op: Op, args: Values) -> Values:
        test_consts, consts, init = while_operands(op, args)
        old, state = [], list(map(self.lift, init))
        # The union over any number of steps. Sets only grow, so this ends.
        while not old or not all(map(_is_same, old, state)):
            results = self.run(op.bodies[1], [*consts, *state])
            old, state = state, [x | self.lift(y) for x, y in zip(state, results, strict=True)]
        test = self.lift(self.run(op.bodies[0], [*test_consts, *state])[0])
        lanes = lambda x: test.reshape(test.shape + (1,) * (len(x.shape) - len(test.shape)))
        return [union([x, lanes(x)], x.shape) for x in state]

    def shard_map(self, op: Op, args: Values) -> Values:
        return rules.everything(op, *map(self.lift, args or [0]))


def _is_same(x: Any, y: Any) -> bool:
    if isinstance(x, Sets) and isinstance(y, Sets):
        return not (x.matrix != y.matrix).nnz
    return not isinstance(x, Sets) and not isinstance(y, Sets) and np.array_equal(x, y)

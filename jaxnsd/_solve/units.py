"""An equation in other units, and the units that suit it.

Each unknown is divided by its unit, and so is each *side* of the equation. An equation has one
side, unless it is a minimum or a maximum: `min(a / r, b / s)` has the roots of `min(a, b)` for all
positive r and s. That matters in a complementarity problem, where x and F need not be comparable.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsd._abs_normal import join, to_matrix
from jaxnsd._program import (
    REARRANGEMENTS,
    Atom,
    Flow,
    Op,
    Program,
    Values,
    Var,
    closed_program,
    is_float,
    size,
    unpacked,
)
from jaxnsd._solve.linear import Scales, of_matrix, probed

_EXTREMA = {"min", "max", "clamp"}
# The signs of their results follow from those of their operands.
_KEEP_SIGNS = _EXTREMA | REARRANGEMENTS | {"neg", "convert_element_type", "call"}
_SHIFTS = {"add", "sub", "neg", "mul", "div", "convert_element_type"}
_COMPARABLE = 1e3  # Units within this factor of one another do no harm.


class Sides:
    """The sides of `program(*params, x) = 0`.

    Attributes:
        scaled: The program from `(*params, *units, x / units.columns)` to the residual.
        ones: The units that change nothing. `rows` has those of the sides, end to end.
    """

    def __init__(self, program: Program) -> None:
        *params, x = program.inputs
        self._sides = _sides(program)
        self._values = program.slice(program.inputs, self._sides)
        self._combined = program.slice(self._sides, program.outputs)
        self.ones = Scales(*(jnp.ones(n, x.dtype) for n in (size(self._sides), size([x]))))
        rows = Var(x.aval.update(shape=self.ones.rows.shape))
        self.scaled = closed_program(self._scaled, [*params, rows, x, x])

    def _scaled(self, *args: Array) -> Values:
        *params, rows, columns, u = args
        pairs = zip(self._values(*params, columns * u), unpacked(rows, self._sides), strict=True)
        return self._combined(*(side / unit.astype(jnp.result_type(side)) for side, unit in pairs))

    def units(self, params: Values, x: Array, is_small: bool) -> Scales:
        """Powers of two in which the sides at `x`, with their derivatives, are balanced.

        Any piece will do for that, so JAX's own derivative is used.
        """
        program = self._values.inline(keep=lambda call: call.params["kind"] == "custom_jvp")
        values, product = jax.linearize(lambda x: join(program(*params, x), x.dtype), x)
        beside = jnp.where(jnp.isfinite(values), values, 0)
        if is_small:
            found = of_matrix(to_matrix(product, x.size, x.dtype), beside, self._has_say())
        else:
            is_transposable = all(op.name != "while" for op in program.all_ops())
            found = probed(product, x, is_transposable, beside, self._has_say())
        return Scales(*(2.0 ** jnp.round(jnp.log2(unit)) for unit in found))

    def _has_say(self) -> np.ndarray:
        """Which sides shape the unknowns' units. A bound does not: it fits any."""
        program = self._values.inline()
        flow = Flow(program)
        moving = flow.downstream(program.inputs[-1:])
        # An operation mixes the unknowns if it takes more of them than a copy or a shift does.
        most = lambda op: len(op.inputs) if op.name in REARRANGEMENTS else op.name in _SHIFTS
        mixing = [op for op in program.ops if len(moving.intersection(op.inputs)) > most(op)]
        mixed = flow.downstream(var for op in mixing for var in op.outputs)
        has_say = [side in mixed for side in program.outputs]
        return np.repeat(np.array(has_say, bool), [size([side]) for side in self._sides])


def are_uneven(units: Scales) -> Array:
    """Whether these units could help. They cannot if they are not finite."""
    spread = jnp.maximum(*(unit.max(initial=0) / unit.min(initial=np.inf) for unit in units))
    return (spread > _COMPARABLE) & (spread < jnp.inf)


def _sides(program: Program) -> list[Atom]:
    """The operands of the last operations, which keep signs, as far back as there are extrema.

    What is also used elsewhere is not taken apart, since there it must keep its value.
    """
    chooses: set[Atom] = set()
    for op in filter(_keeps_signs, program.ops):
        if any(each.name in _EXTREMA for each in op.all_ops()) or chooses.intersection(op.inputs):
            chooses.update(op.outputs)
    sides, elsewhere = dict.fromkeys(program.outputs), set[Atom]()
    for op in reversed(program.ops):
        if all(var in sides and var in chooses and var not in elsewhere for var in op.outputs):
            sides = {a: None for a in (*sides, *op.inputs) if a not in op.outputs}
        else:
            elsewhere.update(op.inputs)
    return [side for side in sides if isinstance(side, Var)]


def _keeps_signs(op: Op) -> bool:
    ops = list(op.all_ops())
    return all(each.name in _KEEP_SIGNS and all(map(is_float, each.inputs)) for each in ops)

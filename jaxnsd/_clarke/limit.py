"""The limit of a derivative program at x + t d, as t falls to zero."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxnsd._clarke.calls import see_through
from jaxnsd._clarke.direction import Direction
from jaxnsd._clarke.dual import count_levels, plain_of, value_of
from jaxnsd._clarke.follow import Follower
from jaxnsd._clarke.roles import Roles
from jaxnsd._clarke.staged import early_ops, staged
from jaxnsd._program import Flow, Program, Values, trace


@dataclasses.dataclass(frozen=True)
class Layout:
    """The positions of the inputs that the direction moves, and of the cotangents.

    The first `num_plain` outputs are those of the plain program, and follow no direction.
    """

    moved: tuple[int, ...]
    cotangents: tuple[int, ...]
    num_plain: int

    def shifted(self, count: int) -> "Layout":
        """The layout with `count` more inputs in front."""
        shift = lambda positions: tuple(i + count for i in positions)
        return Layout(shift(self.moved), shift(self.cotangents), self.num_plain)


def limit(program: Program, layout: Layout, args: Sequence[Any], direction: Direction) -> Values:
    """The outputs of `program` in the limit. Their derivatives are limits too."""
    if any(x.is_ref for op in program.all_ops() for x in op.inputs):
        return _evaluate(program, layout, [*args], direction)  # A custom rule cannot hold a Ref.

    @jax.custom_jvp
    def function(args: Values, direction: Direction) -> Values:
        return _evaluate(program, layout, args, direction)

    function.defjvp(functools.partial(_derivative, program, layout), symbolic_zeros=True)
    return function(list(args), direction)


def _derivative(
    program: Program, layout: Layout, primals: Any, changes: Any
) -> tuple[Values, Values]:
    """Every choice in a linearization is made while computing its residuals: take their limit."""
    args, direction = primals
    steps = {i: dx for i, dx in enumerate(changes[0]) if not isinstance(dx, SymbolicZero)}

    def linearized(args: Values) -> tuple[Values, Any]:
        function = lambda moved: program(*(moved.get(i, x) for i, x in enumerate(args)))
        return jax.linearize(function, {i: args[i] for i in steps})

    residuals, consts, unflatten = trace(linearized, args)
    found = limit(residuals, layout.shifted(len(consts)), [*consts, *args], direction)
    outputs, linear = unflatten(found)
    return outputs, linear(steps)


def _evaluate(program: Program, layout: Layout, args: Values, direction: Direction) -> Values:
    program = see_through(program)
    plain = program.outputs[: layout.num_plain]
    roles = Roles(program, [program.inputs[i] for i in layout.moved], num_plain=layout.num_plain)
    if not roles.choices:
        return program(*args)

    def with_slopes() -> Values:
        duals = dict(
            zip(layout.moved, direction.attach([args[i] for i in layout.moved]), strict=True)
        )
        return [duals.get(i, x) for i, x in enumerate(args)]

    early = early_ops(program, roles, plain)
    backward = Flow(program).downstream(program.inputs[i] for i in layout.cotangents)
    late_choices = any(x in backward for op in early for x in op.inputs)
    if not late_choices and not any(op.has_effects for op in program.ops):
        return staged(program, roles, early, layout.num_plain, args, with_slopes)
    # A tie test would come too late to save work, or effects would happen twice.
    duals = with_slopes()
    outputs = Follower(roles, count_levels(duals)).run(program, duals)
    return [*map(plain_of, outputs[: len(plain)]), *map(value_of, outputs[len(plain) :])]

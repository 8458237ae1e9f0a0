"""Subgradients of a traced program, in reverse and in forward mode."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxnsd._clarke.calls import has_foreign_rule
from jaxnsd._clarke.direction import Direction
from jaxnsd._clarke.dual import all_finite
from jaxnsd._clarke.explicit import Explicit
from jaxnsd._clarke.limit import Layout, limit
from jaxnsd._clarke.slopes import stands_on_rule
from jaxnsd._clarke.untaken import Untaken
from jaxnsd._program import Constant, Op, Program, Values, Var, compiled, is_inexact, trace


@dataclasses.dataclass(frozen=True)
class Derivative:
    """Which derivative to take: of the outputs at `outputs`, by the inputs at `moved`.

    With `values`, the program's plain outputs come first in the result.
    """

    moved: tuple[int, ...]
    outputs: tuple[int, ...]
    reverse: bool = True
    values: bool = False

    def __call__(
        self,
        program: Program,
        args: Values,
        linear: Values,
        direction: Direction,
        lift_literals: bool = False,
    ) -> Values:
        """Apply it to `linear`: the cotangents in reverse mode, or else the tangents.

        `lift_literals` passes Python floats at run time, so that a new value compiles nothing.
        """
        if not lift_literals and not any(map(_hides_python, program.all_ops())):
            return compiled(_differentiate_and_evaluate, program, self)(args, linear, direction)
        derived, consts, discards = self._differentiate(program, args, linear)
        if lift_literals:
            derived, literals = _lift_literals(derived)
            consts = [*literals, *consts]
        shape = (self, len(consts), len(args), discards)
        return compiled(_evaluate, derived, *shape)([*consts, *args, *linear], direction)

    def _differentiate(
        self, program: Program, args: Values, linear: Values
    ) -> tuple[Program, Values, bool]:
        explicit = Explicit(program, self.moved)
        discards = self.reverse and explicit.discards

        def derivative(args: Values, linear: Values) -> Values:
            function = _partial(explicit, args, self.moved, self.outputs)
            point = [args[i] for i in self.moved]
            if self.reverse:
                outputs, pullback, values = jax.vjp(function, point, has_aux=True)
                flags = [all_finite(lax.stop_gradient(outputs))] if discards else []
                result = [*pullback(linear)[0], *flags]
            else:
                _, result, values = jax.jvp(function, (point,), (linear,), has_aux=True)
            return [*(values if self.values else ()), *result]

        derived, consts, _ = trace(derivative, args, linear)
        return derived, consts, discards


def _partial(
    function: Callable[..., Values], args: Values, moved: Sequence[int], chosen: Sequence[int]
) -> Callable[[Values], tuple[Values, Values]]:
    def partial(point: Values) -> tuple[Values, Values]:
        new = dict(zip(moved, point, strict=True))
        outputs = [*map(jnp.asarray, function(*(new.get(i, x) for i, x in enumerate(args))))]
        return [outputs[i] for i in chosen], outputs

    return partial


def _hides_python(op: Op) -> bool:
    """Whether differentiating `op` runs Python that the program does not show, and may change."""
    if op.name == "call":
        return has_foreign_rule(op) or op.params["kind"] in ("checkpoint", "composite")
    return stands_on_rule(op) and not op.name.startswith("scatter")


def _differentiate_and_evaluate(
    program: Program, derivative: Derivative, args: Values, linear: Values, direction: Direction
) -> Values:
    derived, consts, discards = derivative._differentiate(program, args, linear)
    inputs = [*consts, *args, *linear]
    return _evaluate(derived, derivative, len(consts), len(args), discards, inputs, direction)


def _evaluate(
    derived: Program,
    derivative: Derivative,
    num_consts: int,
    num_args: int,
    discards: bool,
    inputs: Values,
    direction: Direction,
) -> Values:
    linear = tuple(range(num_consts + num_args, len(inputs)))
    moved = tuple(num_consts + i for i in derivative.moved)
    guarded, consts, _ = trace(Untaken(derived, linear, moved, discards), *inputs)
    num_results = len(derivative.moved if derivative.reverse else derivative.outputs)
    layout = Layout(moved, linear if derivative.reverse else (), len(guarded.outputs) - num_results)
    return limit(guarded, layout.shifted(len(consts)), [*consts, *inputs], direction)


def _lift_literals(program: Program) -> tuple[Program, Values]:
    """`program` with its outermost floating scalars as leading inputs, and their values."""
    program = program.inline(lambda op: op.params["kind"] != "jit")
    atoms = dict.fromkeys([*(x for op in program.ops for x in op.inputs), *program.outputs])
    literals = [x for x in atoms if isinstance(x, Constant) and not x.shape and is_inexact(x)]
    lifted: dict[Any, Any] = {x: Var(x.aval) for x in literals}
    rename = lambda atoms: tuple(lifted.get(x, x) for x in atoms)
    ops = tuple(dataclasses.replace(op, inputs=rename(op.inputs)) for op in program.ops)
    inputs = (*lifted.values(), *program.inputs)
    return Program(inputs, ops, rename(program.outputs)), [x.value for x in literals]

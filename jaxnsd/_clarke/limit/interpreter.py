"""The interpreter of the locked program, whose numbers are `Perturbed` values.

A choice gives its locked outcome, and any other operation its value on the locked operands. The
tangents of a smooth operation come from its derivative. Those of a kink are the tangents of the
piece that the direction leads into: `max(u, v)' = max(u', v')` where `u == v`.

The plain values are carried as well where something reads them. A `stop_gradient` is held at its
plain value, and a side effect happens once, on plain values.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxnsd._clarke.core.calls import is_hypot, is_implicit, is_smooth
from jaxnsd._clarke.core.perturbed import (
    Perturbed,
    as_perturbed,
    count_levels,
    plain_of,
    settled,
    tangents_of,
    value_of,
)
from jaxnsd._clarke.core.selections import AS_SELECTION
from jaxnsd._clarke.limit.choices import TIE_BREAKERS
from jaxnsd._clarke.limit.inlining import inline_calls
from jaxnsd._clarke.limit.roles import Roles
from jaxnsd._clarke.limit.rules import rule_tangents, weighted_log_tangents
from jaxnsd._clarke.limit.tangents import (
    Tangents,
    by_output,
    is_known_by_rule,
    no_tangent,
    operand_tangents,
    smooth_tangents,
)
from jaxnsd._floats import kept_in_memory
from jaxnsd._program import (
    Op,
    Program,
    Tallying,
    Values,
    calls_jax,
    is_float,
    is_inexact,
    manual_axes,
    steering,
    trace,
    unsupported,
    vary,
)

# The most times that the tangent of an implicit function is corrected.
_MOST_CORRECTIONS = 32


class _Guess(NamedTuple):
    """The tangents to assume for the call `op` where its own rule makes that call again."""

    op: Op
    tangents: Tangents


class LimitInterpreter(Tallying):
    """Evaluates the locked program, with the tangents and plain values that `roles` asks for.

    `levels` is the number of directions. `in_rule` says that the program is itself a derivative
    rule or the selection form of a kink. The rules that it calls are then evaluated plainly, since
    a rule often calls its own function, and the recursion must end.
    """

    transform = "clarke_grad"

    def __init__(
        self, roles: Roles, levels: int, counters: Iterable[Hashable] = (), in_rule: bool = False
    ) -> None:
        super().__init__(counters)
        self.roles, self.levels = roles, levels
        self._in_rule = in_rule
        self._repeating = False
        self._guess: _Guess | None = None

    def owns(self, value: Any) -> bool:
        return isinstance(value, Perturbed)

    def lift(self, value: Any) -> Perturbed:
        x, plain = jnp.asarray(value_of(value)), jnp.asarray(plain_of(value))
        return Perturbed(x, tangents_of(value, self.levels) if is_inexact(x) else (), plain)

    def intercepts(self, op: Op, args: Values) -> bool:
        return super().intercepts(op, args) or op.has_effects

    def apply(self, op: Op, args: Values) -> Values:
        if op.has_effects:
            return self._effect(op, args)
        if op.name == "stop_gradient":
            return op.bind(plain_of(args[0]))
        if op.name == "optimization_barrier":
            return self._barrier(op, args)
        outputs = [*map(as_perturbed, self._locked(op, args))]
        if any(var in self.roles.needs_plain for var in op.outputs):
            outputs = _with_plain(outputs, op.bind(*map(plain_of, args)))
        return [self._trim(var, x) for var, x in zip(op.outputs, outputs, strict=True)]

    def _locked(self, op: Op, args: Values) -> Values:
        """The locked outputs of `op`, with their tangents if any are needed."""
        needs_tangent = count_levels(args) and any(
            var in self.roles.needs_tangent for var in op.outputs
        )
        if op in self.roles.choices or (
            needs_tangent and op.name in ("sort", "top_k", "approx_top_k")
        ):
            outputs = TIE_BREAKERS[op.name].follow(op, *args)
        else:
            outputs = op.bind(*map(value_of, args))
        if not needs_tangent or any(isinstance(x, Perturbed) for x in outputs):
            return outputs
        return [Perturbed(*pair) for pair in zip(outputs, self._tangents(op, args), strict=True)]

    def _tangents(self, op: Op, args: Values) -> Tangents:
        if op.name in ("max", "min"):
            return [_winner_tangents(op, *args)]
        if op.name in AS_SELECTION and is_float(op.inputs[0]):
            [output] = _follow(
                lambda *xs: [AS_SELECTION[op.name](op, *xs)], args, with_tangents=True
            )
            return [tangents_of(output, self.levels)]
        if not is_known_by_rule(op):
            return smooth_tangents(op, args)
        if self._guess and _same_callee(op, self._guess.op):
            return self._guess.tangents
        derivative = lambda dxs, *xs: rule_tangents(op, xs, dxs)
        by_level = operand_tangents(args)
        if calls_jax(op, "weighted logarithm") and is_smooth(op):
            derivative = functools.partial(weighted_log_tangents, op)
        if self._in_rule or is_smooth(op) or is_hypot(op):
            return by_output(op, [derivative(s, *map(value_of, args)) for s in by_level])
        # The rule may compare, so it follows the direction too.
        program, args, roles = small_program(
            lambda *xs: [derivative(dxs, *xs) for dxs in by_level], args, with_tangents=False
        )

        def by_rule(guess: Tangents | None) -> Tangents:
            interpreter = LimitInterpreter(roles, self.levels, in_rule=True)
            interpreter._guess = _Guess(op, guess) if guess else None
            flat, count = [*map(value_of, interpreter.run(program, args))], len(op.outputs)
            return by_output(op, [flat[i : i + count] for i in range(0, len(flat), count)])

        tangents = by_rule(None)
        return _fixed_point(by_rule, tangents) if is_implicit(op) and roles.choices else tangents

    def _trim(self, var: Any, x: Perturbed) -> Any:
        """`x`, with only what later operations need of it."""
        if var in self.roles.stored:
            tangents = tangents_of(x, len(x.tangents))
            x = Perturbed(kept_in_memory(x.value), tuple(map(kept_in_memory, tangents)), x.plain)
        tangents = x.tangents if var in self.roles.needs_tangent else ()
        plain = x.plain if var in self.roles.needs_plain else None
        return Perturbed(x.value, tangents, plain) if tangents or plain is not None else x.value

    def _barrier(self, op: Op, args: Values) -> Values:
        """A checkpoint's barrier, for the tangents too, or XLA would keep the forward pass's."""
        dense = lambda x: dataclasses.replace(x, tangents=tangents_of(x, self.levels))
        return lax.optimization_barrier([dense(x) if as_perturbed(x).tangents else x for x in args])

    def _effect(self, op: Op, args: Values) -> Values:
        """Effects happen once, on the plain program's values."""
        if any(var in self.roles.needs_tangent for var in op.outputs):
            raise no_tangent(op)
        if any(x in self.roles.needed and x in self.roles.unstable for x in op.outputs):
            advice = "The gradient would pass through a side effect. Use a pure function there."
            raise unsupported(self.transform, op, advice, case="after a kink")
        if self._repeating and op.outputs:
            advice = "Move it out of the control flow, or make the predicate a `stop_gradient`."
            raise unsupported(self.transform, op, advice, case="under a predicate that can tie")
        return [] if self._repeating else op.bind(*map(plain_of, args))

    def cond(self, op: Op, args: Values) -> Values:
        return self._steered(super().cond, op, args, [value_of(args[0]), *args[1:]])

    def while_loop(self, op: Op, args: Values) -> Values:
        return self._steered(super().while_loop, op, args, args)

    def go_on(self, op: Op, predicate: Any) -> Any:
        return value_of(predicate)

    def _steered(self, run: Callable[..., Values], op: Op, args: Values, locked: Values) -> Values:
        """A `cond` or a `while`. The plain program may take another path, and needs its own run."""
        wanted = op.has_effects or any(var in self.roles.needs_plain for var in op.outputs)
        if not wanted or self._repeating or steering(op)[0] not in self.roles.unstable:
            return run(op, locked)
        plain = op.bind(*map(plain_of, args))
        self._repeating = True
        outputs = run(op, locked)
        self._repeating = False
        return _with_plain(outputs, plain)


def _same_callee(op: Op, other: Op) -> bool:
    same_types = [x.aval.strip_weak_type() for x in op.outputs] == [
        x.aval.strip_weak_type() for x in other.outputs
    ]
    return op.name == "call" and op.params["function"] == other.params["function"] and same_types


def _fixed_point(by_rule: Callable[[Tangents], Tangents], tangents: Tangents) -> Tangents:
    """The tangent of a root y(x) of `F(x, y) = 0`, where F has a kink.

    It solves the piecewise-linear equation `F'(x, y; d, y') = 0`. A guess for y' settles the ties
    in F, and the implicit rule then solves the linear equation of that piece. Taking the two in
    turn is Newton's method, which stops when y' no longer changes.
    """

    def correct(state: tuple[Any, Tangents, Any]) -> tuple[Any, Tangents, Any]:
        count, old, _ = state
        new = by_rule(old)
        moved = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.any(abs(a - b) > 0), old, new))
        return count + 1, new, jnp.any(jnp.stack(moved))

    go_on = lambda state: state[2] & (state[0] < _MOST_CORRECTIONS)
    return lax.while_loop(go_on, correct, (0, tangents, vary(jnp.array(True), manual_axes())))[1]


def _with_plain(outputs: Values, plain: Values) -> Values:
    return [
        dataclasses.replace(as_perturbed(x), plain=p) for x, p in zip(outputs, plain, strict=True)
    ]


def _winner_tangents(op: Op, x: Any, y: Any) -> tuple[Any, ...]:
    """The tangents of `max` or `min`: those of the operand that wins for small t."""
    a, b = (x, y) if op.name == "max" else (y, x)
    first = settled(jnp.greater, a, b, value_of(a) == value_of(b), value_of(a) > value_of(b))
    levels = count_levels([x, y])
    return tuple(
        map(functools.partial(jnp.where, first), tangents_of(x, levels), tangents_of(y, levels))
    )


def small_program(
    function: Callable[..., Sequence[Any]], args: Values, with_tangents: bool
) -> tuple[Program, Values, Roles]:
    """`function` as a program to run within a larger one, with its arguments and roles."""
    program, consts, _ = trace(function, *map(value_of, args))
    program = inline_calls(program, program.inputs[: len(consts)])  # A rule closes over tangents.
    args = [*consts, *(dataclasses.replace(as_perturbed(x), plain=None) for x in args)]
    moved = [var for var, x in zip(program.inputs, args, strict=True) if as_perturbed(x).tangents]
    return program, args, Roles(program, moved, tangent_outputs=program.outputs * with_tangents)


def _follow(function: Callable[..., Sequence[Any]], args: Values, with_tangents: bool) -> Values:
    program, args, roles = small_program(function, args, with_tangents)
    return LimitInterpreter(roles, count_levels(args), in_rule=True).run(program, args)

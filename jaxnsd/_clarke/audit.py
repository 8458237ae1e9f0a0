"""Following the direction through f while noting all that bears on the guarantee."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxnsd._clarke import findings
from jaxnsd._clarke.calls import is_hypot, is_smooth
from jaxnsd._clarke.choices import CHOICES
from jaxnsd._clarke.doubt import Doubt, doubt_of, inherited, new_doubt, overall, selected, union
from jaxnsd._clarke.dual import Dual, as_dual, slopes_of, value_of
from jaxnsd._clarke.follow import Follower, small_program
from jaxnsd._clarke.roles import Roles
from jaxnsd._clarke.rules import rule_tangents
from jaxnsd._clarke.slopes import stands_on_rule, steps_of
from jaxnsd._clarke.surrogates import SURROGATES
from jaxnsd._program import Op, Program, Values, is_float, steering


class Site(NamedTuple):
    """A counter: how often an `event` happened at a source line.

    | event | meaning |
    | --- | --- |
    | tie | any tie |
    | jump | a tie at an operation that can jump |
    | flat | the same, where the direction does not move the test |
    | chance | a tie that the random direction left tied by chance |
    | loop | a tie in the test of a `while` |
    | singular | a point where an operation is not analytic |
    """

    line: str
    event: str


def _events(op: Op, roles: Roles) -> Iterator[str]:
    if not any(x in roles.needed for x in op.outputs):
        return
    if op.name == "while" and steering(op)[0] in roles.unstable:
        yield "loop"
    if op.bodies or not any(x in roles.moving for x in op.inputs):
        return
    if _is_kink(op) or op in roles.choices or op.name in findings.RANKINGS:
        yield from ("tie", "chance")
    if op in roles.choices:
        yield from ("jump", "flat")
    if findings.can_be_singular(op):
        yield "singular"


def _is_kink(op: Op) -> bool:
    return op.name in SURROGATES and is_float(op.inputs[0])


class Audit(Follower):
    """A `Follower` whose last direction is a probe, and whose values carry their `Doubt`.

    If `continuous`, the program is the surrogate of a kink, whose ties are known not to jump.
    """

    transform = "clarke_report"

    def __init__(
        self, program: Program, roles: Roles, levels: int, continuous: bool = False
    ) -> None:
        self._program, self._continuous = program, continuous
        self._events = {op: events for op in program.all_ops() if (events := [*_events(op, roles)])}
        self._lines = {op: "" if continuous else str(op.source) for op in self._events}
        self._tests = {op.bodies[0]: op for op in self._events if op.name == "while"}
        self._ranked: dict[Op, Dual] = {}
        sites = {
            Site(self._lines[op], e): None for op, events in self._events.items() for e in events
        }
        self.sites = tuple(sites)
        # With more than 32 lines some share a bit, which can only blame a line too many.
        lines = dict.fromkeys(self._lines.values())
        self.bits = {line: np.uint32(1 << i % 32) for i, line in enumerate(lines)}
        super().__init__(roles, levels, self.sites, in_rule=continuous)

    def total(self, event: str) -> Any:
        return sum(n for site, n in self.tally.items() if site.event == event)

    def _note(self, op: Op, event: str, where: Any) -> Any:
        """Count the event, and return the line's bit where it happened."""
        self.count(Site(self._lines[op], event), where)
        return jnp.where(where > 0, self.bits[self._lines[op]], np.uint32(0))

    def lift(self, value: Any) -> Dual:
        return dataclasses.replace(super().lift(value), doubt=doubt_of(value))

    def intercepts(self, op: Op, args: Values) -> bool:
        return op in self._events or super().intercepts(op, args)

    def run(self, program: Program, args: Any) -> Values:
        outputs = super().run(program, args)
        if program in self._tests:
            doubt = doubt_of(outputs[0])
            self._note(self._tests[program], "loop", (doubt.jumps | doubt.singular) != 0)
        return outputs

    def apply(self, op: Op, args: Values) -> Values:
        outputs = super().apply(op, args)
        if op.name in ("stop_gradient", "optimization_barrier") or op.has_effects:
            return outputs
        events = self._events.get(op, ())
        if events and _is_kink(op):
            return _with_doubts(outputs, [self._kink(op, args)])
        doubts = inherited(op, self._looked_up(op, args, outputs), outputs)
        if "tie" in events and op.name not in ("viable", "rescue"):
            doubts = _merged(doubts, self._choice(op, args, outputs))
        if "singular" in events:
            where = findings.singular_points(op, args, outputs) | self._hidden_ties(op, args)
            bits = self._note(op, "singular", where)
            fits = lambda y: bits if jnp.shape(value_of(y)) == bits.shape else bits.max(initial=0)
            doubts = _merged(doubts, [new_doubt(value_of(y), singular=fits(y)) for y in outputs])
        return _with_doubts(outputs, doubts)

    def _inner(
        self, function: Callable[..., Any], args: Values, slopes: bool
    ) -> tuple["Audit", Values]:
        program, args, roles = small_program(function, args, slopes)
        audit = Audit(program, roles, self.levels, continuous=True)
        return audit, audit.run(program, args)

    def _kink(self, op: Op, args: Values) -> Doubt | None:
        audit, [output] = self._inner(lambda *xs: [SURROGATES[op.name](op, *xs)], args, True)
        for event in ("tie", "chance"):
            self._note(op, event, audit.total(event))
        return as_dual(output).doubt

    def _hidden_ties(self, op: Op, args: Values) -> Any:
        """Whether a tie lies in the rule of an operation that we cannot see through."""
        if (
            self._continuous
            or not stands_on_rule(op)
            or is_smooth(op)
            or is_hypot(op)
            or not steps_of(args)
        ):
            return False
        step = steps_of(args)[0]
        return self._inner(lambda *xs: rule_tangents(op, xs, step), args, False)[0].total("tie") > 0

    def _choice(self, op: Op, args: Values, outputs: Values) -> list[Doubt | None]:
        ties = CHOICES[op.name].ties(op, *map(value_of, args))
        self._note(op, "tie", ties)
        if op.name == "heading":
            return [None] * len(outputs)
        pair = findings.tied_pair(op, args)
        gaps, chance = findings.slope_gaps(*pair, self.levels)
        is_ranking = op.name in findings.RANKINGS
        self._note(op, "chance", chance & (jnp.any(ties) if is_ranking else ties))
        if self._continuous or op not in self.roles.choices:
            return [None] * len(outputs)
        bits = self._note(op, "jump", ties)
        if not is_ranking:
            self._note(op, "flat", ties & (gaps[-1] == 0) & (gaps[-2] == 0) & (op.name != "rem"))
            return [new_doubt(value_of(outputs[0]), bits, normal=gaps[-2:])]
        self._ranked[op] = pair[0]
        bits = bits if op.name in ("argmax", "argmin") else bits.max(initial=0)
        unstable = [
            x in self.roles.unstable and (len(outputs) == 1 or i > 0)
            for i, x in enumerate(op.outputs)
        ]
        return [
            new_doubt(value_of(y), bits) if flag else None
            for flag, y in zip(unstable, outputs, strict=True)
        ]

    def _looked_up(self, op: Op, args: Values, outputs: Values) -> Values:
        """`x[argmax(x)]` is continuous though its index jumps: the operands, less that doubt."""
        is_lookup = op.name in ("gather", "dynamic_slice")
        ranking = findings.ranking_behind(self._program, op) if is_lookup else None
        if ranking not in self._ranked or ranking is None:
            return args
        expected, [found] = self._ranked[ranking], outputs
        if jnp.size(value_of(found)) != jnp.size(expected.value):
            return args
        parts = lambda x: (value_of(x), *slopes_of(x, self.levels))
        same = [
            jnp.all(a.ravel() == b.ravel())
            for a, b in zip(parts(found), parts(expected), strict=True)
        ]
        keep = jnp.where(jnp.all(jnp.stack(same)), ~self.bits[self._lines[ranking]], ~np.uint32(0))
        clear = lambda x: doubt_of(x)._replace(jumps=doubt_of(x).jumps & keep)
        return [args[0], *_with_doubts(args[1:], [*map(clear, args[1:])])]

    def cond(self, op: Op, args: Values) -> Values:
        outputs, index = super().cond(op, args), as_dual(args[0])
        if not index.doubt:
            return outputs
        if len(op.bodies) != 2 or op.has_effects:
            own = overall([index.doubt])
            return _with_doubts(
                outputs, [union(doubt_of(y), new_doubt(value_of(y), *own)) for y in outputs]
            )
        # At a tie, run the other branch as well, to see whether the two meet.
        tally, flipped = self.tally, jnp.where(index.doubt.jumps != 0, 1 - index.value, index.value)
        others = super().cond(op, [flipped, *args[1:]])
        self.tally = tally
        doubts = [
            selected(index, doubt_of(y), [y, z]) for y, z in zip(outputs, others, strict=True)
        ]
        return _with_doubts(outputs, doubts)


def _merged(first: list[Doubt | None], second: list[Any]) -> list[Doubt | None]:
    return [union(a, b) if a and b else a or b for a, b in zip(first, second, strict=True)]


def _with_doubts(values: Values, doubts: list[Any]) -> Values:
    attach = lambda x, doubt: dataclasses.replace(as_dual(x), doubt=doubt) if doubt else x
    return [*map(attach, values, doubts)]

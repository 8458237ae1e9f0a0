"""Evaluating the limit of a derivative, by no more work than the point needs.

A program that cannot be singular has one form, and tangents settle its ties. One that can has two:
the *careful* one, with its norms, guards and zeros rewritten, and the *lean* one, which is JAX's
derivative with its kinks shown. Each counts its doubts, and each stage runs only if the one before
has one, or a result that is not finite:

    lean, with tangents  ->  careful, with tangents  ->  lean, extrapolated
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxnsd._clarke.core.autodiff import widen
from jaxnsd._clarke.core.perturbed import all_finite, count_levels, plain_of, value_of
from jaxnsd._clarke.extrapolation.ladder import limits
from jaxnsd._clarke.extrapolation.wide import in_float64
from jaxnsd._clarke.limit import crossing
from jaxnsd._clarke.limit.direction import Direction
from jaxnsd._clarke.limit.inlining import inline_calls
from jaxnsd._clarke.limit.interpreter import LimitInterpreter
from jaxnsd._clarke.limit.roles import Roles
from jaxnsd._clarke.limit.staged import anywhere, early_ops, is_one_loop, on_any_device, staged
from jaxnsd._clarke.rewrite.doubts import Notes
from jaxnsd._program import Flow, Program, Values, placed_like


@dataclasses.dataclass(frozen=True)
class Signature:
    """What the inputs and outputs of a derivative program are.

    Attributes:
        moved: The positions of the inputs that the direction moves.
        linear: The positions of the inputs in which the program is linear.
        reverse: Whether those are cotangents, or else tangents.
        num_plain: How many of the first outputs are wanted plain. The others are wanted locked.
        discards, kept_whole: As for `ZeroProducts`.
        varied: The positions of the inputs by which a higher derivative was taken. The direction
            need not move them.
        earlier: The positions that were `linear` in the lower derivatives.
    """

    moved: tuple[int, ...]
    linear: tuple[int, ...]
    reverse: bool
    num_plain: int
    discards: bool
    varied: tuple[int, ...] = ()
    earlier: tuple[int, ...] = ()
    kept_whole: frozenset[Any] = frozenset()

    def shifted(self, count: int) -> "Signature":
        """The signature with `count` more inputs in front."""
        fields = ("moved", "linear", "varied", "earlier")
        shifted = {name: tuple(i + count for i in getattr(self, name)) for name in fields}
        return dataclasses.replace(self, **shifted)


class Forms(NamedTuple):
    """The forms of one derivative, which take the same inputs. One of them may be None.

    If there is a lean one, the outputs of each end in its `Notes`.
    """

    careful: Program | None
    lean: Program | None


NOTES = len(Notes._fields)


class Verdict(NamedTuple):
    """What the stages made of a point. It takes the place of the notes among the outputs."""

    is_doubted: Any
    is_found: Any
    """Whether every entry's limit was found by extrapolation."""
    is_near: Any
    """Whether a value is singular only to within rounding."""
    is_finite: Any
    """Whether the result to first order is."""


def evaluate(
    forms: Forms, signature: Signature, starts_lean: bool, args: Values, direction: Direction
) -> Values:
    """The outputs in the limit. With no careful form, the lean one's verdict is all there is."""
    careful, lean = forms
    count = signature.num_plain
    if lean is None:
        assert careful
        return by_tangents(careful, signature, args, direction)
    if careful and not starts_lean:
        outputs = by_tangents(careful, signature, args, direction)
        return [*outputs[:count], *_settled(lean, signature, args, direction, outputs[count:])]

    outputs = by_tangents(lean, signature, args, direction)
    # A sum is finite only if its terms are, and is quicker to test.
    results, notes = outputs[count:-NOTES], outputs[-NOTES:]
    verdict = _verdict([*(jnp.sum(widen(x)) for x in results), *notes])
    if careful is None:
        # A result in doubt is not used, and must not set off `jax_debug_nans`.
        is_doubted = anywhere(verdict.is_doubted)
        results = [jnp.where(is_doubted, 0, x) for x in results]
        return [*outputs[:count], *results, *verdict._replace(is_doubted=is_doubted)]

    def again() -> Values:
        locked = careful.slice(careful.inputs, careful.outputs[count:])
        first = by_tangents(locked, dataclasses.replace(signature, num_plain=0), args, direction)
        settled = _settled(lean, signature, args, direction, first)
        return [*map(placed_like, settled, [*results, *verdict])]

    return [
        *outputs[:count],
        *lax.cond(anywhere(verdict.is_doubted), again, lambda: [*results, *verdict]),
    ]


def _verdict(outputs: Values) -> Verdict:
    """That of tangents alone, from the results and the notes of a form."""
    notes = Notes(*outputs[-NOTES:])
    is_finite = ~on_any_device(~all_finite(outputs[:-NOTES]))
    is_doubted = on_any_device(notes.singular) | ~is_finite
    return Verdict(is_doubted, jnp.zeros_like(is_doubted), on_any_device(notes.near), is_finite)


def _settled(
    lean: Program, signature: Signature, args: Values, direction: Direction, first: Values
) -> Values:
    """The results and the verdict, given the `first` outputs, those of the careful form."""
    results, verdict = [*map(jnp.asarray, first[:-NOTES])], _verdict(first)
    extrapolate = functools.partial(_extrapolated, lean, signature)
    is_void = on_any_device(Notes(*first[-NOTES:]).void)
    state = ([jnp.where(is_void, jnp.nan, x) for x in results], verdict.is_found)
    extra = (args, direction, verdict.is_doubted, results)
    results, is_found = lax.cond(
        anywhere(verdict.is_doubted), lambda: in_float64(extrapolate, state, extra), lambda: state
    )
    return [*results, *verdict._replace(is_found=is_found)]


def _extrapolated(lean: Program, signature: Signature, state: Any, extra: Any) -> Any:
    """`state` holds the results for the entries whose limit is not found."""
    (otherwise, _), (args, direction, is_doubted, first) = state, extra
    outputs = [*lean.outputs[signature.num_plain : -NOTES], lean.outputs[-1]]
    seeds = [lean.inputs[i] for i in (*signature.linear, *signature.earlier)]
    varied = [lean.inputs[i] for i in signature.varied if i not in signature.moved]
    values, found = limits(
        *(lean.slice(lean.inputs, outputs), signature.moved, args, direction, first, is_doubted),
        *(seeds, signature.discards, varied),
    )
    values = [*map(jnp.where, found, values, otherwise)]
    is_missed = functools.reduce(jnp.logical_or, (on_any_device(~ok.all()) for ok in found))
    return [*map(placed_like, values, first)], is_doubted & ~is_missed


def by_tangents(
    program: Program, signature: Signature, args: Values, direction: Direction
) -> Values:
    """The limit to first order. If it can, it computes tangents only when a tie is met."""
    seeds = [program.inputs[i] for i in signature.linear]
    program = inline_calls(program, seeds)
    plain = program.outputs[: signature.num_plain]
    roles = Roles(
        program, [program.inputs[i] for i in signature.moved], num_plain=signature.num_plain
    )
    if not roles.choices:
        return program(*args)

    def perturbed_args() -> Values:
        perturbed = dict(
            zip(signature.moved, direction.attach([args[i] for i in signature.moved]), strict=True)
        )
        return [perturbed.get(i, x) for i, x in enumerate(args)]

    early = early_ops(program, roles, plain)
    backward = Flow(program).downstream(seeds) if signature.reverse else ()
    late_choices = any(x in backward for op in early for x in op.inputs)
    if is_one_loop(program, roles):
        roles.stretch_chains(crossing.BITS)
    elif not late_choices and not any(op.has_effects for op in program.ops):
        return staged(program, roles, early, signature.num_plain, args, perturbed_args)
    # A tie test would save no work or come too late, or effects would happen twice.
    perturbed = perturbed_args()
    outputs = LimitInterpreter(roles, count_levels(perturbed)).run(program, perturbed)
    return [*map(plain_of, outputs[: len(plain)]), *map(value_of, outputs[len(plain) :])]

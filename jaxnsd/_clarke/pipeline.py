"""The passes, in order: from a traced program to the limit of its derivative.

1. `rewrite.explicit` makes every kink of f a choice.
2. JAX differentiates the result. So smooth primitives and custom rules need no rule of ours.
3. `zeros.products` decides each `0 * inf` in that derivative.
4. `stages` evaluates it at `x + t d` as t falls to zero.

The derivative is taken before the choices are locked, so that the comparisons inside a custom rule,
such as that of `jax.nn.relu`, follow the direction too.

A user may differentiate the result again. Its derivative is defined as the limit of the next
derivative along the same d, so steps 2 to 4 are run once more, on the program that step 3 gives.
For that, step 3 is redone, and cancels less: the weight in `w * sqrt(x)` cancels the pole at 0 only
if no derivative is taken by it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxnsd._clarke.core.autodiff import partial_function
from jaxnsd._clarke.core.calls import is_implicit
from jaxnsd._clarke.core.linear_map import DerivativeMap, with_derivative
from jaxnsd._clarke.core.perturbed import all_finite
from jaxnsd._clarke.limit.direction import Direction
from jaxnsd._clarke.rewrite.doubts import is_affordable, noted
from jaxnsd._clarke.rewrite.explicit import Explicit
from jaxnsd._clarke.stages import NOTES, Forms, Signature, Verdict, evaluate
from jaxnsd._clarke.zeros.products import ZeroProducts
from jaxnsd._program import Op, Program, Traced, Values, Var, compiled, is_eager, trace

_Differentiated = Callable[[Values, Values], Values]
"""A derivative before step 3, as a function of the arguments and the linear inputs."""

_Varied = tuple[int, ...]
"""The inputs by which a higher derivative is taken. They are counted from the end, as -1, -2, ...,
since each pass puts its constants in front."""


@dataclasses.dataclass(frozen=True)
class Derivative:
    """Which derivative to take: of the outputs at `outputs`, by the inputs at `moved`.

    With `values`, the program's plain outputs come first in the result. `extrapolate` is as for
    `clarke_grad`.
    """

    moved: tuple[int, ...]
    outputs: tuple[int, ...]
    reverse: bool = True
    values: bool = False
    extrapolate: bool | None = None

    def __call__(
        self,
        program: Program,
        args: Values,
        linear: Values,
        direction: Direction,
        floats_vary: bool = False,
    ) -> tuple[Values, Verdict | None]:
        """Apply it to `linear`: the cotangents in reverse mode, or else the tangents.

        There is a verdict if the program can be singular. An eager call compiles the later stages
        only when it needs them. If `floats_vary`, one with new Python floats compiles nothing.
        """

        def run(first: str | None, last: str | None) -> tuple[Values, Verdict | None]:
            passes = compiled(_run_passes, program, self, first, last, floats_vary=floats_vary)
            return passes(args, linear, direction)

        if any(map(_needs_care, program.all_ops())):
            return run("careful", None)
        if not is_eager():
            return run(None, None)
        outputs, verdict = run(None, "lean")
        return run("careful", None) if verdict and verdict.is_doubted else (outputs, verdict)


def _needs_care(op: Op) -> bool:
    """An effect must happen once. A solver or a check may raise at a NaN of the lean form's."""
    return op.has_effects or op.name in ("pure_callback", "linear_solve") or is_implicit(op)


def _run_passes(
    program: Program,
    derivative: Derivative,
    first: str | None,
    last: str | None,
    args: Values,
    linear: Values,
    direction: Direction,
) -> tuple[Values, Verdict | None]:
    """Steps 1 and 2, and then the rest, from the `first` stage to the `last`."""
    moved, reverse = derivative.moved, derivative.reverse
    explicit = Explicit(program, moved, reverse, either_side=direction.given is None)
    asked = derivative.extrapolate
    doubts = is_affordable(program, asked) and explicit.doubts(derivative.outputs, bool(asked))
    forms = (explicit, None)
    if doubts and doubts.exist:
        careful = explicit.counting(doubts, is_lean=False) if last != "lean" else None
        forms = (careful, explicit.counting(doubts, is_lean=True))

    seeds = tuple(range(len(args), len(args) + len(linear)))
    num_plain = len(program.outputs) * derivative.values
    discards, whole = reverse and explicit.guards.discards, explicit.guards.kept_whole()
    signature = Signature(moved, seeds, reverse, num_plain, discards, kept_whole=whole)
    derived = [form and functools.partial(_differentiated, form, derivative) for form in forms]
    outputs = _limit_of_derivative(derived, signature, first is None, args, linear, direction)
    return (outputs[:-NOTES], Verdict(*outputs[-NOTES:])) if forms[1] else (outputs, None)


def _differentiated(form: Explicit, derivative: Derivative, args: Values, linear: Values) -> Values:
    """The values, the derivative, any `NOTES`, and the last output that `ZeroProducts` takes."""

    def function(point: Values) -> tuple[Values, tuple[Values, Values]]:
        values = partial_function(form, args, derivative.moved)(point)
        outputs = [values[i] for i in derivative.outputs]
        notes = noted(form.tally, outputs) if form.tally else []
        return outputs, (values, notes)

    point, is_finite = [args[i] for i in derivative.moved], np.True_
    if derivative.reverse:
        outputs, pullback, (values, notes) = jax.vjp(function, point, has_aux=True)
        is_finite = all_finite(lax.stop_gradient(outputs))
        [result] = pullback(linear)
    else:
        _, result, (values, notes) = jax.jvp(function, (point,), (linear,), has_aux=True)
    return [*(values if derivative.values else ()), *result, *notes, is_finite]


def _joined(traces: list[Traced | None]) -> tuple[Forms, Values]:
    """The programs of `traces`, each taking what all of them close over, and those values."""
    own = [traced.program.inputs[: len(traced.consts)] if traced else () for traced in traces]

    def padded(k: int, traced: Traced | None) -> Program | None:
        consts = [x if i == k else Var(x.aval) for i, xs in enumerate(own) for x in xs]
        inputs = traced and (*consts, *traced.program.inputs[len(own[k]) :])
        return traced and dataclasses.replace(traced.program, inputs=inputs)

    forms = Forms(*(padded(k, traced) for k, traced in enumerate(traces)))
    return forms, [x for traced in traces if traced for x in traced.consts]


def _limit_of_derivative(
    derivatives: Sequence[_Differentiated | None],
    signature: Signature,
    starts_lean: bool,
    args: Values,
    linear: Values,
    direction: Direction,
    rederive: Callable[[_Varied], _Differentiated] | None = None,
) -> Values:
    """Steps 3 and 4, for the careful and the lean form of `derivative(args, linear)`.

    If they stand on a lower derivative, `rederive` gives the careful one when more `args` vary.
    """
    (careful, lean), consts = _joined([f and trace(f, args, linear) for f in derivatives])
    inputs, num_args, num_linear = [*consts, *args, *linear], len(args), len(linear)
    count = num_args + num_linear

    def decided(further: _Varied, *inputs: Any) -> Values:
        """Step 3 on the careful form, if it will be differentiated by the inputs at `further`."""
        assert careful
        program, own = careful, inputs[len(inputs) - len(careful.inputs) :]
        if rederive and (lower := tuple(i + num_linear for i in further if i < -num_linear)):
            given = [*inputs[-count:]]
            program, consts, _ = trace(rederive(lower), given[:num_args], given[num_args:])
            own = (*consts, *given)
        at = signature.shifted(len(own) - count)
        masking = at.discards, at.kept_whole
        return ZeroProducts(program, at.linear, at.moved, *masking, at.varied, further)(*own)

    passes = [
        careful and functools.partial(decided, ()),
        lean and ZeroProducts(lean, (), (), False),
    ]
    forms, consts = _joined([f and trace(f, *inputs) for f in passes])
    inputs = [*consts, *inputs]
    shifted = signature.shifted(len(inputs) - count)

    function = functools.partial(evaluate, forms, shifted, starts_lean)
    if any(x.is_ref for form in forms if form for op in form.all_ops() for x in op.inputs):
        return function(inputs, direction)  # A custom rule cannot hold a Ref.
    derivative_by = functools.partial(_derivative, forms, decided, shifted, starts_lean)
    return with_derivative(function, derivative_by)(inputs, direction)


def _derivative(
    forms: Forms,
    decided: Callable[..., Values],
    signature: Signature,
    starts_lean: bool,
    varied: tuple[int, ...],
) -> DerivativeMap:
    """The derivative of a limit, by the inputs at `varied`, is the limit of the derivative."""
    num_notes = NOTES if forms.lean else 0
    avals = [x.aval for x in next(filter(None, forms)).inputs]

    def linearized(program: Callable[..., Values]) -> Traced:
        function = lambda args: partial_function(program, args, varied)
        return trace(lambda args: jax.linearize(function(args), [args[i] for i in varied]), avals)

    def careful_by(higher: _Varied) -> Traced:
        further = (*higher, *(i - len(avals) for i in varied))
        return linearized(functools.partial(decided, further))

    # Any custom rules run now. They may have changed by the time that the result is transposed.
    traces = [forms.careful and careful_by(()), forms.lean and linearized(forms.lean)]

    def apply(
        chosen: tuple[int, ...], reverse: bool, args: Values, direction: Direction, linear: Values
    ) -> Values:
        def derivative(traced: Traced, args: Values, linear: Values) -> Values:
            outputs, pushforward = traced.unflatten(traced.program(*traced.consts, *args))
            notes = outputs[len(outputs) - num_notes :]
            image = lambda dxs: [y for i, y in enumerate(pushforward(dxs)) if i in chosen]
            if not reverse:
                return [*image(linear), *notes, np.True_]
            transpose = jax.linear_transpose(image, [args[i] for i in varied])
            return [*transpose(linear)[0], *notes, all_finite([outputs[i] for i in chosen])]

        seeds = tuple(range(len(args), len(args) + len(linear)))
        earlier = (*signature.earlier, *signature.linear)
        so_far = (*sorted({*signature.varied, *varied}),)
        inner = Signature(signature.moved, seeds, reverse, 0, reverse, so_far, earlier)
        derivatives = [traced and functools.partial(derivative, traced) for traced in traces]
        rederive = lambda higher: functools.partial(derivative, careful_by(higher))
        outputs = _limit_of_derivative(
            derivatives, inner, starts_lean, args, linear, direction, rederive
        )
        return outputs[: len(outputs) - num_notes]

    return apply

"""Evaluating a program at the point and at three steps from it, as four lanes of one `vmap`.

The lanes share the outcome of every choice, so they take one path through the control flow. On the
way the interpreter measures the reach of the steps, and counts the ties that they are too short to
settle.

A value is an array in float64, or a `Perturbed` one if its plain value is needed too: for a
`stop_gradient`, or for a choice among values that do not move, which must fall as it did.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching

from jaxnsd._clarke.core.perturbed import Perturbed, plain_of, value_of
from jaxnsd._clarke.core.singular import (
    ANGLES,
    FACTORISATIONS,
    SPECTRA,
    TRANSCENDENTAL,
    bends,
    gaps,
    pole_of,
)
from jaxnsd._clarke.extrapolation import locks, origin
from jaxnsd._clarke.extrapolation.wide import bind_as_typed, bind_wide, wide_constant, widened
from jaxnsd._clarke.limit.choices import RELATIONS, TIE_BREAKERS
from jaxnsd._program import (
    Atom,
    Constant,
    Edge,
    Flow,
    Op,
    Program,
    Tallying,
    Values,
    all_edges,
    is_inexact,
    manual_axes,
    vary,
    varying_axes,
)

COUNT = 4
# The relative error that is put into each lane.
_SHAKES = np.finfo("float64").eps * np.array([0.0, 1.0, -1.0, 1.0])
# The reach of a step that overflows.
_FAR = 1e3
_PRODUCTS = ("mul", "div", "dot_general", "conv_general_dilated")
_IDENTITIES = ("by_value", "solver_stop", "optimization_barrier", "nonbatchable", "nontraceable")


class Samples(NamedTuple):
    """The outputs at the three steps, the reach of the longest, and counts of `locks.side`."""

    outputs: Values
    reach: Any
    faint: Any
    stuck: Any


def _is_nan_test(op: Op) -> bool:
    return op.name == "is_finite" or (op.name in RELATIONS and op.inputs[0] is op.inputs[1])


def _is_choice(op: Op) -> bool:
    if op.name == "is_finite" or (op.name in RELATIONS and is_inexact(op.inputs[0])):
        return True
    is_step = op.name in TIE_BREAKERS and op.name not in ANGLES
    return is_step and any(map(is_inexact, TIE_BREAKERS[op.name].tested(op)))


def _moving_edges(op: Op) -> Iterable[Edge]:
    if op.name == "optimization_barrier":
        return zip(op.inputs, op.outputs, strict=True)
    pairs = () if op.bodies or op.name == "stop_gradient" else all_edges(op)
    return ((a, b) for a, b in pairs if is_inexact(a) and is_inexact(b))


class Sampler:
    """Evaluates a program that is `spelt_out`, beside the point that its inputs at `moved` hold.

    It is linear in each of the `seeds`. If it `discards` elements, they may not be finite. A
    higher derivative was taken by the `varied` inputs, which the steps do not move.

    Attributes:
        moving: The atoms that differ from lane to lane.
        linear: The atoms that depend on a seed, and `varied` those that depend on a varied input.
        held: The operations that are run on plain values, and `needs_plain` what leads to them.
        judged: The atoms that lead to a choice or a pole, and so are cleaned at the point.
        compared: Those among them that lead there linearly, so that their own sign matters.
    """

    def __init__(
        self,
        program: Program,
        moved: Sequence[int],
        seeds: Sequence[Atom],
        discards: bool,
        varied: Sequence[Atom],
    ) -> None:
        self._program, self._moved, self.discards = program, moved, discards
        ops, flow = [op for op in program.all_ops() if not op.bodies], Flow(program, _moving_edges)
        self.moving = flow.downstream(program.inputs[i] for i in moved)
        self.linear, self.varied = flow.downstream(seeds), flow.downstream(varied)
        moves = lambda op: not self.moving.isdisjoint(op.inputs)
        self.held = {
            op for op in ops if op.name == "stop_gradient" or (_is_choice(op) and not moves(op))
        }
        self.needs_plain = Flow(program).upstream(x for op in self.held for x in op.inputs)
        choices = [op for op in ops if moves(op) and _is_choice(op) and not _is_nan_test(op)]
        tested = [x for op in choices for x in op.inputs]
        poles = [op.inputs[pole] for op in ops if (pole := pole_of(op)) is not None]
        self.judged = flow.upstream([*tested, *poles])
        straight = lambda op: () if bends(op, self.moving) else _moving_edges(op)
        self.compared = Flow(program, straight).upstream([*tested, *poles])

    def __call__(self, args: Values, points: Values) -> Samples:
        """`points` holds the four lanes of each moved input."""

        def run(lane: Any, point: Values) -> Samples:
            values = [*map(widened, args)]
            plain = [*values]
            for i, x in zip(self._moved, point, strict=True):
                values[i] = x
            interpreter = _Lanes(self, lane)
            inputs = [*map(interpreter.paired, self._program.inputs, values, plain)]
            outputs = interpreter.run(self._program, inputs)
            return Samples(outputs=[*map(value_of, outputs)], **interpreter.tally)

        found = jax.vmap(run)(np.arange(COUNT), points)
        return Samples([y[1:] for y in found.outputs], *(x[0] for x in found[1:]))


class _Lanes(Tallying):
    transform = "clarke_grad"

    def __init__(self, sampler: Sampler, lane: Any) -> None:
        super().__init__(["reach", "faint", "stuck"])
        self._sampler, self._lane = sampler, lane
        self._is_origin, self._shake = lane == 0, jnp.asarray(_SHAKES)[lane]
        self._pending: dict[Any, Any] = {}
        self._measured: set[tuple[Atom, bool]] = set()

    def _reset(self) -> None:
        self.tally = {key: vary(jnp.zeros((), "float64"), manual_axes()) for key in self.tally}

    def owns(self, value: Any) -> bool:
        return isinstance(value, Perturbed)

    def lift(self, value: Any) -> Perturbed:
        return Perturbed(value_of(value), plain=plain_of(value))

    def intercepts(self, op: Op, args: Values) -> bool:
        return True

    def paired(self, atom: Atom, value: Any, plain: Any) -> Any:
        return Perturbed(value, plain=plain) if atom in self._sampler.needs_plain else value

    def run(self, program: Program, args: Sequence[Any]) -> Values:
        outer, self._pending, self._measured = self._pending, {}, set()
        outputs = super().run(program, args)
        for (key, _), x in self._pending.items():
            total = jnp.maximum(self.tally[key], x.max(initial=0))
            self.tally = {**self.tally, key: total if key == "reach" else self.tally[key] + x.sum()}
        self._pending = outer
        return _with_wide_constants(program.outputs, outputs)

    def _note(self, key: str, x: Any) -> None:
        """Arrays of one shape share a reduction, which saves kernels."""
        slot, merge = (key, jax.typeof(x)), jnp.maximum if key == "reach" else jnp.add
        self._pending[slot] = merge(self._pending[slot], x) if slot in self._pending else x

    def _reaches(self, lanes: Any, here: Any, radius: Any) -> None:
        """A step that overflows has gone too far, even from a pole: it may erase a term."""
        reach = abs(lanes[1] - here) / radius
        overflows = jnp.isinf(lanes[1]) & jnp.isfinite(lanes[0])
        self._note("reach", jnp.where(jnp.isfinite(reach), reach, jnp.where(overflows, _FAR, 0)))

    def _all(self, x: Any) -> Any:
        """`x` in every lane, along a new first axis."""
        return _gather_p.bind(x, self._lane)

    def step(self, op: Op, args: Values) -> Values:
        args = _with_wide_constants(op.inputs, args)
        if op.name == "cond":
            args = [value_of(args[0]), *args[1:]]
        return super().step(op, args)

    def go_on(self, op: Op, predicate: Any) -> Any:
        return value_of(predicate)

    def apply(self, op: Op, args: Values) -> Values:
        sampler = self._sampler
        if manual_axes():  # What `spelt_out` wrote was traced outside the `shard_map`.
            axes = {axis for x in jax.tree.leaves(args) for axis in varying_axes(x)}
            args = jax.tree.map(lambda x: vary(x, sorted(axes)), args)
        if op in sampler.held:
            return bind_as_typed(op, [*map(plain_of, args)])
        outputs = self._outputs(op, [*map(value_of, args)])
        if sampler.needs_plain.isdisjoint(op.outputs):
            return outputs
        return [*map(self.paired, op.outputs, outputs, bind_as_typed(op, [*map(plain_of, args)]))]

    def _outputs(self, op: Op, args: Values) -> Values:
        sampler = self._sampler
        if op.name in _IDENTITIES:
            return args
        if not sampler.linear.isdisjoint(op.inputs) and op.name in _PRODUCTS:
            return self._product(op, args)
        if sampler.moving.isdisjoint(op.inputs):
            return bind_wide(op, args)
        if _is_choice(op):
            return self._choice(op, args)
        outputs = bind_wide(op, args)
        if op.name in FACTORISATIONS or op.name in (*ANGLES, "sign"):
            outputs = [self._factor(op, i, y) for i, y in enumerate(outputs)]
        if op.name in TRANSCENDENTAL or pole_of(op) is not None:
            outputs = [self._bent(op, args, outputs[0])]
        if origin.can_cancel(op) and op.outputs[0] in sampler.judged:
            outputs = [self._cancelled(op, args, outputs[0])]
        return outputs

    def _choice(self, op: Op, args: Values) -> Values:
        lanes = [*map(self._all, args)]
        if _is_nan_test(op):
            return op.bind(*(x[-1] for x in lanes))
        if op.name not in RELATIONS and op.name != "sign":
            return locks.locked(op, args, lanes)
        u, v, *_ = (*lanes, jnp.zeros(COUNT))
        sign, is_faint, is_stuck = locks.side(op, *jax.vmap(jnp.broadcast_arrays)(u, v))
        self._unsettled(is_faint, is_stuck)
        return [jnp.sign(sign) if op.name == "sign" else RELATIONS[op.name](sign, 0)]

    def _unsettled(self, is_faint: Any, is_stuck: Any) -> None:
        self._note("faint", is_faint.astype("float64"))
        self._note("stuck", is_stuck.astype("float64"))

    def _factor(self, op: Op, position: int, y: Any) -> Any:
        """An output that may jump at the point. Eigenvalues bend within their gaps."""
        if not is_inexact(y) or not y.size:
            return y
        lanes = self._all(y)
        if SPECTRA.get(op.name) != position:
            return jnp.where(self._is_origin, origin.if_continuous(lanes), y)
        here = origin.cleaned_spectrum(op, lanes[0])
        self._reaches(gaps(op, lanes), gaps(op, here), gaps(op, here))
        return jnp.where(self._is_origin, here, y)

    def _bent(self, op: Op, args: Values, y: Any) -> Any:
        """The result of a nonlinear function, shaken. A pole bends within its distance from 0."""
        pole = pole_of(op)
        position = next(i for i, x in enumerate(op.inputs) if x in self._sampler.moving)
        if pole is not None and op.inputs[pole] in self._sampler.moving:
            position = pole
        elif op.name == "div":
            return y
        lanes = self._all(args[position])
        here = origin.limit_of(lanes)
        radius = abs(here) if position == pole else 1 + abs(here) / 8
        if (op.inputs[position], position == pole) not in self._measured:
            self._reaches(lanes, here, radius)
            self._measured.add((op.inputs[position], position == pole))
        return y if op.name == "div" else jnp.where(args[position] == lanes[0], y, self._shaken(y))

    def _shaken(self, y: Any) -> Any:
        return y * (1 + self._shake)

    def _cancelled(self, op: Op, args: Values, y: Any) -> Any:
        """A result that is cleaned at the point, and shaken if rounding has swallowed a term.

        If it is lost in rounding beside the point too, a comparison with zero could not tell. So it
        is counted here, and is zero if it is mere rounding at every step.
        """
        if op.outputs[0] in self._sampler.compared:
            _, far, _, near = self._all(abs(y) / origin.size_of_terms(op, args))
            is_faint = near < locks.NOISE
            self._unsettled(is_faint, is_stuck=is_faint)
            y = jnp.where(far + near < locks.NOISE / 100, 0, y)
        beside = y
        if op.name in origin.SUMS:
            a, b = args
            is_lost = ((abs(y) == abs(a)) & (b != 0)) | ((abs(y) == abs(b)) & (a != 0))
            beside = jnp.where(is_lost, self._shaken(y), y)
        return jnp.where(self._is_origin, origin.cleaned(op, args, y), beside)

    def _product(self, op: Op, args: Values) -> Values:
        """Beside the point a zero is almost surely constant, and so cancels any factor.

        One that depends on a varied input may be zero at that input's value alone.
        """
        if op.name not in ("mul", "div"):
            is_kept = lambda atom: atom in self._sampler.linear or not self._sampler.discards
            finite = lambda atom, x: x if is_kept(atom) else jnp.where(jnp.isfinite(x), x, 0)
            return bind_wide(op, [*map(finite, op.inputs, args)])
        [y] = bind_wide(op, args)
        if op.name == "div" and op.inputs[1] in self._sampler.moving:
            y = self._bent(op, args, y)
        if any(isinstance(atom, Constant) and not atom.shape for atom in op.inputs):
            return [y]
        for atom, x in [*zip(op.inputs, args, strict=True)][: 2 if op.name == "mul" else 1]:
            if atom not in self._sampler.varied:
                y = jnp.where((x == 0) & ~self._is_origin, 0, y)
        return [y]


def _with_wide_constants(atoms: Sequence[Atom], values: Values) -> Values:
    """A body that carries the tally has one result more, and its constants are wide already."""
    if len(atoms) != len(values):
        return values
    pairs = zip(atoms, values, strict=True)
    return [wide_constant(atom) if isinstance(atom, Constant) else x for atom, x in pairs]


def _gather(args: Values, axes: Values) -> tuple[Any, None]:
    return batching.bdim_at_front(args[0], axes[0], COUNT), None


# Its second operand is the lane's index, so the `vmap` over the lanes always replaces it.
_gather_p = Primitive("all_lanes")
_gather_p.def_abstract_eval(
    lambda x, _: jax.make_jaxpr(lambda x: jnp.stack([x] * COUNT))(x).out_avals[0]
)
batching.primitive_batchers[_gather_p] = _gather

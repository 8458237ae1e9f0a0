"""The slopes of a program as matrices, with its inputs and its outputs each flattened into one."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsd._interval.arithmetic.basic import hull, select, sub
from jaxnsd._interval.arithmetic.casts import cast
from jaxnsd._interval.arithmetic.lifting import exact
from jaxnsd._interval.derivatives.duals import Dual, tangent_of, value_of
from jaxnsd._interval.derivatives.interpreter import TangentInterpreter
from jaxnsd._interval.derivatives.jacobians import WeakDerivative
from jaxnsd._interval.interpreter import prepare
from jaxnsd._interval.rules.values import flagged, lift, working_dtype
from jaxnsd._interval.type import Interval, point
from jaxnsd._program import Atom, Flow, Program
from jaxnsd._slope.batching import flatten, size, spans
from jaxnsd._slope.interpreter import SlopeInterpreter
from jaxnsd._slope.jets import Jet
from jaxnsd._slope.staging import enclose

# Up to so many inputs, slopes are computed forward, however few the outputs.
FEW_INPUTS = 12


@dataclasses.dataclass(frozen=True)
class Problem:
    """A program with float outputs, whose inputs are `fixed` and then the leaves of the box."""

    program: Program
    fixed: Sequence[Any]
    box: Sequence[Interval]
    given_center: Sequence[Interval] | None

    @functools.cached_property
    def center(self) -> Sequence[Interval]:
        return self.given_center or [point(x.mid) for x in self.box]

    @functools.cached_property
    def region(self) -> Sequence[Interval]:
        """The box, stretched to hold the centre."""
        return list(map(hull, self.box, self.given_center)) if self.given_center else self.box

    @functools.cached_property
    def prepared(self) -> Program:
        return prepare(self.program)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """One that holds every input and output exactly."""
        dtypes = (working_dtype(x.dtype) for x in (*self.box, *self.program.outputs))
        return max(dtypes, key=lambda dtype: dtype.itemsize)

    @property
    def num_inputs(self) -> int:
        return size(self.box)

    @property
    def num_outputs(self) -> int:
        return size(self.program.outputs)

    @property
    def has_transpose(self) -> bool:
        return not any(op.name == "while" for op in self.prepared.all_ops())

    @property
    def prefers_reverse(self) -> bool:
        return self.has_transpose and self.num_inputs > max(self.num_outputs, FEW_INPUTS)

    @functools.cached_property
    def moving(self) -> set[Atom]:
        """The variables of `prepared` that depend on the box."""
        return Flow(self.prepared).downstream(self.prepared.inputs[len(self.fixed) :])

    def flat(self, leaves: Sequence[Any]) -> Interval:
        return flatten([cast(lift(x), self.dtype) for x in leaves])

    def leaves(self, flat: Interval) -> list[Interval]:
        """Undo `flat`, for a part of the box."""
        pairs = zip(self.box, spans(self.box), strict=True)
        return [cast(flat[span].reshape(x.shape), x.dtype) for x, span in pairs]

    def offsets(self, box: Sequence[Interval]) -> Interval:
        return sub(self.flat(box), self.flat(self.center))

    def range(self, box: Sequence[Interval]) -> Interval:
        """The plain interval evaluation."""
        return self.flat(enclose(self.program, *self.fixed, *box))

    def join(self, arrays: Sequence[Array], *last: int) -> Array:
        """`flat` for ordinary arrays, which may have some `last` axes that stay."""
        shape = lambda x: (math.prod(x.shape[: x.ndim - len(last)]), *last)
        return jnp.concatenate([x.astype(self.dtype).reshape(shape(x)) for x in arrays])


class Slopes(NamedTuple):
    """For `m` outputs and `n` inputs. The rest holds for the outputs whose `range` is continuous.

    Attributes:
        range: `(m,)`, on the box with its centre.
        value: `(m,)`, at the centre.
        firsts: `(m, n)` each: one from each direction of sweep, and each valid by itself.
        gradient: `(m, n)`, at order 2.
        second: `(m, n, n)`, at order 2. It is not symmetric.
    """

    range: Any
    value: Any
    firsts: list[Any]
    gradient: Any = None
    second: Any = None


class Plan(NamedTuple):
    """Which sweeps to make. Order 2 and `narrows` need the forward one."""

    order: int = 1
    forward: bool = False
    reverse: bool = False
    narrows: bool = False
    derivative: bool = False

    @staticmethod
    def cheapest(problem: Problem, order: int) -> "Plan":
        is_reverse = order == 1 and problem.prefers_reverse
        return Plan(order, forward=not is_reverse, reverse=is_reverse)


class Findings(NamedTuple):
    """The plain interval evaluations, and what the plan asked for: a derivative is a slope too."""

    on_box: Any
    at_center: Any
    slopes: Slopes | None
    derivative: Slopes | None


def sweep(problem: Problem, plan: Plan) -> Findings:
    """All in one program, in which the sweeps share their values.

    They are left out if an operation has an interval rule but no derivative.
    """

    def find(fixed: Any, box: Any, stretched: Any, center: Any, offsets: Any) -> Findings:
        f = lambda xs: problem.join(problem.prepared(*fixed, *xs))
        region, slopes, derivative = stretched or box, None, None
        if plan.forward or plan.reverse:
            seeds = jnp.eye(problem.num_inputs, dtype=bool) if plan.forward else None
            slopes = _slopes(problem, plan, fixed, region, center, seeds, offsets)
        if plan.derivative:
            _, rows = _DerivativeInside(problem.prepared, fixed, region, "bound").jacobian()
            pairs = zip(rows, problem.program.outputs, strict=True)
            matrices = [jax.vmap(problem.join)([_rows(x, y) for x in row]) for row, y in pairs]
            derivative = Slopes(f(region), f(center), [jnp.concatenate(matrices)])
        return Findings(f(box), f(center), slopes, derivative)

    stretched = problem.region if problem.given_center else None
    offsets = problem.offsets(problem.region) if plan.narrows else None
    try:
        return enclose(find, problem.fixed, problem.box, stretched, problem.center, offsets)
    except NotImplementedError:
        return Findings(problem.range(problem.box), problem.range(problem.center), None, None)


def _rows(block: Array, output: Any) -> Array:
    return block.reshape(size([output]), *block.shape[len(output.shape) :])


class _DerivativeInside(WeakDerivative):
    """On the box itself, not on a neighbourhood: the mean value theorem needs no more."""

    def jvp(self, tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        duals = map(Dual, self.primals, tangents)
        results = TangentInterpreter(self.transform).run(self.program, [*self.consts, *duals])
        return list(map(value_of, results)), list(map(tangent_of, results))


def sweep_componentwise(problem: Problem, order: int) -> Slopes | None:
    """Hansen's way: one coordinate at a time leaves the centre, and the later ones wait there."""
    n, region, center = (
        problem.num_inputs,
        problem.flat(problem.region),
        problem.flat(problem.center),
    )

    def step(i: Array) -> Slopes:
        index = jnp.arange(n)
        after, before = (problem.leaves(select(index < k, region, center)) for k in (i + 1, i))
        arguments = problem.fixed, after, before, (index == i)[:, None], None
        return enclose(functools.partial(_slopes, problem, Plan(order, forward=True)), *arguments)

    try:
        steps = jax.vmap(step, out_axes=1)(jnp.arange(n))
    except NotImplementedError:
        return None
    whole = flagged(steps.range[:, -1], steps.range.is_continuous.all(1))
    slopes = Slopes(whole, steps.value[:, 0], [steps.firsts[0][..., 0]])
    if steps.second is None:
        return slopes
    second = select(jnp.eye(n, dtype=bool)[None], steps.second[..., 0], exact(0, whole))
    return slopes._replace(gradient=steps.gradient[..., 0], second=second)


def _slopes(
    problem: Problem,
    plan: Plan,
    fixed: Sequence[Array],
    box: Sequence[Array],
    center: Sequence[Array],
    seeds: Array | None,
    offsets: Array | None,
) -> Slopes:
    """Ordinary JAX code, for `enclose`. `seeds` has a row for each input."""
    count = 0 if seeds is None else seeds.shape[1]
    seed = lambda x, span: (
        seeds[span].reshape(*x.shape, count).astype(x.dtype) if seeds is not None else None
    )
    firsts = list(map(seed, box, spans(box)))

    def run(linears: Sequence[Any]) -> tuple[Any, Slopes]:
        inputs = [Jet(*parts, None) for parts in zip(box, center, firsts, linears, strict=True)]
        interpreter = SlopeInterpreter(plan.order, inputs[0], offsets)
        interpreter.mark_narrowest(inputs)
        results = map(interpreter.lift, interpreter.run(problem.prepared, [*fixed, *inputs]))
        values, centers, forward, linear, higher = zip(*results, strict=True)
        slopes = Slopes(problem.join(values), problem.join(centers), [])
        if plan.forward:
            slopes.firsts.append(problem.join(forward, count))
        if plan.order == 2:
            gradient, second = jnp.split(problem.join(higher, count + count**2), [count], 1)
            slopes = slopes._replace(
                gradient=gradient, second=second.reshape(len(second), count, count)
            )
        return problem.join(linear) if plan.reverse else None, slopes

    if not plan.reverse:
        return run([None] * len(box))[1]
    _, pull, slopes = jax.vjp(run, [jnp.zeros_like(x)[..., None] for x in box], has_aux=True)
    rows = jnp.eye(problem.num_outputs, dtype=problem.dtype)
    return slopes._replace(
        firsts=[*slopes.firsts, jax.vmap(lambda row: problem.join(*pull(row)))(rows)]
    )

"""Generalized Newton: each step solves the abs-linear model of the equation.

The step dx solves `f(x) + model(dx) = 0`. The model errs by O(|dx|^2) even across kinks, so the new
residual is O(|dx|^2), as in Newton's method for a smooth f. A step from the Jacobian of the present
piece has no such bound if it crosses a kink, and does not exist if that piece is flat.

Far from a root the model may mislead, or have no root. Three safeguards follow in turn:

1. A line search along dx, on the length of the true residual.
2. If that gains little, a Levenberg-Marquardt step, which minimises
   `|f(x) + A dx|^2 + damping |dx|^2` for the matrix A of one adjacent piece.
3. At a local minimum of the residual, an *escape*: a long step that may go uphill.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnsd._abs_normal import PiecewiseLinear
from jaxnsd._program import Program, Values, generic
from jaxnsd._solve.implicit import piecewise
from jaxnsd._solve.linear import Method, Scales, impatient, is_dense, precision, system_of
from jaxnsd._solve.loops import backtrack, either, largest, norm, only_if, traced_once
from jaxnsd._solve.pieces import Found, PieceSearch, num_attempts
from jaxnsd._solve.solution import RESULTS, first_of
from jaxnsd._solve.tolerance import Limits, limits

_RESTARTS = 64  # The effort spent on a model that seems to have no root.
_SLOW = 0.95  # A step is slow if it leaves more than this of the residual.
_PATIENCE = 3  # Slow steps in a row before an escape.
_ESCAPES = 10
_MARGIN = 16  # By how much the rounding errors may grow without progress.
_DIVERGING = 4  # Steps outward in a row that do not shrink, though the residual is tiny.
_MANY = 8  # So many poor steps show that an equation is hard. So does one slow step.


class _Point(NamedTuple):
    x: Array
    residual: Array
    size: Array


class _Milestone(NamedTuple):
    """The residual's size after its last big fall, and the most that rounding may explain since."""

    size: Array
    cap: Array

    def after(self, escapes: Array) -> "_Milestone":
        """An escape may make x much larger, which must not excuse the same residual."""
        return _Milestone(self.size, jnp.where(escapes, self.cap / _MARGIN, self.cap))


def _milestone(point: _Point, bounds: Limits) -> _Milestone:
    return _Milestone(point.size, _MARGIN * largest(jnp.maximum(bounds.goal, bounds.enough)))


def _above(floor: Any, residual: Array) -> Array:
    return jnp.where(jnp.abs(residual) <= floor, 0, residual)


class State(NamedTuple):
    milestone: _Milestone
    point: _Point
    best: _Point
    first: Limits
    limits: Limits
    step_length: Array
    is_done: Array
    failure: RESULTS
    is_factored: Array
    poor_steps: Array  # All those that have not halved the residual.
    slow_steps: Array
    outward_steps: Array
    escapes: Array
    steps: Array
    linear_solves: Array

    @staticmethod
    def at(point: _Point, first: Limits, is_done: Array) -> "State":
        no, length, counts = jnp.array(False), jnp.zeros_like(point.size), [jnp.int32(0)] * 6
        flags = is_done, RESULTS.nonfinite, no
        return State(_milestone(point, first), point, point, first, first, length, *flags, *counts)

    @staticmethod
    def blank(x: Array) -> "State":
        """One of the right types, to start a loop with."""
        return State.at(_Point(x, x, x[0]), Limits(x, x, x), jnp.array(False))

    @property
    def is_root(self) -> Array:
        return self.limits.accepts(self.point.residual) & jnp.isfinite(self.point.x).all()


class Equation(NamedTuple):
    """`program(*params, x) = 0`, with the user's options. `dtype` is the coarsest of its types."""

    program: Program
    solver: Method
    dtype: Any
    params: Values
    box: Any
    tol: Any
    max_steps: Any


class Iteration(NamedTuple):
    """An equation whose program also takes the units: `program(*params, *units, x) = 0`.

    If it `is_finishing` a root, the steps are still computed in the units in which that was found:
    `model_units`. Otherwise the two units are the same.
    """

    equation: Equation
    units: Scales
    model_units: Scales
    is_finishing: Array

    def start(self, x: Array) -> State:
        point = self._at(x)
        first = self._limits(point)
        return State.at(point, first, first.is_reached(point.residual) | jnp.isinf(point.size))

    def run(self, s: State, may_pause: Array) -> State:
        """Step until it is done, or if it `may_pause`, until the equation proves hard."""
        goes_on = lambda s: (
            ~s.is_done
            & (s.steps < self.equation.max_steps)
            & ~(may_pause & (s.poor_steps >= _MANY))
        )
        return lax.while_loop(goes_on, self._step, s)

    def result(self, s: State) -> RESULTS:
        is_diverging = s.outward_steps >= _DIVERGING
        return first_of(
            (s.is_root & ~(is_diverging & (self.equation.tol is None)), RESULTS.successful),
            (is_diverging, RESULTS.diverged),
            (s.is_done, s.failure),
            otherwise=RESULTS.max_steps_reached,
        )

    def _f(self, x: Array) -> Array:
        return self.equation.program(*self.equation.params, *self.units, x)[0]

    def _limits(self, point: _Point, first: Limits | None = None, cap: Any = jnp.inf) -> Limits:
        options = self.equation.tol, self.equation.dtype, first, cap, is_dense(self.equation.solver)
        return limits(self._f, point.x, point.residual, *options)

    def _inside(self, x: Array) -> Array:
        return x if self.equation.box is None else jnp.clip(x, *self.equation.box)

    def _at(self, x: Array) -> _Point:
        x = self._inside(x)
        residual = self._f(x)
        return _Point(x, residual, norm(residual))

    def _floor(self, s: State, is_accepted: Array) -> Array:
        """The residuals to ignore near a root, whose rounding could hide much smaller ones."""
        reached = (
            jnp.minimum(s.limits.goal, s.limits.enough) if is_dense(self.equation.solver) else 0
        )
        return jnp.where(is_accepted, reached, jnp.where(self.is_finishing, s.limits.enough, 0))

    def _search(self, s: State, floor: Array, is_near: Array) -> tuple[PieceSearch, Found]:
        """Solve the model for a step that removes the residuals above `floor`."""
        ratio, params = (
            self.model_units.columns / self.units.columns,
            [*self.equation.params, *self.model_units],
        )
        residual, model = piecewise(self.equation.program, params, s.point.x / ratio)
        target = jnp.where(jnp.abs(s.point.residual) <= floor, 0, -residual)
        goal = jnp.where(self.is_finishing, 0, s.limits.goal / 2)
        method = impatient(self.equation.solver, s.is_factored)
        search = PieceSearch(model, target, jnp.zeros_like(target), goal, method)
        found = search.run(jnp.where(is_near, 1, num_attempts(model, _RESTARTS)))
        return search, found._replace(dx=ratio * found.dx)

    def _step(self, s: State) -> State:
        x, is_accepted = s.point.x, s.limits.accepts(s.point.residual)
        is_near = is_accepted | self.is_finishing
        floor = self._floor(s, is_accepted)
        before = norm(_above(floor, s.point.residual))
        search, found = self._search(s, floor, is_near)
        line_search = traced_once(functools.partial(self._line_search, x, floor))
        step, size = line_search(found.dx, before)

        def try_descent(_: Any) -> tuple[Array, Array]:
            other = line_search(self._descent(search.model, s), before)
            return either(other[1] < size, other, (step, size))

        step, size = only_if((size > _SLOW * before) & ~is_near, try_descent, (step, size))
        slow_steps = jnp.where(size > _SLOW * before, s.slow_steps + 1, 0)
        is_stalled = size >= (1 - 1e-6) * before
        escapes = (is_stalled | (slow_steps >= _PATIENCE)) & ~is_near & self._may_escape(s, found)
        escape = lambda _: line_search(self._escape(s, found), jnp.full_like(before, jnp.inf))[0]
        step = only_if(escapes, escape, step)

        point = self._at(x + step)
        # Growing x widens what rounding can explain. That counts only along with real progress.
        progress = point.size < s.milestone.size / 4
        cap = jnp.where(progress, jnp.inf, s.milestone.cap)
        bounds = self._limits(point, s.first, cap)
        milestone = either(progress, _milestone(point, bounds), s.milestone.after(escapes))
        is_polished = bounds.accepts(point.residual) & (size > before / 2) & ~escapes
        length = norm(point.x - x)
        failure = first_of(
            (~jnp.isfinite(search.start.residual).all(), RESULTS.nonfinite),
            (found.is_singular & ~found.is_root, RESULTS.singular),
            otherwise=RESULTS.stagnated,
        )
        return State(
            milestone,
            point,
            either(point.size < s.best.size, point, s.best),
            s.first,
            bounds,
            length,
            bounds.is_reached(point.residual) | is_polished | (is_stalled & ~escapes),
            failure,
            found.is_factored,
            s.poor_steps + jnp.where(slow_steps > 0, _MANY, (size > before / 2).astype(jnp.int32)),
            jnp.where(escapes, 0, slow_steps),
            self._outward_steps(s, point.x, length),
            s.escapes + escapes.astype(s.escapes.dtype),
            s.steps + 1,
            s.linear_solves + found.steps,
        )

    def _line_search(
        self, x: Array, floor: Array, direction: Array, size: Array
    ) -> tuple[Array, Array]:
        """A step along `direction` to a residual smaller than `size`, or else none."""
        size_at = lambda t: norm(_above(floor, self._f(self._inside(x + t * direction))))
        t, size = backtrack(size_at, size, largest(direction) > 0)
        return jnp.where(t > 0, t * direction, 0), size

    def _descent(self, model: PiecewiseLinear, s: State) -> Array:
        """A Levenberg-Marquardt step on one adjacent piece, no longer than x or 1.

        Its length is at most `|f| / (2 sqrt(damping))`, whatever the matrix. That sets the damping.
        """
        x, residual, size = s.point
        piece = model.linear(model.signs(generic(x.shape, x.dtype, s.steps)))
        system = system_of(
            lambda dx: piece(dx, None)[0], x, self.equation.solver, model.is_transposable
        )
        return system.damped(-residual, jnp.square(size / jnp.maximum(norm(x), 1)) / 4)

    def _may_escape(self, s: State, found: Found) -> Array:
        """Whether to try one: not if rounding is what stalls the steps, nor if they diverge."""
        eps = float(jnp.finfo(self.equation.dtype).eps)
        is_rounding = (found.size < s.point.size / 2) & (
            norm(found.dx) <= eps**0.5 * norm(s.point.x)
        )
        return (s.escapes < _ESCAPES) & ~is_rounding & (s.outward_steps < _DIVERGING)

    def _escape(self, s: State, found: Found) -> Array:
        """A step out of a local minimum: to the model's root if that is not far, or anywhere."""
        x = s.point.x
        reach = jnp.maximum(jnp.abs(x), 1)
        trusts_model = (
            found.is_root & (largest(found.dx) < 100 * largest(reach)) & (s.escapes % 2 == 0)
        )
        return jnp.where(trusts_model, found.dx, 2 * reach * generic(x.shape, x.dtype, s.steps))

    def _outward_steps(self, s: State, x: Array, length: Array) -> Array:
        """How many steps in a row have led outward without shrinking, at a tiny residual.

        `exp(x)` has no root, though its residual gets as small as one likes. Near a true root the
        steps shrink, and there they do not.
        """
        small = precision(self.equation.dtype) * jnp.minimum(largest(s.limits.first), 1)
        is_outward = (length > 0.95 * s.step_length) & (norm(x) > norm(s.point.x))
        is_diverging = is_outward & (largest(s.point.residual) < small)
        return jnp.where(
            length == 0, s.outward_steps, jnp.where(is_diverging, s.outward_steps + 1, 0)
        )

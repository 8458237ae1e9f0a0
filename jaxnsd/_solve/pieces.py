"""Solving a piecewise-linear equation by Newton's method on its pieces.

A piece is a choice of signs for the switches. On it each |z| is `sign * z`, so the equation is
linear. A step solves that linear equation. If the switches at its solution have the signs that were
assumed, it is a root. If not, their signs are the next guess. This is the signed iteration, but in
terms of dx, so that J need not be invertible.

The steps can cycle, change one sign at a time, or meet a singular piece. So there are several
attempts, each from the same start:

0. The plain steps.
1. Round every kink to `hypot(z, width)`, and follow the root while the width shrinks (Chen and
   Harker, Kanzow, Smale). On a monotone complementarity problem that path leads to a solution.
2. From here on, plain steps from other pieces: from all of them, if they are few.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._abs_normal import PiecewiseLinear, sign_or
from jaxnsd._program import generic
from jaxnsd._solve.linear import Method, Solved, impatient, is_dense, system_of
from jaxnsd._solve.loops import SavedSigns, backtrack, largest, norm, traced_once

MAX_RESTARTS = 4096
_MAX_RUN = 1000
# In an obstacle problem the edge of the contact may move by only one switch a step. The rounded
# attempt has no such limit, so the plain one gives way to it early.
_PLAIN_STEPS = 40
_ROUNDED_STEPS = 60
_GAIN = 1e-3  # Once the residual has shrunk by this factor, no further attempt is begun.
_FAINT = 1e-2  # A wrong sign waits if its switch is this small beside the worst.
_LOOSE = 1e-4  # What an iterative solver must gain while the signs are still changing.


class Found(NamedTuple):
    """The best point so far."""

    dx: Array
    size: Array  # The length of its residual.
    is_root: Array
    is_singular: Array  # Whether the piece at the start is singular.
    is_factored: Array  # Whether a piece has needed sparse factors.
    steps: Array


class _Point(NamedTuple):
    dx: Array
    residual: Array
    z: Array


class _Run(NamedTuple):
    point: _Point
    signs: Array
    width: Array
    is_settled: Array  # Whether the last step changed no sign.
    saved: SavedSigns
    steps_left: Array
    steps: Array
    found: Found


def num_attempts(model: PiecewiseLinear, effort: int = MAX_RESTARTS) -> int:
    """The plain run, the rounded one, and as many restarts as are cheap, up to `effort`."""
    s = model.z.size
    affordable = effort * 64**2 // (model.shape[1] + s) ** 2
    return 2 + min(2 ** min(s, 30), effort, affordable) if s else 1


class PieceSearch:
    """A search for a dx with `|model(dx) - target| <= goal` in each row, from `start`."""

    def __init__(
        self, model: PiecewiseLinear, target: Array, start: Array, goal: Array, solver: Method
    ) -> None:
        self.model, self.target = model, target
        self.solver: Method = solver
        self._evaluate = traced_once(self._at)
        self.start = self._at(start, None)
        self.size = norm(self.start.residual)
        eps = float(jnp.finfo(target.dtype).eps)
        self.goal = jnp.maximum(goal, eps**0.5 * largest(self.start.residual))
        self.thinnest = eps**0.5 * self._first_width()
        direction = jnp.abs(generic(start.shape, start.dtype))
        self.signs = sign_or(self.start.z, model.signs(direction))

    def run(self, attempts: Any, max_steps: Any = 2**30) -> Found:
        def attempt(state: tuple[Array, Found]) -> tuple[Array, Found]:
            goes_on = lambda run: (run.steps_left > 0) & is_open(run.found)
            return state[0] + 1, lax.while_loop(goes_on, self._step, self._begin(*state)).found

        is_open = lambda found: ~found.is_root & (found.steps < max_steps)
        no, zero = jnp.array(False), jnp.int32(0)
        first = Found(self.start.dx, self.size, no, no, no, zero)
        goes_on = lambda s: (s[0] < attempts) & is_open(s[1]) & ~self._has_gained(s[1])
        return lax.while_loop(goes_on, attempt, (zero, first))[1]

    def _has_gained(self, found: Found) -> Array:
        """Whether the residual is so much smaller that what is left of it may be rounding."""
        return found.size < _GAIN * self.size

    def _at(self, dx: Array, width: Array | None) -> _Point:
        dy, dz = self.model.increment(dx, None, width)
        return _Point(dx, dy - self.target, self.model.z + dz)

    def _first_width(self) -> Array:
        typical = lambda v: norm(v) / max(v.size, 1) ** 0.5
        width = typical(self.start.z)
        return jnp.where(width > 0, width, typical(self.start.residual))

    def _begin(self, attempt: Array, found: Found) -> _Run:
        """The first state of this attempt."""
        s, dtype = self.signs.size, self.signs.dtype
        if is_few := 2 ** min(s, 30) <= MAX_RESTARTS:
            # An odd multiplier visits every pattern, and soon varies every bit.
            pattern = (attempt - 1) * (int(0.618 * 2**s) | 1)
            flips = (pattern >> jnp.arange(s, dtype=pattern.dtype)) & 1 == 1
        else:
            flips = generic((s,), dtype, attempt) < 0
        signs = jnp.where(flips & (attempt > 1), -self.signs, self.signs)
        width = jnp.where(attempt == 1, self._first_width(), 0)
        steps = jnp.where(attempt > 1, 4 if is_few else 20, min(_MAX_RUN, 50 + s) + _ROUNDED_STEPS)
        steps = jnp.where(attempt == 0, _PLAIN_STEPS, steps)
        point, saved = self._evaluate(self.start.dx, width), SavedSigns(0 * signs, width)
        is_settled = jnp.array(s == 0)
        return _Run(point, signs, width, is_settled, saved, jnp.int32(steps), jnp.int32(0), found)

    def _blended(self, run: _Run) -> Any:
        """The switches whose two sides are blended in this step: the ties, in the very first.

        A start on the obstacle may tie all along it. Each switch that is guessed to be in contact
        then blocks the way to those behind it, and costs a step. A blend lets the load through.
        """
        is_large = not is_dense(self.solver) and run.signs.size > _PLAIN_STEPS
        return (run.point.z == 0) & (run.found.steps == 0) if is_large else np.False_

    def _direction(self, run: _Run) -> Solved:
        """The step to the root of the run's piece, or Newton's step on the rounded map."""
        (_, residual, z), is_rounded = run.point, run.width > 0
        slopes = jnp.where(self._blended(run), run.signs / 2, run.signs)
        piece = self.model.linear(jnp.where(is_rounded, z / jnp.hypot(z, run.width), slopes))
        # The piece has sign * z for |z|. Where the sign is wrong, that is more by 2 sign * z.
        intercepts = jnp.where(~is_rounded & (run.signs * z < 0), 2 * run.signs * z, 0)
        b = -residual - jnp.where(jnp.any(intercepts != 0), piece(None, intercepts)[0], 0)
        rtol = jnp.where(run.is_settled, jnp.min(self.goal) / largest(b) / 4, _LOOSE)
        method = impatient(self.solver, run.found.is_factored)
        system = system_of(lambda dx: piece(dx, None)[0], b, method, self.model.is_transposable)
        return system.solve_or_fit(b, jnp.minimum(rtol, _LOOSE))

    def _step(self, run: _Run) -> _Run:
        direction, is_regular, is_factored = self._direction(run)
        dx, before, is_rounded = run.point.dx, norm(run.point.residual), run.width > 0
        size_at = lambda t: norm(self._evaluate(dx + t * direction, run.width).residual)
        t = jnp.where(is_rounded, backtrack(size_at, before, is_rounded)[0], 1)
        # The width shrinks fast after a full step or none, and little after a short one.
        width = run.width * jnp.where((t == 1) | (t == 0), 0.3, 1 - t / 2)
        width = jnp.where((width > self.thinnest) & (run.steps < _ROUNDED_STEPS), width, 0)
        point = self._evaluate(dx + t * direction, width)

        flipped = _flipped(run.signs, point.z, jnp.where(is_factored & is_regular, 0, _FAINT))
        signs = jnp.where(is_rounded, sign_or(point.z, run.signs), flipped)
        size, steps = norm(point.residual), run.steps + 1
        is_stuck = SavedSigns(run.signs, before).is_repeated(signs, size)
        is_stuck |= run.saved.is_repeated(signs, size)
        is_stuck &= ~is_rounded & ~self._blended(run).any()
        is_stuck |= self._has_gained(run.found) & (size >= run.found.size)
        found = run.found._replace(is_factored=run.found.is_factored | is_factored)
        return _Run(
            point,
            signs,
            width,
            jnp.all(signs == run.signs) & ~is_rounded,
            run.saved.after(steps, jnp.where(is_rounded, 0, signs), size),
            jnp.where(is_stuck | jnp.isinf(size), 0, run.steps_left - 1),
            steps,
            self._record(found, point, jnp.where(width > 0, jnp.inf, size), is_regular),
        )

    def _record(self, found: Found, point: _Point, size: Array, is_regular: Array) -> Found:
        is_root = jnp.all(jnp.abs(point.residual) <= self.goal) & jnp.isfinite(size)
        is_best = is_root | (size < found.size)
        return Found(
            jnp.where(is_best, point.dx, found.dx),
            jnp.where(is_best, size, found.size),
            is_root,
            jnp.where(found.steps == 0, ~is_regular, found.is_singular),
            found.is_factored,
            found.steps + 1,
        )


def _flipped(signs: Array, z: Array, faint: Array) -> Array:
    """The signs of `z`, except that faint disagreements wait until they are the largest left.

    They may be errors of the last solve, and following those makes the signs chatter for ever.
    """
    excess = jnp.where(signs * z < 0, jnp.abs(z), 0)
    return jnp.where(excess > faint * largest(excess), -signs, signs)

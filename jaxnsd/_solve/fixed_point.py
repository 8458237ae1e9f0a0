"""Bosse's modulus and signed iterations.

To solve `J dx + Y w = b`, with `dz = Z dx + L w` and `w = |z + dz| - |z|`, eliminate
`dx = J^-1 (b - Y w)`. That leaves a fixed-point equation in the switches alone:

    dz = c + S (|z + dz| - |z|),    c = Z J^-1 b,    S = L - Z J^-1 Y.

Its right side less its left is the *defect*.

- The modulus iteration adds the defect to dz. As `||u| - |v|| <= |u - v|` in each entry, it
  contracts if S has a p-norm below 1.
- The signed iteration adds `(I - S diag(signs))^-1 defect`, which is Newton's step. It is exact
  once the signs of z + dz are right, but they can cycle.

Bosse iterates on z itself. The increments give the same iterates, without the cancellation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsd._abs_normal import Block, PiecewiseLinear, abs_increment, dot, sign_or
from jaxnsd._solve.linear import LinearSolver, precision, system_of
from jaxnsd._solve.loops import SavedSigns, largest
from jaxnsd._solve.solution import RESULTS, first_of

_PATIENCE = 30  # Steps without a smaller defect, after it has once been small.


@dataclasses.dataclass(frozen=True)
class Approach:
    """The independent choices from which Bosse's six approaches are made."""

    method: str
    store_matrices: bool
    schur: bool
    linear_solver: LinearSolver
    signed_solver: LinearSolver


class _State(NamedTuple):
    dz: Array
    defect: Array
    least: Array  # The smallest defect so far.
    idle_steps: Array  # Steps in a row that have not beaten it.
    saved: SavedSigns
    is_cycle: Array
    is_regular: Array
    steps: Array


class FixedPoint:
    """An iteration, with all that the approach computes once."""

    def __init__(self, model: PiecewiseLinear, approach: Approach, like: Array) -> None:
        self.approach, self.linear = approach, model.linear()
        J = Block(model, "J")
        self.J = system_of(J, like, approach.linear_solver, matrix=J.matrix)
        self.S = None
        if approach.schur:
            L, Y = (Block(model, name).matrix() for name in "LY")
            self.S = L - jax.vmap(self._through_J, 1, 1)(Y)

    def _through_J(self, v: Array) -> Array:
        """Z J^-1 v."""
        return self.linear(self.J.solve(v)[0], None)[1]

    def _times_S(self, w: Array) -> Array:
        if self.S is not None:
            return dot(self.S, w)
        dy, dz = self.linear(None, w)
        return dz - self._through_J(dy)

    def _signed_step(self, signs: Array, defect: Array) -> tuple[Array, Array]:
        """(I - S signs)^-1 defect, which leads to the fixed point of the present signs."""
        product = lambda v: v - self._times_S(signs * v)
        S, matrix = self.S, None
        if S is not None:
            matrix = lambda: jnp.eye(len(S), dtype=S.dtype) - S * signs[None, :]
        # Without S, a product holds a solve with J, which JAX cannot transpose.
        system = system_of(product, defect, self.approach.signed_solver, S is not None, matrix)
        return system.solve(defect, float(jnp.finfo(defect.dtype).eps) ** 0.5)[:2]

    def correct(self, z: Array, b: Array, gain: Array, max_steps: Any) -> tuple[Array, Any, Array]:
        """The dx that changes dy by `b` from a point with switches `z`; a result; the steps taken.

        It stops once the defect of the fixed-point equation has shrunk by the factor `gain`.
        """
        plain, is_invertible, _ = self.J.solve(b)
        c = self.linear(plain, None)[1]
        first = largest(c)
        goal = jnp.maximum(gain, precision(c.dtype)) * first
        is_diverging = lambda s: ~(largest(s.defect) * precision(c.dtype) <= first)

        def goes_on(s: _State) -> Array:
            is_sound = s.is_regular & ~s.is_cycle & ~is_diverging(s) & (s.idle_steps < _PATIENCE)
            return is_sound & (largest(s.defect) > goal) & (s.steps < max_steps)

        zero, unseen = jnp.int32(0), SavedSigns(jnp.zeros_like(z), first)
        start = _State(0 * z, c, first, zero, unseen, jnp.array(False), is_invertible, zero)
        last = lax.while_loop(goes_on, self._stepper(z, c), start) if z.size else start
        dy, _ = self.linear(None, abs_increment(z, last.dz))
        result = first_of(
            (~last.is_regular, RESULTS.singular),
            (is_diverging(last), RESULTS.diverged),
            (last.is_cycle, RESULTS.cycled),
            otherwise=RESULTS.stagnated,
        )
        return self.J.solve(b - dy)[0], result, last.steps

    def _stepper(self, z: Array, c: Array) -> Callable[[_State], _State]:
        def step(s: _State) -> _State:
            change, is_regular, signs = s.defect, s.is_regular, sign_or(z + s.dz, 1)
            if self.approach.method == "signed":
                change, is_regular = self._signed_step(signs, s.defect)
            dz, steps = s.dz + change, s.steps + 1
            defect = c + self._times_S(abs_increment(z, dz)) - dz
            size, saved, is_cycle = largest(defect), s.saved, s.is_cycle
            idle_steps = jnp.where(
                (size >= s.least) & (s.least < 1e-3 * largest(c)), s.idle_steps + 1, 0
            )
            if self.approach.method == "signed":
                following = sign_or(z + dz, 1)
                is_still = jnp.all(following == signs)
                is_cycle = saved.is_repeated(following, size) & ~is_still
                saved = saved.after(steps, following, size)
                # With unchanged signs the step was exact, and a further one gains nothing.
                idle_steps = jnp.where(is_still, _PATIENCE, idle_steps)
            least = jnp.minimum(size, s.least)
            return _State(dz, defect, least, idle_steps, saved, is_cycle, is_regular, steps)

        return step

"""Solving `form(dx) = dy`.

The method, from `pieces.py` or `fixed_point.py`, runs inside iterative refinement: evaluate the
true residual, solve for a correction, and repeat while that at least halves the residual. So the
errors of inexact linear solves and of stored matrices do not limit the accuracy, and success never
rests on a method's own estimate.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsd._abs_normal import AbsNormalForm, Block, PiecewiseLinear, Stored, model_jit
from jaxnsd._program import trace
from jaxnsd._solve.fixed_point import Approach, FixedPoint
from jaxnsd._solve.implicit import implicit_root
from jaxnsd._solve.linear import MAX_DIRECT, LinearSolver, choose
from jaxnsd._solve.loops import either, largest, norm
from jaxnsd._solve.pieces import PieceSearch, num_attempts
from jaxnsd._solve.solution import RESULTS, Solution, deliver, first_of, not_square
from jaxnsd._solve.tolerance import Limits, check_options, limits

_MAX_STEPS = {"auto": 50_000, "modulus": 10_000, "signed": 1_000}


def solve_abs_normal(
    form: AbsNormalForm,
    dy: Any,
    *,
    method: Literal["auto", "modulus", "signed"] = "auto",
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    store_matrices: bool | None = None,
    schur: bool | None = None,
    linear_solver: LinearSolver | None = None,
    signed_solver: LinearSolver | None = None,
    throw: bool = True,
) -> Solution:
    """Find a dx with `form(dx) = dy`, for a form with as many outputs as inputs.

    Success means that the residual, evaluated afresh, is within the tolerance. The solution can be
    differentiated with respect to `dy` and the form. Options left at None are chosen by size.

    Args:
        form: From `abs_normal_form` or `AbsNormalForm.from_matrices`.
        dy: A pytree like `form.y`, or one scalar for every entry.
        method: "modulus" iterates `z <- c + S |z|` and "signed" `z <- (I - S sign(z))^-1 c`,
            where `S = L - Z J^-1 Y`. Both need an invertible J and converge if S is small. "auto"
            is Newton's method on the pieces, with safeguards, and needs neither.
        tol: The largest absolute residual to accept. The default fits the dtype and the scale.
        max_steps: The most iterations, or for "auto" the most linear systems.
        store_matrices: Whether to compute Z, L, J and Y, or only products with them.
        schur: Whether to compute S. Not for "auto".
        linear_solver: For J, or with "auto" for a piece: "direct", "iterative" or a Lineax solver.
        signed_solver: The same, for `I - S sign(z)`. Only for "signed".
        throw: Whether to raise a failure, or return it.

    >>> import jax.numpy as jnp
    >>> from jaxnsd import abs_normal_form, solve_abs_normal
    >>> form = abs_normal_form(lambda x: jnp.maximum(x, 0) + x, jnp.array([-1.0, 1.0]))
    >>> print(solve_abs_normal(form, jnp.array([3.0, -3.0])).value)
    [ 2. -2.]
    """
    if not isinstance(form, AbsNormalForm):
        raise TypeError(f"`form` must be an AbsNormalForm, not {type(form).__name__}.")
    check_options(tol, max_steps)
    approach = _approach(form.model, method, store_matrices, schur, linear_solver, signed_solver)
    dtype = form.offset.dtype
    is_scalar = jax.tree.structure(dy).num_nodes == 1 and dy is not None and not jnp.ndim(dy)
    target = jnp.asarray(dy if is_scalar else form.outputs.ravel(dy, "`dy`"), dtype) - form.offset
    m, n = form.model.shape
    if m != n:
        return not_square(form.inputs.unravel(jnp.zeros(n, dtype)), (m, n), target, throw)
    coarsest = min(form.inputs.dtypes + form.outputs.dtypes, key=lambda t: jnp.finfo(t).nmant)
    steps = _MAX_STEPS[method] if max_steps is None else max_steps
    dx, (result, stats) = _solve(approach, coarsest, form.model, target, tol, steps)
    return deliver(Solution(form.inputs.unravel(dx), result, stats), throw)


def _approach(
    model: PiecewiseLinear, method: str, store: Any, schur: Any, linear: Any, signed: Any
) -> Approach:
    if method not in _MAX_STEPS:
        raise ValueError(f'`method` must be "auto", "modulus" or "signed", got {method!r}.')
    if method == "auto" and (schur or signed is not None):
        raise ValueError('`schur` and `signed_solver` need method="modulus" or method="signed".')
    n, s = model.shape[1], model.z.size
    # One factorisation of J serves every step, so it pays at a larger size.
    linear = choose(linear, n <= (MAX_DIRECT if method == "auto" else 4 * MAX_DIRECT))
    if schur is None:
        schur = method != "auto" and linear == "direct" and s <= 2 * MAX_DIRECT
    signed = choose(signed, schur and s <= MAX_DIRECT, "signed_solver")
    return Approach(method, bool(store), bool(schur), linear, signed)


class _State(NamedTuple):
    dx: Array
    residual: Array
    z: Array
    limits: Limits
    is_slow: Array
    failure: RESULTS
    steps: Array


@functools.partial(model_jit, static=(0, 1))
def _solve(
    approach: Approach, dtype: Any, model: PiecewiseLinear, target: Array, tol: Any, max_steps: Any
) -> tuple[Array, Any]:
    def find(_: Any, model: PiecewiseLinear, target: Array, tol: Any, max_steps: Any) -> Any:
        last = _refine(approach, dtype, model, target, tol, max_steps)
        result = first_of(
            (last.limits.accepts(last.residual), RESULTS.successful),
            (jnp.isinf(largest(last.residual)), RESULTS.nonfinite),
            (last.steps >= max_steps, RESULTS.max_steps_reached),
            otherwise=last.failure,
        )
        residual = jnp.max(jnp.abs(last.residual), initial=0)
        return last.dx, (result, {"steps": last.steps, "residual": residual})

    program, params, _ = trace(lambda dx: model.increment(dx)[0] - target, target)
    solver = choose(None, approach.linear_solver == "direct")
    return implicit_root(find, program, solver, None, params, (model, target, tol, max_steps))


def _refine(
    approach: Approach, dtype: Any, model: PiecewiseLinear, target: Array, tol: Any, max_steps: Any
) -> _State:
    """Correct dx from its true residual, for as long as that helps."""
    residual_at = lambda dx: model.increment(dx)[0] - target
    correct = _corrector(approach, model, target)

    def goes_on(s: _State) -> Array:
        is_open = ~s.limits.is_reached(s.residual) & jnp.isfinite(s.residual).all()
        return is_open & ~s.is_slow & (s.steps < max_steps)

    def step(s: _State) -> _State:
        dx, failure, steps = correct(s, max_steps - s.steps)
        dy, dz = model.increment(dx)
        size, before = norm(dy - target), norm(s.residual)
        new = dx, dy - target, model.z + dz, limits(residual_at, dx, dy - target, tol, dtype, first)
        dx, residual, z, bounds = either(size < before, new, s[:4])
        return _State(dx, residual, z, bounds, ~(size < before / 2), failure, s.steps + steps)

    zero = jnp.zeros_like(target)
    residual = residual_at(zero)
    first = limits(residual_at, zero, residual, tol, dtype)
    start = _State(
        zero, residual, model.z, first, jnp.array(False), RESULTS.stagnated, jnp.int32(0)
    )
    return lax.while_loop(goes_on, step, start)


def _corrector(
    approach: Approach, model: PiecewiseLinear, target: Array
) -> Callable[[_State, Array], tuple[Array, RESULTS, Array]]:
    """A function that gives a better dx, the result to report if it is not, and the steps taken."""
    if approach.store_matrices:
        model = Stored(model.z, *(Block(model, name).matrix() for name in "ZLJY"))

    def search(s: _State, max_steps: Array) -> tuple[Array, RESULTS, Array]:
        # A residual that is already acceptable is only polished, without restarts.
        attempts = jnp.where(s.limits.accepts(s.residual), 1, num_attempts(model))
        searcher = PieceSearch(model, target, s.dx, s.limits.goal, approach.linear_solver)
        found = searcher.run(attempts, max_steps)
        failure = RESULTS.where(found.is_singular, RESULTS.singular, RESULTS.stagnated)
        return found.dx, failure, found.steps

    if approach.method == "auto":
        return search
    iteration = FixedPoint(model, approach, target)

    def iterate(s: _State, max_steps: Array) -> tuple[Array, RESULTS, Array]:
        gain = jnp.minimum(largest(s.limits.goal) / largest(s.residual) / 4, 0.1)
        change, failure, steps = iteration.correct(s.z, -s.residual, gain, max_steps)
        return s.dx + change, failure, steps

    return iterate

"""The entry point: checking a call, choosing its methods, and attaching the derivative."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import Tracer
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.typing import ArrayLike

from jaxnsd._abs_normal import Layout, common_dtype, join
from jaxnsd._program import (
    Program,
    Values,
    check_args,
    check_function,
    compiled,
    is_dynamic,
    is_eager,
    is_float,
    listed_functions,
    split_leaves,
    substituted,
    trace,
)
from jaxnsd._solve.bounds import flat_bounds, is_number
from jaxnsd._solve.implicit import without_reverse_rules
from jaxnsd._solve.loops import only_if
from jaxnsd._solve.minimum.descent import Descent, Evidence
from jaxnsd._solve.minimum.problem import Box, Outcome, Problem
from jaxnsd._solve.minimum.quasi_newton import QuasiNewton
from jaxnsd._solve.minimum.reading import read
from jaxnsd._solve.minimum.sensitivity import Conditions
from jaxnsd._solve.solution import RESULTS, Solution, deliver
from jaxnsd._solve.tolerance import check_options


def minimize(
    f: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    lower: Any = -math.inf,
    upper: Any = math.inf,
    constraints: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 5000,
    throw: bool = True,
) -> Solution:
    """Find a local minimum of a function with kinks: `f(x, *args)`, a scalar.

    Success means that the point returned is [stationary](minimize.md#what-success-means), and that
    no side that was tried of a kink leads further down. The point lands on its kinks to rounding,
    and can be differentiated with respect to `args`, the bounds and what `f` closes over. The
    minimum need not be the lowest: `find_minimum` proves that.

    Args:
        f: A jittable function.
        x0: Where to start: a pytree. Leaves that are not floating-point are held fixed.
        args: Further arguments for `f` and the constraints.
        lower, upper: Scalars, arrays or pytrees that broadcast to `x0`. No function is evaluated
            outside them.
        constraints: A function `g(x, *args)` or a list of them. Each element must be at most 0.
            They may have kinks, and need not hold at `x0`.
        tol: The largest `stats["stationarity"]` to accept, and the length of step at which to stop.
            Both are relative. By default the solver goes on while it makes progress.
        max_steps: The most steps.
        throw: Whether to raise a failure, or return it with the best point.

    >>> import jax.numpy as jnp
    >>> from jaxnsd import minimize
    >>> lasso = lambda x, y: jnp.sum((x - y) ** 2) / 2 + jnp.sum(jnp.abs(x))
    >>> solution = minimize(lasso, jnp.ones(3), args=(jnp.array([3.0, 0.5, -2.0]),))
    >>> print(solution.value.round(5), solution.stats["active_kinks"])
    [ 2.  0. -1.] 1
    """
    check_options(tol, max_steps)
    check_args(args)
    functions = [f, *listed_functions(constraints)]
    check_function("minimize", f)
    if not all(map(callable, functions)):
        raise TypeError(f"`constraints` must be a function or a list of them, got {constraints!r}.")
    unknowns = Layout.of(x0, "`x0`")
    if not unknowns.size:
        raise ValueError("`x0` is empty: there is nothing to solve for.")
    x = unknowns.ravel(x0, "`x0`").astype(common_dtype(unknowns.dtype, jnp.float32))
    box, is_valid = None, True
    if not (is_number(lower, -math.inf) and is_number(upper, math.inf)):
        low, high, is_valid = flat_bounds(lower, upper, x0, unknowns, throw)
        box = low.astype(x.dtype), high.astype(x.dtype)

    dtypes = list(unknowns.dtypes)
    data, with_data = split_leaves(args, is_dynamic)

    def flat(data: Values, x: Array) -> Array:
        results = [
            _checked(g(unknowns.unravel(x, x0), *with_data(data)), i)
            for i, g in enumerate(functions)
        ]
        dtypes.extend(jnp.result_type(y) for y in jax.tree.leaves(results))
        return join(jax.tree.leaves(results), x.dtype)

    program, consts, _ = trace(flat, data, x)
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)
    inputs = [*consts, *data], box, _Options(x, tol, max_steps)
    # Most functions never need the second method, so a call that can see that does not compile it.
    is_traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(inputs)) or not is_eager()
    found, wants_more = compiled(_solve, program, eps, is_traced, on_host=True)(*inputs)
    if not is_traced and wants_more:
        found = compiled(_resume, program, eps)(*inputs, found)

    names = "objective", "steps", "stationarity", "active_kinks", "violation"
    result = found.result
    if box is not None:
        result = RESULTS.where(is_valid, result, RESULTS.invalid_bounds)
    stats = {name: getattr(found, name) for name in names}
    return deliver(Solution(unknowns.unravel(found.x, x0), result, stats), throw, "stationarity")


def _checked(result: Any, index: int) -> Any:
    """The objective's, or else a constraint's."""
    name = "A constraint's result" if index else "The objective"
    leaves = jax.tree.leaves(result)
    if index and any(jnp.result_type(leaf) == jnp.bool_ for leaf in leaves):
        raise TypeError(f"{name} is a boolean. For `g(x) <= c`, return `g(x) - c`.")
    layout = Layout.of(result, name)
    if not all(layout.chosen):
        raise TypeError(f"{name} must hold only floating-point numbers.")
    if not index and layout.size != 1:
        raise TypeError(f"`minimize` needs a scalar, but `f` returns {layout.size} numbers.")
    return result


class _Options(NamedTuple):
    start: Array
    tol: Any
    max_steps: Any


def _solve(
    program: Program, eps: float, is_whole: bool, params: Values, box: Box | None, options: _Options
) -> tuple[Outcome, Array]:
    """The outcome, and whether `_resume` is still needed. With `is_whole` it has been run."""
    program, params = without_reverse_rules(program.prune(), params)
    (x, objective, _), (found, _, wants_more) = _minimum(
        program, eps, is_whole, params, box, options
    )
    return found._replace(x=x, objective=objective), wants_more


def _resume(
    program: Program, eps: float, params: Values, box: Box | None, options: _Options, found: Outcome
) -> Outcome:
    problem = Problem(program, eps, params, box, options.start)
    return QuasiNewton(problem, options.tol, options.max_steps, read(program).is_forward).run(found)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _minimum(
    program: Program, eps: float, is_whole: bool, params: Values, box: Box | None, options: _Options
) -> tuple[tuple[Array, Array, Array], tuple[Outcome, Evidence | None, Array]]:
    """What has a derivative (x, the objective, and the y of `Conditions`), and what has none."""
    problem, reading = Problem(program, eps, params, box, options.start), read(program)
    if reading.has_model:
        descent = Descent(problem, options.tol, options.max_steps, not reading.hides_kinks)
        found, evidence = descent.run()
        y = jnp.zeros_like(jnp.concatenate(evidence.multipliers))
    else:
        found, evidence, y = _unsolved(problem), None, options.start[:0]
    has_ended = (found.result == RESULTS.successful) | (found.result == RESULTS.unbounded)
    wants_more = ~has_ended & jnp.isfinite(found.objective) & reading.hides_kinks
    if is_whole and reading.hides_kinks:
        found = only_if(
            wants_more, functools.partial(_resume, program, eps, params, box, options), found
        )
    return (found.x, found.objective, y), (found, evidence, wants_more)


def _unsolved(problem: Problem) -> Outcome:
    values, zero = problem.values(problem.start), jnp.int32(0)
    unknown = jnp.full_like(values[0], jnp.inf)
    result = RESULTS.where(jnp.isfinite(values).all(), RESULTS.stagnated, RESULTS.nonfinite)
    violation = jnp.where(jnp.all(values[1:] <= 0), 0, unknown)
    return Outcome(problem.start, values[0], unknown, violation, zero, result, zero)


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
def _(program: Program, eps: float, is_whole: bool, primals: Any, tangents: Any) -> Any:
    (x, objective, y), report = _minimum(program, eps, is_whole, *primals)
    (params, box, options), (found, evidence, wants_more) = primals, report
    leaves, structure = jax.tree.flatten((params, box))
    pairs = enumerate(jax.tree.leaves(tangents[:2]))
    moving = {i: t for i, t in pairs if type(t) is not SymbolicZero and is_float(leaves[i])}
    data = lambda values: structure.unflatten(substituted(leaves, moving, values))
    values, changes = [leaves[i] for i in moving], list(moving.values())
    if not moving:
        results = jax.tree.map(jnp.zeros_like, (x, objective, y))
    elif evidence is None:
        nan = jnp.nan * join(changes, x.dtype).sum()
        results = jax.tree.map(lambda v: jnp.broadcast_to(nan, v.shape), (x, objective, y))
    else:
        fixed = jax.lax.stop_gradient((params, box, options.start))
        problem = Problem(program, eps, fixed[0], fixed[1], fixed[2])
        conditions = Conditions(problem, *jax.lax.stop_gradient((x, evidence)))
        _, b = jax.jvp(lambda v: conditions.residual(x, y, *data(v)), (values,), (changes,))
        is_known = (found.result == RESULTS.successful) & ~wants_more
        dx, dy = conditions.tangents(x, y, -b * jnp.where(is_known, 1, jnp.nan), params, box)
        value = lambda x, v: problem.at(x, data(v)[0]).values[0]
        results = dx, jax.jvp(value, (x, values), (dx, changes))[1], dy
    return ((x, objective, y), report), (results, jax.tree.map(zero_from_primal, report))

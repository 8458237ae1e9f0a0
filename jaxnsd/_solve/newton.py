"""`newton`: its arguments, the choice of a linear solver, and the derivative of the root."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsd._abs_normal import Layout, common_dtype, join
from jaxnsd._program import (
    Program,
    Values,
    check_args,
    compiled,
    generic,
    is_dynamic,
    split_leaves,
    trace,
)
from jaxnsd._solve.implicit import implicit_root, piecewise, without_reverse_rules
from jaxnsd._solve.iteration import Equation
from jaxnsd._solve.linear import MAX_DIRECT, LinearSolver, Structure, choose, detect, guess
from jaxnsd._solve.solution import Solution, deliver, not_square
from jaxnsd._solve.stages import in_stages
from jaxnsd._solve.tolerance import check_options


def newton(
    f: Callable[..., Any],
    x0: Any,
    *,
    args: tuple[Any, ...] = (),
    tol: ArrayLike | None = None,
    max_steps: int = 200,
    linear_solver: LinearSolver | None = None,
    throw: bool = True,
) -> Solution:
    """Find a root of a piecewise-smooth function: `f(x, *args) = 0`.

    Each step solves the abs-linear model of `f`, kinks included, and searches along the result for
    a smaller residual. Failing that it tries a Levenberg-Marquardt step, then a few long steps out
    of the local minimum, so the root need not be the nearest. If the equations or the unknowns are
    badly scaled, it rescales them. Success means that the residual of `f` itself is within the
    tolerance. The root can be differentiated with respect to `args` and to what `f` closes over, by
    the implicit function theorem.

    Args:
        f: A jittable function with as many floating-point results as `x0` has unknowns.
        x0: Where to start: a pytree. Leaves that are not floating-point are held fixed.
        args: Further arguments for `f`.
        tol: The largest absolute residual to accept. The default fits the dtype and the scale.
        max_steps: The most Newton steps.
        linear_solver: "direct", "iterative" (matrix-free) or a Lineax solver. By default a
            sparse Jacobian is detected and factored as such. Any other is factored up to 1,024
            unknowns.
        throw: Whether to raise a failure, or return it.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> from jaxnsd import newton
    >>> f = lambda x, c: jnp.maximum(x, 0) ** 2 + jnp.abs(x) - c
    >>> root, derivative = jax.value_and_grad(lambda c: newton(f, 5.0, args=(c,)).value)(6.0)
    >>> print(f"{root:.4f} {derivative:.4f}")
    2.0000 0.2000
    """
    return deliver(find_root(f, x0, args, None, tol, max_steps, linear_solver, throw), throw)


def find_root(
    f: Callable[..., Any],
    x0: Any,
    args: Any,
    box: Any,
    tol: Any,
    steps: Any,
    solver: Any,
    throw: bool,
) -> Solution:
    """`newton`, with the flat iterates kept inside `box`, if there is one."""
    check_options(tol, steps)
    check_args(args)
    unknowns, results = Layout.of(x0, "`x0`"), []
    data, with_data = split_leaves(args, is_dynamic)

    def flat(data: Values, x: Array) -> Array:
        y = f(unknowns.unravel(x, x0), *with_data(data))
        results.append(Layout.of(y, "The function's result"))
        return join(results[-1].leaves(y, "The function's result"), x.dtype)

    x = unknowns.ravel(x0, "`x0`")
    if not x.size:
        raise ValueError("`x0` is empty: there is nothing to solve for.")
    x = x.astype(common_dtype(x.dtype, jnp.float32))
    program, consts, _ = trace(flat, data, x)
    params = [*consts, *data]
    if results[-1].size != x.size:
        return not_square(x0, (results[-1].size, x.size), program(*params, x)[0], throw)
    coarsest = min(unknowns.dtypes + results[-1].dtypes, key=lambda t: jnp.finfo(t).nmant)
    structure, guesses = detect(program, params) if solver is None else (None, False)
    static = choose(solver, x.size <= MAX_DIRECT), guesses, coarsest
    solve = compiled(_solve, program, *static, on_host=True)
    x, (result, stats) = solve(structure, params, x, box, tol, steps)
    return Solution(unknowns.unravel(x, x0), result, stats)


def _solve(
    program: Program,
    solver: LinearSolver,
    guesses: bool,
    dtype: Any,
    structure: Structure | None,
    params: Values,
    *options: Any,
) -> tuple[Array, Any]:
    program, params = without_reverse_rules(program, params)
    pruned = program.prune()
    if guesses:
        structure = _guessed(pruned, *lax.stop_gradient((params, options[0])))

    def find(params: Values, structure: Structure | None, x: Array, *rest: Any) -> Any:
        return in_stages(Equation(pruned, structure or solver, dtype, params, *rest), x)

    return implicit_root(find, program, solver, structure, params, (structure, *options))


def _guessed(program: Program, params: Values, x: Array) -> Structure:
    """A guess at the structure, from a blend of the pieces at `x`, in which all of them show."""
    _, model = piecewise(program, params, x)
    blend = model.linear(generic(model.z.shape, x.dtype))
    return guess(lambda dx: blend(dx, None)[0], x, sum(map(jnp.size, params)))

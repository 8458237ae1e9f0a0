"""The derivative of a root with respect to the parameters of its equation.

If F(p, x(p)) = 0, then F_x dx + F_p dp = 0, so `dx = -F_x^-1 F_p dp`: one linear solve, whatever
steps found the root.

At a kink, F_x and F_p must belong to the same piece. JAX's own derivatives need not, since each
kink breaks its tie alone. So both are taken from the abs-linear model in x and p together, on the
piece that one generic direction enters.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxnsd._abs_normal import Mode, Restricted, Taped, join, record, run_with_switches
from jaxnsd._program import Flow, Op, Program, Values, generic, is_float, substituted
from jaxnsd._solve.linear import LinearSolver, Method, Structure, system_of

LENIENT = Mode("newton", strict=False)


def piecewise(program: Program, params: Values, x: Array) -> tuple[Array, Restricted]:
    """The value and the model at `x` of `program(*params, x)`, a function between flat vectors."""
    values, tape = record(lambda x: run_with_switches(program, LENIENT, params, [x]), [x])
    return join(values, x.dtype), Restricted(Taped(tape))


def without_reverse_rules(program: Program, params: Values) -> tuple[Program, Values]:
    """The same equation, with the result of each `custom_vjp` of the parameters as a parameter.

    The implicit derivative runs the linearized equation forward, which such a rule cannot do.
    Computed beforehand, it is differentiated by JAX alone.
    """
    is_reverse = lambda op: op.name == "call" and op.params["kind"] == "custom_vjp"
    if not any(map(is_reverse, program.all_ops())):
        return program, params

    def keep(call: Op) -> bool:
        return call.params["kind"] != "jit" or not any(map(is_reverse, call.all_ops()))

    program = program.inline(keep)
    *inputs, x = program.inputs
    moving = Flow(program).downstream([x])
    early = [op for op in program.ops if moving.isdisjoint(op.inputs)]
    cut = [var for op in early if any(map(is_reverse, op.all_ops())) for var in op.outputs]
    values = program.slice(inputs, cut)(*params)
    return program.slice([*inputs, *cut, x], program.outputs), [*params, *values]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def implicit_root(
    find: Callable[..., Any],
    program: Program,
    solver: LinearSolver,
    structure: Structure | None,
    params: Values,
    options: Any,
) -> tuple[Array, Any]:
    """`find(params, *options)`: a root of `program(*params, x)`, and a report on the search.

    Its derivative comes from the equation, not from the search. At a kink it is that of one
    adjacent piece, and if that piece is singular, it is NaN. A `structure` overrides the `solver`.
    """
    return find(params, *options)


@functools.partial(implicit_root.defjvp, symbolic_zeros=True)
def _(find: Any, program: Program, solver: LinearSolver, primals: Any, tangents: Any) -> Any:
    x, report = implicit_root(find, program, solver, *primals)
    structure, params, _ = primals
    dx = _tangent(program, structure or solver, params, x, tangents[1])
    return (x, report), (dx, jax.tree.map(zero_from_primal, report))


def _tangent(program: Program, solver: Method, params: Values, x: Array, tangents: Values) -> Array:
    pairs = enumerate(tangents)
    moving = {i: t for i, t in pairs if type(t) is not SymbolicZero and is_float(params[i])}
    if not moving:
        return jnp.zeros_like(x)

    def residual(x: Array, *values: Array) -> Values:
        return run_with_switches(program, LENIENT, substituted(params, moving, values), [x])

    model = Restricted(Taped(record(residual, [x, *(params[i] for i in moving)])[1], x.dtype))
    piece = model.linear(model.signs(generic(model.shape[1:], x.dtype)))
    product = lambda dx: piece(jnp.pad(dx, (0, model.shape[1] - x.size)), None)[0]
    b = piece(join([jnp.zeros_like(x), *moving.values()], x.dtype), None)[0]

    def solve(product: Any, b: Array, is_flipped: bool = False) -> Array:
        system = system_of(product, b, solver, model.is_transposable, is_flipped=is_flipped)
        dx, is_solved, _ = system.solve_or_fit(b)
        return jnp.where(is_solved, dx, jnp.nan)

    pull_back = functools.partial(solve, is_flipped=True) if model.is_transposable else None
    return -lax.custom_linear_solve(product, b, solve, pull_back)

"""Running a program in float64, whether or not `jax_enable_x64` is on."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from jaxnsd._clarke.core.autodiff import SCATTERS, wide_version
from jaxnsd._clarke.core.calls import NO_DERIVATIVE, is_black_box
from jaxnsd._clarke.core.selections import AS_SELECTION
from jaxnsd._clarke.limit.inlining import as_call, open_solves, solver_of
from jaxnsd._clarke.rewrite.log_beta import sealed_log_betas
from jaxnsd._program import (
    Atom,
    Constant,
    Op,
    Program,
    Values,
    calls_jax,
    closed_program,
    is_float,
    is_inexact,
    is_jaxpr,
)

# The fractions of the irrational constants in JAX's rules.
_CONSTANTS = [
    math.frexp(c**power)[0]
    for c in (math.pi, math.sqrt(math.pi), math.sqrt(2 * math.pi), math.log(2), math.log(10))
    for power in (1, -1)
]


def double(dtype: Any) -> np.dtype:
    return np.dtype("complex128" if jnp.issubdtype(dtype, jnp.complexfloating) else "float64")


def widened(x: Any) -> Any:
    return x.astype(double(x.dtype)) if is_inexact(x) else x


def wide_constant(atom: Constant) -> Any:
    """A constant in float64. The rule of `erf` holds 2 / sqrt(pi), which must still fit `erf`."""
    [x] = as_typed([atom], [atom.value])
    if not is_float(atom) or atom.shape:
        return widened(x)
    stored = float(np.asarray(atom.value, atom.dtype))
    fraction, exponent = math.frexp(stored)
    exact = (c for c in _CONSTANTS if atom.dtype == np.float32 and np.float32(c) == abs(fraction))
    return np.float64(math.ldexp(math.copysign(next(exact, fraction), stored), exponent))


def as_typed(atoms: Sequence[Atom], values: Sequence[Any]) -> Values:
    """`values` in the dtypes of `atoms`. A Python number is rounded as the program rounds it."""
    is_number = lambda atom: atom.dtype == bool or jnp.issubdtype(atom.dtype, jnp.number)
    pairs = zip(atoms, values, strict=True)
    return [jnp.asarray(x, atom.dtype) if is_number(atom) else x for atom, x in pairs]


def bind_as_typed(op: Op, args: Values) -> Values:
    """`op` in its own precision, from and to float64."""
    return [*map(widened, op.bind(*as_typed(op.inputs, args)))]


def bind_wide(op: Op, args: Values) -> Values:
    """`op` in float64. A kernel, or what holds code for one dtype, keeps its own precision."""
    if not any(map(is_inexact, (*op.inputs, *op.outputs))):
        return op.bind(*args)
    holds_code = op.name not in SCATTERS and any(map(is_jaxpr, jax.tree.leaves(op.params)))
    if op.name in ("bitcast_convert_type", "nextafter"):
        return bind_as_typed(op, args)
    if op.name == "reduce_precision":
        return args
    if holds_code or op.name in ("pure_callback", "ffi_call") or is_black_box(op):
        return sequential_vmap(lambda *xs: bind_as_typed(op, [*xs]))(*args)
    wide = wide_version(op, double)
    if op.name == "conv_general_dilated":  # As one grouped convolution, a lane's NaN would spread.
        wide = sequential_vmap(lambda *xs: wide_version(op, double)(*xs))
    try:
        return [*map(widened, wide(*args))]
    except NO_DERIVATIVE:
        return bind_as_typed(op, args)


def spelt_out(program: Program, linear: Sequence[Atom]) -> Program:
    """`program` without calls, effects and checks, and with its kinks and solvers opened."""

    def spell(op: Op) -> Op:
        if op.name in ("custom_linear_solve", "linear_solve"):
            return solver_of(op)
        if calls_jax(op, "polar") and len(op.outputs) == 3 and _is_aligned(op):
            return as_call(op, closed_program(_polar, op.inputs))
        if op.name == "cond" and len(quiet := [*filter(_cannot_raise, op.bodies)]) == 1:
            return as_call(dataclasses.replace(op, inputs=op.inputs[1:]), *quiet)
        if op.name in AS_SELECTION and is_float(op.inputs[0]):
            selection = closed_program(functools.partial(_selection, op), op.inputs)
            return as_call(op, selection)
        return dataclasses.replace(op, bodies=tuple(body.prune() for body in op.bodies))

    return open_solves(sealed_log_betas(program), linear).prune().replaced(spell).inline().prune()


def _is_aligned(call: Op) -> bool:
    """Whether its operands and results have one layout. Under `vmap` they need not."""
    shapes = {x.shape for x in (*call.inputs, *call.outputs)}
    return len(shapes) == 1 and all(op.name != "transpose" for op in call.all_ops())


def _polar(x: Any, y: Any) -> Values:
    """The radius and the unit vector. JAX scales them up at 0, which would overflow at a step."""
    radius = jnp.sqrt(jnp.square(x) + jnp.square(y))
    return [radius, x / radius, y / radius]


def _cannot_raise(branch: Program) -> bool:
    """Equinox's `error_if` has had its say at the point. A step that fails is only a bad step."""
    callbacks = (op.params["callback"] for op in branch.ops if op.name == "pure_callback")
    return not any(
        getattr(f.callback_func, "__module__", "") == "equinox._errors" for f in callbacks
    )


def _selection(op: Op, *args: Any) -> Values:
    """A selection alone could drop a NaN, and hide that a step has left the domain of f."""
    args = tuple(as_typed(op.inputs, args))  # Weak types would now be promoted to float64.
    chosen = AS_SELECTION[op.name](op, *args)
    if op.name not in ("max", "min"):
        return [chosen]
    return [jnp.where(jnp.isnan(args[0]) | jnp.isnan(args[1]), jnp.nan, chosen)]


def in_float64(function: Callable[[Any, Any], Any], state: Any, extra: Any) -> Any:
    """`function(state, extra)`, which has the type of `state`, traced with float64 turned on.

    JAX traces again when it batches and when it lowers, by which time a `with` block has ended. So
    the call is one primitive, whose rules each turn float64 on. No other transform sees inside it.
    """
    (leaves, tree), (others, other_tree) = map(jax.tree.flatten, (state, extra))

    def flat(*args: Any) -> Values:
        operands = tree.unflatten(args[: len(leaves)]), other_tree.unflatten(args[len(leaves) :])
        return jax.tree.leaves(function(*operands))

    return tree.unflatten(_float64_p.bind(*leaves, *others, function=flat, count=len(leaves)))


def _traced(function: Callable[..., Values], avals: Any, count: int) -> Callable[..., Values]:
    """`function`, or no change of the state if it cannot run. A regular point does not need it."""
    try:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return jaxpr_as_fun(jax.make_jaxpr(function)(*avals))
    except NO_DERIVATIVE as error:
        warnings.warn(
            "jaxnsd cannot run this function in float64, and will find no limit at its singular "
            f"points. Pass `extrapolate=False` to accept that. The cause: {error}",
            stacklevel=1,
        )
        return lambda *args: [*args[:count]]


def _run(*args: Any, function: Callable[..., Values], count: int) -> Values:
    args = tuple(map(jnp.asarray, args))
    with jax.enable_x64(True):
        return _traced(function, [*map(jax.typeof, args)], count)(*args)


def _lower(context: Any, *args: Any, function: Callable[..., Values], count: int) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(_traced(function, context.avals_in, count))(context, *args)


def _batch(
    args: Values, axes: Values, function: Callable[..., Values], count: int
) -> tuple[Values, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    state = [batching.bdim_at_front(args[i], axes[i], size) for i in range(count)]
    mapped = jax.vmap(function, (*[0] * count, *axes[count:]))
    return _float64_p.bind(*state, *args[count:], function=mapped, count=count), [0] * count


_float64_p = Primitive("in_float64")
_float64_p.multiple_results = True
_float64_p.def_impl(_run)
_float64_p.def_abstract_eval(lambda *avals, function, count: avals[:count])
mlir.register_lowering(_float64_p, _lower)
batching.primitive_batchers[_float64_p] = _batch

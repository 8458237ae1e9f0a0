"""Recognising JAX's own functions, whose formulas hide what is known about them.

A name proves nothing: a user may reuse it, and so does JAX, for the pieces of a derivative. It only
says which formula to compare the body with.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxnsd._kinks.rewriter import literal
from jaxnsd._program import Atom, Keyed, Op, Program, is_float, trace

_ACTIVATIONS = "celu elu hard_silu leaky_relu log1mexp log_sigmoid mish silu soft_sign softplus"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(jax.nn, name) for name in (*_ACTIVATIONS.split(), "squareplus")},
    **{
        name: getattr(jnp, name) for name in ("hypot", "logaddexp", "logaddexp2", "signbit", "sinc")
    },
}
_ALONG_AXES = frozenset({"softmax", "log_softmax", "logsumexp"})

KNOWN = frozenset(_ELEMENTWISE) | _ALONG_AXES | {"interp"}
"""The functions that `normalise` can keep whole."""

SMOOTH = KNOWN - {"celu", "elu", "hard_silu", "hypot", "interp", "leaky_relu", "signbit"}
"""Those with a Lipschitz derivative inside their domain, whatever kinks their formulas have."""


@dataclasses.dataclass(frozen=True, eq=False)
class Known(Op):
    """A call of the function of `jax.nn` or `jax.numpy` that is named `function`.

    The inputs are its leading positional arguments, so `elu` has one or two. The softmax family
    also has `axes`, which `logsumexp` drops. `bind` applies the function with JAX's own
    derivative rule; the body is its formula.
    """

    function: str
    axes: tuple[int, ...] = ()


def recognise(call: Op) -> str | None:
    """The name of the function of JAX's that `call` computes, if it is a known one."""
    name = call.params["function"].lstrip("_")
    if len(call.outputs) != 1 or not any(map(is_float, call.inputs)):
        return None
    body = call.bodies[0]
    if name == "interp":
        return name if _is_interp(body) else None
    if name not in _ELEMENTWISE or len(call.inputs) > 2:
        return None
    if any(atom.shape not in ((), call.outputs[0].shape) for atom in call.inputs):
        return None
    types = tuple((var.dtype, var.aval.weak_type) for var in body.inputs)
    return name if _formula(body) == _reference(name, types, jax.enable_x64.value) else None


@functools.cache
def _reference(name: str, types: tuple[tuple[Any, bool], ...], x64: bool) -> Hashable:
    scalars = [jax.ShapeDtypeStruct((), dtype, weak_type=weak) for dtype, weak in types]
    try:
        with jax.numpy_dtype_promotion("standard"):
            return _formula(trace(_ELEMENTWISE[name], *scalars).program)
    except (TypeError, ValueError):  # JAX's function takes no such arguments.
        return None


def _formula(program: Program) -> Hashable:
    """What a program does to each element: the same for every shape, and under `vmap`."""
    program = program.inline().prune()
    terms: dict[Atom, Hashable] = {var: i for i, var in enumerate(program.inputs)}
    read = lambda atom: terms[atom] if atom in terms else (atom.dtype, repr(literal(atom)))
    steps = []
    for op in program.ops:
        keeps_type = op.name == "convert_element_type" and op.inputs[0].dtype == op.outputs[0].dtype
        if op.name == "broadcast_in_dim" or keeps_type:
            terms[op.outputs[0]] = read(op.inputs[0])
        else:
            terms.update((var, ("step", len(steps), i)) for i, var in enumerate(op.outputs))
            types = tuple(var.dtype for var in op.outputs)
            steps.append((op.name, tuple(map(read, op.inputs)), op.params.get("y"), types))
    return tuple(steps), tuple(map(read, program.outputs))


def _is_interp(body: Program) -> bool:
    """Whether this is `jnp.interp(x, xp, fp)`, perhaps mapped over leading axes of `x`."""
    if [len(var.shape) for var in body.inputs[1:]] != [1, 1]:
        return False
    if body.inputs[1].shape != body.inputs[2].shape or not is_float(body.outputs[0]):
        return False
    key, candidate = Keyed(body.inline().prune()), jnp.interp
    for _ in range(len(body.inputs[0].shape) + 1):
        program = trace(candidate, *(var.aval for var in body.inputs)).program
        if Keyed(program.inline().prune()) == key:
            return True
        candidate = jax.vmap(candidate, (0, None, None))
    return False

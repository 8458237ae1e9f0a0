"""What to make of each call: see through it, or take its derivative rule as it stands."""

import dataclasses
import os
from collections.abc import Iterator

from jax.interpreters import ad

from jaxnsd._program import Op, Program, is_inexact, is_jax_file, is_library_file

# JAX's custom rules in these places belong to smooth functions, whatever their formulas compare.
_SMOOTH_PLACES = ("/scipy/", "/numpy/", "/ops/special.py", "/lax/other.py", "/lax/erf.py")
_SMOOTH_FUNCTIONS = {"log1mexp", "_tanh_sech2"}

_BLACK_BOXES = {"pure_callback", "io_callback", "ffi_call", "pallas_call", "nondifferentiable"}


def _jax_place(op: Op) -> str:
    """The file of the callee if it is one of JAX's functions, or else nothing."""
    file = op.params["file"] if op.name == "call" else ""
    return file.replace(os.sep, "/").partition("/_src")[2] if is_jax_file(file) else ""


def is_activation(op: Op) -> bool:
    """Whether `op` calls an elementwise function of `jax.nn`."""
    return (
        _jax_place(op) == "/nn/functions.py"
        and all(x.shape in ((), op.outputs[0].shape) for x in op.inputs)
        and not any(inner.name.startswith(("reduce", "dot")) for inner in op.all_ops())
    )


def is_hypot(op: Op) -> bool:
    """Whether `op` calls `jnp.hypot`, and not a part of its derivative that bears the name."""
    if not _jax_place(op) or (op.params["kind"], op.params["function"]) != ("jit", "hypot"):
        return False
    return len(op.outputs) == 1 and any(inner.name == "sqrt" for inner in op.all_ops())


def has_custom_rule(op: Op) -> bool:
    return op.name == "call" and op.params["kind"] in ("custom_jvp", "custom_vjp")


def has_foreign_rule(op: Op) -> bool:
    """Whether `op` carries a derivative rule that is neither JAX's nor ours."""
    if not has_custom_rule(op):
        return False
    if op.params["kind"] == "custom_vjp" or not is_library_file(op.params["file"]):
        return True
    # A user may wrap a function of JAX's, and `defjvps` hides who wrote the rule.
    if op.params["rule_file"].endswith("custom_derivatives.py"):
        return _jax_place(op) not in ("/nn/functions.py", "/scipy/special.py")
    return not is_library_file(op.params["rule_file"])


def is_smooth(op: Op) -> bool:
    """Whether `op` calls a smooth function of JAX's that has a rule of its own."""
    place = _jax_place(op)
    if not place or op.params["kind"] == "jit" or op.params["kind"] == "checkpoint":
        return False
    if op.params["kind"] == "composite":
        return op.params["function"] in ("Ldexp", "Frexp")
    known = (
        any(part in place for part in _SMOOTH_PLACES) or op.params["function"] in _SMOOTH_FUNCTIONS
    )
    return known and not has_foreign_rule(op)


def is_opaque(op: Op) -> bool:
    """Whether the direction cannot pass through a function as computed, but only by its rule."""
    if _jax_place(op).endswith("solves.py") and op.params["kind"] != "jit":
        return True  # `custom_root`: the implicit derivative is that of the exact solution.
    return has_custom_rule(op) and any(map(_is_black_box, _own_ops(op)))


def _own_ops(op: Op) -> Iterator[Op]:
    for body in op.bodies:
        for inner in body.ops:
            if not inner.bodies:
                yield inner
            elif not has_custom_rule(inner):
                yield from _own_ops(inner)


def _is_black_box(op: Op) -> bool:
    if not any(map(is_inexact, op.outputs)):
        return False
    if op.name in _BLACK_BOXES or op.name == "bitcast_convert_type":
        return True
    return any(map(is_inexact, op.inputs)) and op.primitive not in ad.primitive_jvps


def is_plain_call(op: Op) -> bool:
    """Whether inlining `op` loses nothing that differentiation needs."""
    return op.params["kind"] == "jit"


def see_through(program: Program) -> Program:
    """Inline every call. Those that stand on their rules become operations without bodies."""
    return _seal(program.inline(lambda op: is_smooth(op) or is_opaque(op) or is_hypot(op)))


def _seal(program: Program) -> Program:
    def seal(op: Op) -> Op:
        bodies = () if op.name == "call" else tuple(map(_seal, op.bodies))
        return dataclasses.replace(op, bodies=bodies) if op.bodies else op

    return dataclasses.replace(program, ops=tuple(map(seal, program.ops)))

"""Compiling a transform of a program once, however often the function is traced again."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxnsd._program.compat import is_jaxpr, to_program
from jaxnsd._program.ir import Atom, Constant, Program

_RULE_PARAMS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy"}


class Keyed:
    """A program that equals every program which computes the same: fit to be a static argument.

    Custom derivative rules are not compared, so what is compiled must not rest on them.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self._key = _program_key(program)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and self._key == other._key


def compiled(fn: Callable[..., Any], program: Program, *static: Hashable) -> Callable[..., Any]:
    """`lambda *args: fn(program, *static, *args)`, jitted and cached on what `program` computes.

    `fn` must be a module-level function, and `args` pytrees of arrays.
    """
    return functools.partial(_call, fn, Keyed(program), static)


@functools.partial(jax.jit, static_argnums=(0, 1, 2), inline=True)
def _call(fn: Callable[..., Any], keyed: Keyed, static: tuple[Hashable, ...], *args: Any) -> Any:
    return fn(keyed.program, *static, *args)


class _Identity:
    """Stands for an unhashable value, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _program_key(program: Program) -> Hashable:
    number: dict[Atom, int] = {var: i for i, var in enumerate(program.inputs)}
    read = lambda atoms: tuple(
        (a.aval, _value_key(a.value)) if isinstance(a, Constant) else number[a] for a in atoms
    )
    key: list[Hashable] = [tuple(var.aval for var in program.inputs)]
    for op in program.ops:
        ignored = _RULE_PARAMS if op.name == "call" else ()
        params = {k: v for k, v in op.params.items() if k not in ignored}
        bodies = tuple(map(_program_key, op.bodies))
        key.append((op.primitive, read(op.inputs), _value_key(params), bodies))
        for var in op.outputs:
            number[var] = len(number)
    return (*key, read(program.outputs))


def _value_key(value: Any) -> Hashable:
    if isinstance(value, float | complex):
        return repr(value)  # Tells -0.0 from 0.0, and makes NaN equal to itself.
    if isinstance(value, Tracer):
        return _Identity(value)
    if is_jaxpr(value):
        return _program_key(to_program(value))
    if isinstance(value, Mapping):
        return tuple((k, _value_key(v)) for k, v in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(_value_key, value))
    if eqx.is_array(value) and not jnp.issubdtype(value.dtype, jax.dtypes.extended):
        array = np.asarray(value)
        return array.dtype, array.shape, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value

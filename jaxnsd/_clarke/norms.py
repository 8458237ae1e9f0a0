"""Finding norms: roots of homogeneous sums, such as `sqrt(sum(x**2))`, `std` and `hypot`.

At zero the chain rule gives inf * 0. But a norm N is positively homogeneous, so the limit of its
gradient along du is the gradient at du.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxnsd._clarke.calls import is_hypot
from jaxnsd._clarke.dual import slope_dtype
from jaxnsd._clarke.markers import blind, heading_p
from jaxnsd._clarke.slopes import wide_version, widen
from jaxnsd._program import (
    MOVEMENT,
    Atom,
    Constant,
    Keyed,
    Op,
    Program,
    Values,
    is_float,
    is_inexact,
    trace,
)

# Operations that keep the degree of their homogeneous operands.
_SCALINGS = {"mul", "div", "dot_general", "conv_general_dilated"}
_OFFSETS = {"add", "add_any", "sub", "max"}
_SUMS = (MOVEMENT - {"stop_gradient"}) | {
    *("reduce_sum", "reduce_window_sum", "cumsum", "scatter-add", "psum", "psum_invariant"),
    *("convert_element_type", "real", "neg", "abs", "reduce_max"),
}


@dataclasses.dataclass(frozen=True)
class Form:
    """The sum under a root: a program of leaves, in which it has `degree`, and coefficients."""

    keyed: Keyed
    num_leaves: int
    degree: float

    @property
    def dtype(self) -> Any:
        return slope_dtype(self.keyed.program.outputs[0].dtype)

    def of(self, coefficients: Sequence[Any]) -> Any:
        """The sum, as a function of the list of leaves, in the precision of slopes."""
        step = lambda op, args: wide_version(op)(*map(widen, args))
        return lambda leaves: self.keyed.program.run([*leaves, *coefficients], step)[0]


@dataclasses.dataclass(frozen=True)
class Norm:
    """A root operation, the form under it, and the atoms that the form takes."""

    root: Op
    form: Form
    operands: tuple[Atom, ...]

    def evaluate(self, root: Callable[..., Values], args: Values, operands: Values) -> Any:
        """`root(*args)`, with the limiting derivative where it is zero."""
        count = len(args) if is_hypot(self.root) else 1
        zero = root(*map(blind, args))[0] == 0
        vanishes, gain, *heading = heading_p.bind(zero, *operands, norm=self.form)
        leaves, coefficients = operands[: self.form.num_leaves], operands[self.form.num_leaves :]
        linear = gain * jax.jvp(self.form.of(coefficients), (heading,), ([*map(widen, leaves)],))[1]
        safe = [jnp.where(vanishes, 1, x) for x in args[:count]]
        return jnp.where(
            vanishes,
            linear.astype(self.root.outputs[0].dtype),
            root(*safe, *args[count:])[0],
        )


def find_norms(program: Program, moving: set[Atom]) -> dict[Op, Norm]:
    """The norms of moving values in `program` and its bodies."""
    norms: dict[Op, Norm] = {}
    degrees: dict[Atom, float] = {}
    for op in program.ops:
        if not any(x in moving for x in op.outputs):
            continue
        if norm := _builtin_norm(op) or _root_of_sum(program, op, degrees, moving):
            norms[op] = norm
        elif degree := _inherited_degree(op, degrees, moving) or _own_degree(op, moving):
            degrees.update(dict.fromkeys(op.outputs, degree))
        for body in op.bodies:
            norms |= find_norms(body, moving)
    return norms


def _literal(atom: Atom) -> float | None:
    is_number = isinstance(atom, Constant) and not atom.shape and is_float(atom)
    return float(np.asarray(atom.value)) if is_number else None  # pyright: ignore[reportAttributeAccessIssue]


def _exponent(op: Op) -> float | None:
    """The constant power to which `op` raises its operand."""
    if op.name == "pow":
        return _literal(op.inputs[1])
    fixed = {"square": 2, "sqrt": 1 / 2, "cbrt": 1 / 3}
    return op.params["y"] if op.name == "integer_pow" else fixed.get(op.name)


def _own_degree(op: Op, moving: set[Atom]) -> float | None:
    """The degree of a power or a product, whose operands are then leaves."""
    if op.name in ("mul", "dot_general") and all(x in moving for x in op.inputs):
        return 2
    exponent = _exponent(op)
    return exponent if exponent and exponent > 1 else None


def _terms(op: Op, degrees: dict[Atom, float], moving: set[Atom]) -> list[Atom]:
    """The homogeneous operands in which `op` is linear, if it is."""
    terms = [x for x in op.inputs if x in degrees]
    if op.name in _SCALINGS:
        return terms if len(terms) == 1 and (op.name != "div" or terms[0] is op.inputs[0]) else []
    if op.name in _OFFSETS and any(map(_literal, op.inputs)):
        return []  # An epsilon keeps the sum from vanishing.
    linear = op.name in _OFFSETS or op.name in _SUMS
    return terms if linear and all(x in degrees for x in op.inputs if x in moving) else []


def _inherited_degree(op: Op, degrees: dict[Atom, float], moving: set[Atom]) -> float | None:
    found = {degrees[x] for x in _terms(op, degrees, moving)}
    return found.pop() if len(found) == 1 else None


def _root_of_sum(
    program: Program, root: Op, degrees: dict[Atom, float], moving: set[Atom]
) -> Norm | None:
    exponent = _exponent(root)
    if not exponent or not is_float(root.outputs[0]):
        return None
    total = root.inputs[0]
    if not math.isclose(exponent * degrees.get(total, 0), 1, rel_tol=1e-6):
        return None
    # Dictionaries serve as ordered sets, so that equal programs give equal forms.
    inner, leaves, coefficients, stack = {total}, {}, {}, [total]
    while stack:
        op = program.producer[stack.pop()]
        terms = _terms(op, degrees, moving)
        for x in op.inputs:
            if x in terms and x not in inner:
                inner.add(x)
                stack.append(x)
            elif x not in terms and not isinstance(x, Constant):
                (leaves if not terms and x in moving else coefficients)[x] = None
    operands = (*leaves, *coefficients)
    if len({*operands} - inner) < len(operands):
        return None
    form = Form(Keyed(program.slice(operands, [total])), len(leaves), degrees[total])
    return Norm(root, form, operands)


def _builtin_norm(op: Op) -> Norm | None:
    is_modulus = op.name == "abs" and is_inexact(op.inputs[0]) and not is_float(op.inputs[0])
    if not (is_modulus or is_hypot(op)) or not all(map(is_inexact, op.inputs)):
        return None
    dtype = op.outputs[0].dtype

    def squares(*parts: Any) -> Any:
        terms = [jnp.real(x * jnp.conj(x)).astype(dtype) for x in jnp.broadcast_arrays(*parts)]
        return sum(terms[1:], terms[0])

    program = trace(squares, *(x.aval for x in op.inputs)).program
    return Norm(op, Form(Keyed(program), len(op.inputs), 2), op.inputs)

"""Finding the norms of a program: the roots of its homogeneous sums.

The degree of each atom is tracked forward: a power or a product of moving values starts one, and
linear operations keep it. A root S^q of a sum of degree p with `p q > 1`, such as
`sum(x**2) ** 0.75`, is the power `p q` of a norm.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxnsd._clarke.core.calls import is_hypot
from jaxnsd._clarke.core.singular import bends
from jaxnsd._clarke.rewrite.norm_hessians import Form
from jaxnsd._clarke.rewrite.norms import Norm
from jaxnsd._clarke.zeros.constancy import variation_edges
from jaxnsd._clarke.zeros.orders import exponent, first_computed, literal
from jaxnsd._program import (
    COMPARISONS,
    MOVEMENT,
    Atom,
    Constant,
    Flow,
    Keyed,
    Op,
    Program,
    is_float,
    is_inexact,
    trace,
)

# Operations that keep the degree of a homogeneous operand: by scaling it, by combining it with
# another of that degree, or by moving and adding its elements.
_SCALINGS = {"mul", "div", "dot_general", "conv_general_dilated"}
_OFFSETS = {"add", "add_any", "sub", "max"}
_SUMS = (MOVEMENT - {"stop_gradient"}) | {
    *("reduce_sum", "reduce_window_sum", "cumsum", "scatter-add", "psum", "psum_invariant"),
    *("convert_element_type", "real", "neg", "abs", "reduce_max"),
}


def find_norms(program: Program, moving: set[Atom]) -> dict[Op, Norm]:
    """The norms of moving values in `program` and its bodies, by their roots.

    A test such as `sum(x**2) > 0` ties to second order. If the program takes the root of that sum,
    the test is listed too: the norm leaves zero with a tangent, and so can settle it.
    """
    if not (norms := _norms_in(program, moving)):
        return {}
    ops = (op for op in program.all_ops() if not op.bodies and not moving.isdisjoint(op.inputs))
    curved = Flow(program, variation_edges).downstream(
        x for op in ops if bends(op, moving) for x in op.outputs
    )

    def with_straight(norm: Norm) -> Norm:
        leaves = norm.operands[: norm.form.num_leaves]
        straight = tuple(i for i, x in enumerate(leaves) if x not in curved)
        return dataclasses.replace(norm, form=dataclasses.replace(norm.form, straight=straight))

    return {op: with_straight(norm) for op, norm in norms.items()}


def _norms_in(program: Program, moving: set[Atom]) -> dict[Op, Norm]:
    norms: dict[Op, Norm] = {}
    degrees: dict[Atom, float] = {}
    for op in program.ops:
        for body in op.bodies:
            norms |= _norms_in(body, moving)
        if not any(x in moving for x in op.outputs):
            continue
        if norm := _builtin_norm(op) or _root_of_sum(program, op, degrees, moving):
            norms[op] = norm
        elif degree := _inherited_degree(op, degrees, moving) or _own_degree(op, moving):
            degrees.update(dict.fromkeys(op.outputs, degree))
    own = [norms[op] for op in program.ops if op in norms]
    return norms | _related(program, own, degrees, moving) if own else norms


def _related(
    program: Program, norms: list[Norm], degrees: dict[Atom, float], moving: set[Atom]
) -> dict[Op, Norm]:
    """The roots that repeat one of `norms`, and the tests of their sums against zero."""
    first, related = first_computed(program), {}
    name = lambda form, operands, power: (form, power, *(first.get(x, x) for x in operands))
    seen: dict[Any, Norm] = {}
    for norm in norms:
        earliest = seen.setdefault(name(norm.form, norm.operands, norm.power), norm)
        if earliest is not norm:
            related[norm.root] = dataclasses.replace(norm, earlier=earliest.root.outputs[0])
    for op in program.ops:
        if op.name in COMPARISONS and op.inputs[0] in degrees and literal(op.inputs[1]) == 0:
            tested = _form(program, op.inputs[0], degrees, moving)
            if tested and (norm := seen.get(name(*tested, 1))) and norm.root.name == "sqrt":
                related[op] = dataclasses.replace(norm, operands=tested[1])
    return related


def _own_degree(op: Op, moving: set[Atom]) -> float | None:
    """The degree of a power or a product, whose operands are then leaves."""
    if op.name in ("mul", "dot_general") and all(x in moving for x in op.inputs):
        return 2
    power = exponent(op)
    return power if power and power > 1 else None


def _terms(op: Op, degrees: dict[Atom, float], moving: set[Atom]) -> list[Atom]:
    """The homogeneous operands in which `op` is linear, if it is."""
    terms = [x for x in op.inputs if x in degrees]
    if op.name in _SCALINGS:
        return terms if len(terms) == 1 and (op.name != "div" or terms[0] is op.inputs[0]) else []
    if op.name in _OFFSETS and any(map(literal, op.inputs)):
        return []  # An epsilon keeps the sum from vanishing.
    linear = op.name in _OFFSETS or op.name in _SUMS
    return terms if linear and all(x in degrees for x in op.inputs if x in moving) else []


def _inherited_degree(op: Op, degrees: dict[Atom, float], moving: set[Atom]) -> float | None:
    """The degree of a linear operation, if all its terms have the same."""
    found = {degrees[x] for x in _terms(op, degrees, moving)}
    return found.pop() if len(found) == 1 else None


def _root_of_sum(
    program: Program, root: Op, degrees: dict[Atom, float], moving: set[Atom]
) -> Norm | None:
    """The norm of which `root` is a power of at least 1, if there is one."""
    fraction = exponent(root)
    if not fraction or not 0 < fraction < 1 or not is_float(root.outputs[0]):
        return None
    power = round(fraction * degrees.get(root.inputs[0], 0), 5)
    found = _form(program, root.inputs[0], degrees, moving) if power >= 1 else None
    if not found:
        return None
    form, operands = found
    moved = (i for i, x in enumerate(operands[form.num_leaves :]) if x in moving)
    return Norm(root, form, operands, power, (*moved,))


def _form(
    program: Program, total: Atom, degrees: dict[Atom, float], moving: set[Atom]
) -> tuple[Form, tuple[Atom, ...]] | None:
    """The homogeneous sum `total`, and its operands."""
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
    return Form(Keyed(program.slice(operands, [total])), len(leaves), degrees[total]), operands


def _builtin_norm(op: Op) -> Norm | None:
    """`hypot`, or the `abs` of a complex number: a root whose sum the program does not show."""
    is_modulus = op.name == "abs" and is_inexact(op.inputs[0]) and not is_float(op.inputs[0])
    if not (is_modulus or is_hypot(op)) or not all(map(is_inexact, op.inputs)):
        return None
    dtype = op.outputs[0].dtype

    def squares(*parts: Any) -> Any:
        terms = [jnp.real(x * jnp.conj(x)).astype(dtype) for x in jnp.broadcast_arrays(*parts)]
        return sum(terms[1:], terms[0])

    program = trace(squares, *(x.aval for x in op.inputs)).program
    return Norm(op, Form(Keyed(program), len(op.inputs), 2), op.inputs)

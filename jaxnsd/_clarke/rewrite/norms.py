"""Norms: roots of homogeneous sums, such as `sqrt(sum(x**2))`, `std` and `hypot`.

Let N(u) = S(u)^(1/p), where S(t u) = t^p S(u) for t > 0. The operands u of the powers and products
in S are its *leaves*. At u = 0, the *apex*, the chain rule gives inf * 0. But N(t h) = t N(h), so
the gradient of N is the same all along a ray. Its limit is its value at h, the tangent of u:

    grad N(h) = gain * grad S(h),        gain = |S(h)|^(1/p - 1) / p.

So at the apex N is replaced by the linear function `u -> grad N(h) . u`, which is zero there too.
The marker `norm_ray` stands for h and the gain, which `limit.rays` fills in.

To find S, the degree of each atom is tracked forward: a power or a product of moving values starts
one, and linear operations keep it. A root S^q with `p q > 1`, such as `sum(x**2) ** 0.75`, is the
power `p q` of a norm.

The other operands of S are its *coefficients*. They may move too, as a learned metric does. Then S
can be zero because they are, as `sum(w * x**2)` is at w = 0. That is a pole, and no apex.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxnsd._clarke.core.autodiff import widen
from jaxnsd._clarke.core.calls import is_hypot
from jaxnsd._clarke.core.markers import by_value, mixed_p, norm_ray_p, varying_p
from jaxnsd._clarke.core.perturbed import generic_like
from jaxnsd._clarke.core.singular import bends
from jaxnsd._clarke.rewrite.norm_hessians import Apex, Form, with_hessian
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
    Values,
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


@dataclasses.dataclass(frozen=True)
class Norm:
    """A root operation, the form under it, and the atoms that the form takes.

    The root is this `power` of the norm. If the program has computed it before, that is `earlier`:
    the cotangents of the two must be added up before their limit is taken. `moved` holds the
    positions of the coefficients that move.
    """

    root: Op
    form: Form
    operands: tuple[Atom, ...]
    power: float = 1
    moved: tuple[int, ...] = ()
    earlier: Atom | None = None

    def evaluate(
        self, root: Callable[..., Values], args: Values, operands: Values, reverse: bool | None
    ) -> Any:
        """`root(*args)`, with the limiting derivative where it is zero.

        `reverse` is the mode in which the result will be differentiated, if it will.
        """
        count = len(args) if is_hypot(self.root) else 1
        form, options = self.form, {"norm": self.form, "power": self.power}
        leaves, coefficients = (
            [*map(widen, operands[: form.num_leaves])],
            operands[form.num_leaves :],
        )
        zero = root(*map(by_value, args))[0] == 0
        zero &= self._stays_zero(leaves, coefficients, is_differentiated=reverse is not None)
        vanishes, gain, *ray = norm_ray_p.bind(zero, *operands, **options)
        size, linear = jax.jvp(form.of(coefficients), (ray,), (leaves,))
        norm = gain * linear
        if reverse is not None and self._is_curved:
            norm = with_hessian(form, reverse, norm, Apex(gain, ray, leaves, coefficients))
        if self.power != 1:
            sign = jnp.where(lax.stop_gradient(size) < 0, -1, 1).astype(norm.dtype)
            norm = sign * (sign * norm) ** self.power
        safe = [jnp.where(vanishes, 1, x) for x in args[:count]]
        dtype = self.root.outputs[0].dtype
        return jnp.where(vanishes, norm.astype(dtype), root(*safe, *args[count:])[0])

    def _stays_zero(self, leaves: Values, coefficients: Values, is_differentiated: bool) -> Any:
        """Where the sum has an apex whatever its coefficients are, or nothing varies but the point.

        A mixed derivative may be by any coefficient, or by one that hides in a leaf, as w does in
        `(w * x) * x`. What varies is known before the program runs: if nothing, XLA drops the test.
        """
        tested = range(len(coefficients)) if is_differentiated else self.moved
        tested = [i for i in tested if is_inexact(coefficients[i])]
        may_hide = is_differentiated and len(leaves) > 1 and not is_hypot(self.root)
        if not (tested or may_hide):
            return True
        others, is_fixed = [*coefficients], ~mixed_p.bind(True)[0] if may_hide else True
        for i in tested:
            [varies] = varying_p.bind(jnp.ones_like(others[i], bool), others[i])
            others[i] = jnp.where(varies, generic_like(others[i], len(leaves) + i), others[i])
            is_fixed &= ~varies.any()
        leaves, others = lax.stop_gradient((leaves, others))
        total = self.form.of(others)
        return is_fixed | (total(leaves) == 0) & self.form.is_stationary(total, leaves)

    @property
    def _is_curved(self) -> bool:
        """The norm of one real number is an `abs`, which is straight on either side of zero."""
        first, *others = self.operands[: self.form.num_leaves]
        same_size = math.prod(first.shape) == math.prod(self.root.outputs[0].shape)
        return not (same_size and is_float(first) and all(x is first for x in others))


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

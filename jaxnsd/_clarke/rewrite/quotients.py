"""The limit of a guarded quotient such as `sin(x) / x` or `(1 - cos(r)) / r**2`, where it is 0 / 0.

Let N and D be analytic functions of one variable, whose derivatives of order below m vanish at c.
Taylor's theorem gives, with h = x - c,

    N(x) = h^m / (m - 1)! * integral from 0 to 1 of (1 - s)^(m - 1) N^(m)(c + s h) ds,

and the same for D. The powers of h cancel, which leaves a quotient without a pole. It is needed at
h = 0 only, where a Gauss rule of four nodes gives it and its first four derivatives exactly.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnsd._clarke.core.markers import by_value, removable_p, unknown_derivative
from jaxnsd._clarke.zeros.orders import exponent
from jaxnsd._operations import Kind, names
from jaxnsd._program import Atom, Constant, Op, Program, Values, is_float

# Not the roots: a formula in `r = sqrt(u)` is analytic in r, and starts there.
_ANALYTIC = names(lambda r: r.kind is Kind.SMOOTH and len(r.partials) == 1 and not r.pole) | {
    *("add", "sub", "mul", "div", "neg", "integer_pow", "log", "log1p", "convert_element_type")
}
_ANALYTIC -= {"bessel_i1e"}  # Its second derivative jumps at zero.
_HIGHEST_ORDER = 4
_LONGEST_FORMULA = 24


@dataclasses.dataclass(frozen=True)
class Quotient:
    """A division of two formulas in `operands[0]`. The other operands do not move.

    `formulas` computes the numerator and the denominator, which vanishes to this `order`.
    """

    formulas: Program
    operands: tuple[Atom, ...]
    order: int

    def evaluate(self, divide: Callable[[Values], Values], args: Values, operands: Values) -> Any:
        """`divide(args)`, or the limit where the locked program divides 0 by 0."""
        shape = jnp.broadcast_shapes(*map(jnp.shape, args))
        x, *fixed = operands
        x = jnp.broadcast_to(x, shape)
        centre = lax.stop_gradient(x)
        parts = lambda x: self.formulas.run([x, *fixed], _unguarded)
        # The derivatives below the order m must vanish, and those of order m have a finite ratio.
        vanish, zeros = by_value(args[1]) == 0, []
        for _ in range(self.order):
            numerator, denominator = map(by_value, parts(centre))
            zeros += numerator, denominator
            vanish &= (numerator == 0) & (denominator == 0)
            parts = functools.partial(_derivative, parts)
        numerator, denominator = map(by_value, parts(centre))
        vanish &= jnp.isfinite(numerator / denominator)
        [removable] = removable_p.bind(vanish, x)

        # The two integrals. Their common factor h^m / (m - 1)! is left out.
        nodes, weights = np.polynomial.legendre.leggauss(4)
        nodes = (nodes + 1) / 2
        column = lambda v: lax.expand_dims(v.astype(x.dtype), range(1, 1 + x.ndim))
        step = jnp.where(removable, x - centre, 0)
        samples = jax.vmap(parts)(centre[None] + column(nodes) * step[None])
        top, bottom = (
            jnp.sum(column(weights * (1 - nodes) ** (self.order - 1)) * y, 0) for y in samples
        )
        if not all(isinstance(atom, Constant) for atom in self.operands[1:]):
            # A higher derivative by a fixed operand may move those zeros, and so uncover the pole.
            top += step * sum(unknown_derivative(zero, removable) for zero in zeros)
        [plain] = divide([args[0], jnp.where(removable, 1, args[1])])
        return jnp.where(removable, top / jnp.where(removable, bottom, 1), plain)


def _unguarded(op: Op, args: Values) -> Values:
    """One step of a formula, in which `x` stands for `where(x == 0, 1, x)`.

    That is safe, since `Quotient.evaluate` also requires the program's own denominator to vanish.
    """
    return args if op.name == "select_n" else op.bind(*args)


def _derivative(function: Callable[[Any], Values], x: Any) -> Values:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def find_quotients(program: Program, moving: set[Atom], guarded: set[Atom]) -> dict[Op, Quotient]:
    """The divisions of this form, in `program` and its bodies, that have a `guarded` atom."""
    found: dict[Op, Quotient] = {}
    for op in program.ops:
        is_candidate = op.name == "div" and all(x in moving for x in op.inputs)
        is_guarded = not guarded.isdisjoint([*op.inputs, *op.outputs])
        if is_candidate and is_guarded and (quotient := _quotient(program, op, moving)):
            found[op] = quotient
        for body in op.bodies:
            found |= find_quotients(body, moving, guarded)
    return found


def _quotient(program: Program, division: Op, moving: set[Atom]) -> Quotient | None:
    """`division` as a `Quotient`, if its operands are short formulas in one moving variable."""
    ops: dict[Op, Op] = {}
    variables, fixed, stack = {}, {}, [*division.inputs]
    while stack:
        op = program.producer.get(x := stack.pop())
        if x not in moving:
            fixed[x] = None
        elif op is None or not (expanded := _expanded(op, moving)):
            variables[x] = None
        elif op not in ops:
            ops[op] = expanded
            stack += expanded.inputs
    if len(variables) != 1 or len(ops) > _LONGEST_FORMULA or not is_float(division.outputs[0]):
        return None
    [variable] = variables
    if variable.dtype != division.outputs[0].dtype or variable.shape != division.outputs[0].shape:
        return None
    order = _order(division.inputs[1], {op.outputs[0]: op for op in ops.values()}, moving)
    if order not in range(1, _HIGHEST_ORDER + 1):
        return None
    operands = (variable, *fixed)
    formulas = Program((), tuple(ops[op] for op in program.ops if op in ops), ())
    return Quotient(formulas.slice(operands, division.inputs), operands, int(order))


def _order(atom: Atom, steps: dict[Atom, Op], moving: set[Atom]) -> float:
    """The order of the zero of a product of powers, if each factor has a simple one.

    This is a guess from the formula. `Quotient.evaluate` checks it against the derivatives.
    """
    op = steps.get(atom)
    if op is None:
        return atom in moving
    operands = lambda: [_order(x, steps, moving) for x in op.inputs]
    if op.name in ("mul", "neg", "select_n", "convert_element_type"):
        return sum(operands())
    if op.name == "div":
        return operands()[0]
    return 1 if (power := exponent(op)) is None else power * operands()[0]


def _expanded(op: Op, moving: set[Atom]) -> Op | None:
    """`op` as a step of a formula, if it is analytic or is a guard round one moving case."""
    if op.name == "select_n":
        cases = [x for x in op.inputs[1:] if x in moving]
        return dataclasses.replace(op, inputs=(*cases,)) if len(cases) == 1 else None
    is_power = op.name == "pow" and exponent(op) in range(2, _HIGHEST_ORDER + 1)
    return op if op.name in _ANALYTIC or is_power else None

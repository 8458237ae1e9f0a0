"""Rewriting the products of a derivative, so that a zero cancels what it may.

A derivative program is linear in its tangents or cotangents. So it is enough to look at each
product of a linear value c with a factor a, and to replace `c * a` by

    c * where(cancels(c) & ~isfinite(a), 0, a).

`cancels(c)` is `c == 0` if no pole leads to a, or if the zero is of the higher order. Otherwise c
must also be constant near the point, which takes an array of flags beside each value that leads to
c. Divisions, matrix products and linear solves are treated alike. So is what a rule computes on the
way, as that of `xlogy` does in `c * (x / y)`, and in `0 * log(y)` if x has no tangent.
"""

import dataclasses
import functools
import operator
from collections.abc import Container, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

from jaxnsd._clarke.core.calls import is_plain_call
from jaxnsd._clarke.core.linear_map import is_linear_map
from jaxnsd._clarke.core.markers import by_value
from jaxnsd._clarke.core.selections import POOLING_DERIVATIVES
from jaxnsd._clarke.limit.inlining import mark_lineax
from jaxnsd._clarke.zeros import constancy
from jaxnsd._clarke.zeros.constancy import CONSTANT, SATURATED, VARYING, is_zero
from jaxnsd._clarke.zeros.orders import Orders
from jaxnsd._clarke.zeros.poles import SOLVES, find_poles
from jaxnsd._program import (
    MOVEMENT,
    Atom,
    Constant,
    Edge,
    Flow,
    Interpreter,
    Op,
    Program,
    Values,
    all_edges,
    is_inexact,
    run_by,
)

CONTRACTIONS = ("dot_general", "conv_general_dilated")


def _linear_edges(op: Op) -> Iterator[Edge]:
    pairs = (
        zip(op.inputs, op.outputs, strict=True)
        if op.name == "optimization_barrier"
        else all_edges(op)
    )
    return ((a, b) for a, b in pairs if is_inexact(a) and is_inexact(b))


def _copy_edges(op: Op) -> Iterator[Edge]:
    copies = len(op.inputs) == 1 and (op.name in MOVEMENT or op.name == "convert_element_type")
    return all_edges(op) if copies else iter(())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Tracked:
    """A value with the `Variation` of its elements."""

    value: Any
    variation: Any


def _value(x: Any) -> Any:
    return x.value if isinstance(x, _Tracked) else x


class _Product(NamedTuple):
    """A product of the tangent or weight at `position`, and a factor that may not be finite."""

    position: int
    meets_pole: bool
    """Whether a zero tangent must be shown to be constant."""
    follows_pole: bool
    """Whether the tangent may be infinite, so that a zero factor may have to cancel it."""
    vanishes: bool = False
    """Whether the product is proved to tend to zero wherever one side is zero."""


class ZeroProducts(Interpreter):
    """Evaluates a derivative program that is linear in the inputs at `linear`.

    The inputs at `moved` are the point of differentiation, which is taken to be finite. Those at
    `varied` are no constants either: a derivative was taken by them. The program's last
    output says whether f's value is finite, and is consumed here. A matrix product that meets no
    pole is rewritten only if f `discards` elements, and its traceback is not among those
    `kept_whole`, since that costs a pass over an operand.

    The result will be differentiated by the inputs at `further`. So those vary too, and no zero
    cancels by its order a pole that they shift: the product tends to 0, but its derivative may not.

    On the way, checkpoints, linear maps and the derivatives of pooling are replaced by their
    operations, so that the next pass sees their choices.
    """

    transform = "clarke_grad"

    def __init__(
        self,
        program: Program,
        linear: Sequence[int],
        moved: Sequence[int],
        discards: bool,
        kept_whole: Container[Any] = (),
        varied: Sequence[int] = (),
        further: Sequence[int] = (),
    ) -> None:
        self._program = program = mark_lineax(program).inline(lambda op: not is_plain_call(op))
        point, flow = [program.inputs[i] for i in moved], Flow(program, _linear_edges)
        self._linear = flow.downstream(program.inputs[i] for i in linear)
        self._point = Flow(program, _copy_edges).downstream(point)
        sources = [program.inputs[i] for i in (*moved, *varied, *further)]
        variation = Flow(program, constancy.variation_edges)
        self._varying = variation.downstream(sources)
        self._is_mixed = not set(sources).issubset(point)
        self._poles = poles = set(find_poles(program, self._varying))
        self._singular = flow.downstream(x for op in poles for x in op.outputs)
        self._orders = Orders(program, self._linear) if poles else None
        shifting = variation.downstream(program.inputs[i] for i in further)
        shifted = find_poles(program, shifting) if poles and further else ()
        self._after_shifted_pole = flow.downstream(x for op in shifted for x in op.outputs)
        values = set(program.outputs) - self._linear
        self._of_values = Flow(program).upstream(values) if poles else ()
        self._is_exposed = lambda op: discards and op.source.traceback not in kept_whole
        self._products = {op: product for op in program.all_ops() if (product := self._product(op))}
        self._tracked = self._atoms_to_track()
        self._value_is_finite: Any = np.True_

    def __call__(self, *args: Any) -> Values:
        inputs = [
            _Tracked(x, VARYING) if var in self._tracked else x
            for var, x in zip(self._program.inputs, args, strict=True)
        ]
        return [*map(_value, self.run(self._program, inputs)[:-1])]

    def _linear_operand(self, op: Op) -> int | None:
        positions = [i for i, x in enumerate(op.inputs) if x in self._linear]
        return positions[0] if len(positions) == 1 else None

    def _product(self, op: Op) -> _Product | None:
        """What `op` needs, or None if it is no such product or its factor is known to be finite."""
        if op.name not in ("mul", "div", *CONTRACTIONS, *SOLVES):
            return None
        if self._poles and op.outputs[0] not in self._linear:
            return None if op.outputs[0] in self._of_values else self._within_rule(op)
        position = self._linear_operand(op)
        if position is None or (op.name == "div" and position):
            return None
        factors = [x for x in op.inputs if x not in self._linear]
        if all(map(_is_regular, factors)):
            return None
        meets_pole = not self._singular.isdisjoint(factors)
        follows_pole = _only_multiplies(op) and op.inputs[position] in self._singular
        if op.name in CONTRACTIONS:
            needed = meets_pole or follows_pole or self._is_exposed(op)
            product = _Product(position, meets_pole and op.name == "dot_general", follows_pole)
            return product if needed and factors[0] not in self._point else None
        if op.name in SOLVES:
            return _Product(position, True, False)
        meets_pole |= op in self._poles
        may_vanish = (meets_pole or follows_pole) and op.outputs[0] not in self._after_shifted_pole
        vanishes = bool(self._orders and may_vanish and self._orders.vanishes(op))
        return _Product(position, meets_pole, follows_pole, vanishes)

    def _within_rule(self, op: Op) -> _Product | None:
        """For a product that only the derivative needs, though it holds no tangent."""
        if op.name not in ("mul", "div") or _is_regular(first := op.inputs[0]):
            return None
        is_fixed_weight = first not in self._varying and op.inputs[1] in self._singular
        is_exposed = op in self._poles if op.name == "div" else is_fixed_weight
        return _Product(0, True, False) if is_exposed else None

    def _atoms_to_track(self) -> set[Atom]:
        """Those whose variation some product needs. Tracking stops at f's own matrix products."""

        def edges(op: Op) -> Iterator[Edge]:
            followed = constancy.has_rule(op) or not self._linear.isdisjoint(op.inputs)
            return constancy.variation_edges(op) if followed else iter(())

        tested = [
            x for op in self._program.all_ops() if op.name == "varying" for x in op.inputs[1:]
        ]
        for op, product in self._products.items():
            tested += [op.inputs[product.position]] * product.meets_pole
            tested += op.inputs[1 - product.position :][: product.follows_pole]
        needed = Flow(self._program, edges).upstream(tested) if tested else ()
        return {x for x in needed if x in self._varying and not x.is_ref}

    def owns(self, value: Any) -> bool:
        return isinstance(value, _Tracked)

    def lift(self, value: Any) -> _Tracked:
        variation = value.variation if self.owns(value) else CONSTANT
        return _Tracked(_value(value), constancy.filled(variation, _value(value)))

    def _variation(self, atom: Atom, x: Any) -> Any:
        if atom not in self._varying:
            return CONSTANT
        return x.variation if atom in self._tracked and self.owns(x) else VARYING

    def _is_null(self, atom: Atom, x: Any) -> Any:
        """Where `x` is zero on a neighbourhood of the point.

        A saturated zero counts only if f's value is finite: after an overflow it may stand for
        anything. Nor does it count in a mixed derivative, since a weight of zero keeps f finite.
        """
        variation = self._variation(atom, x)
        if variation is VARYING or variation is CONSTANT:
            return is_zero(_value(x)) & (variation is CONSTANT)
        most = CONSTANT if self._is_mixed else jnp.where(self._value_is_finite, SATURATED, 0)
        return is_zero(_value(x)) & (variation <= most)

    def step(self, op: Op, args: Values) -> Values:
        if self.intercepts(op, args):
            outputs = super().step(op, args)
        else:
            outputs = op.bind(*map(_value, args))
        if self._program.outputs[-1] in op.outputs:
            [self._value_is_finite] = outputs
        return outputs

    def intercepts(self, op: Op, args: Values) -> bool:
        return any(
            inner in self._products
            or _is_spelt_out(inner)
            or not self._tracked.isdisjoint(inner.outputs)
            for inner in op.all_ops()
        )

    def call(self, op: Op, args: Values) -> Values:
        if op.params["kind"] == "checkpoint":
            if op.params["differentiated"] and np.any(op.params["prevent_cse"]):
                args = self._behind_barrier(args)
            return self.run(op.bodies[0], args)
        # The call keeps its rule, for second derivatives. Its body gives the variations.
        outputs = op.bind(*map(_value, args))
        if self._tracked.isdisjoint(op.outputs):
            return outputs
        if op.has_effects or any(inner.name in ("scan", "while") for inner in op.all_ops()):
            return [_Tracked(y, VARYING) if is_inexact(y) else y for y in outputs]
        pairs = zip(outputs, self.run(op.bodies[0], args), strict=True)
        return [_Tracked(y, z.variation) if self.owns(z) else y for y, z in pairs]

    def shard_map(self, op: Op, args: Values) -> Values:
        """Whether f is finite is passed in: under explicit axes a body may close over nothing."""
        outer, [body] = self._value_is_finite, op.bodies
        if not isinstance(outer, jax.Array):
            return super().shard_map(op, args)

        def with_flag(values: Values) -> Values:
            self._value_is_finite = values.pop(0)
            return self.run(body, values)

        params = {**op.params, "in_specs": (PartitionSpec(), *op.params["in_specs"])}
        op = dataclasses.replace(op, bodies=(run_by(body, with_flag),), params=params)
        try:
            return super().shard_map(op, [outer, *args])
        finally:
            self._value_is_finite = outer

    def _behind_barrier(self, args: Values) -> Values:
        """As JAX lowers a checkpoint."""
        pairs = zip(args, lax.optimization_barrier([*map(_value, args)]), strict=True)
        return [_Tracked(y, x.variation) if self.owns(x) else y for x, y in pairs]

    def apply(self, op: Op, args: Values) -> Values:
        values = [*map(_value, args)]
        if op.name in POOLING_DERIVATIVES:
            outputs = [POOLING_DERIVATIVES[op.name](op, *values)]
        elif is_linear_map(op):
            outputs = op.primitive.impl(*values, **op.params)
        elif op.name == "varying":
            tested = map(self._variation, op.inputs[1:], args[1:]) if self._point else [VARYING]
            outputs = [values[0] & functools.reduce(operator.or_, (x == VARYING for x in tested))]
        elif op.name == "mixed":
            outputs = [values[0] & self._is_mixed]
        elif op in self._products:
            outputs = self._cancelled(op, self._products[op], args)
        else:
            outputs = op.bind(*values)
        if self._tracked.isdisjoint(op.outputs):
            return outputs
        operands = [*map(self._variation, op.inputs, args)]
        producer, linear = self._program.producer, self._linear_operand(op)
        found = constancy.variations(op, values, operands, outputs, producer, linear)
        return [
            _Tracked(y, variation) if var in self._tracked else y
            for var, y, variation in zip(op.outputs, outputs, found, strict=True)
        ]

    def _cancelled(self, op: Op, product: _Product, args: Values) -> Values:
        """`op`, with the factor replaced wherever a zero cancels it."""
        values, i = [*map(_value, args)], product.position
        is_strict = product.meets_pole and not product.vanishes
        null = self._is_null(op.inputs[i], args[i]) if is_strict else is_zero(values[i])
        if op.name in SOLVES:
            return _solve(op, values, null)
        ct, factor = values[i], values[1 - i]
        if op.name == "div":
            factor = jnp.where(null & ~(abs(by_value(factor)) > 0), 1, factor)
        elif op.name in CONTRACTIONS:
            # If f is finite, an operand that is not was discarded, and meets only zeros.
            unused = _meets_only(null, op, i) if is_strict else self._value_is_finite
            factor = jnp.where(unused & ~jnp.isfinite(factor), 0, factor)
            if product.follows_pole:
                unused = _meets_only(self._is_null(op.inputs[1 - i], args[1 - i]), op, 1 - i)
                ct = jnp.where(unused & ~jnp.isfinite(ct), 0, ct)
        else:
            void = null & ~jnp.isfinite(factor)
            if product.follows_pole:  # As in sqrt(0 * x).
                cancels = self._is_null(op.inputs[1 - i], args[1 - i])
                if product.vanishes and self._has_one_pole(op.inputs[i]):
                    cancels = is_zero(factor)
                void |= cancels & ~jnp.isfinite(ct)
                ct = jnp.where(void, 0, ct)
            factor = jnp.where(void, 0, factor)
        return op.bind(*((factor, ct) if i else (ct, factor)))

    def _has_one_pole(self, cotangent: Atom) -> bool:
        """Whether its monomial shows all the poles that `cotangent` has passed."""
        assert self._orders
        return self._singular.isdisjoint(self._orders.linear_sources(cotangent))


def _is_spelt_out(op: Op) -> bool:
    if op.name == "call":
        return op.params["kind"] == "checkpoint"
    return op.name in (*POOLING_DERIVATIVES, "varying", "mixed") or is_linear_map(op)


def _is_regular(x: Atom) -> bool:
    """Whether `x` is a constant by which it is safe to multiply and to divide."""
    return isinstance(x, Constant) and bool(np.all(np.isfinite(x.value) & (x.value != 0)))


def _only_multiplies(op: Op) -> bool:
    """Whether `op` is a product without a sum, as the derivative of an inner product is."""
    if op.name == "dot_general":
        return not op.params["dimension_numbers"][0][0]
    return op.name == "mul"


def _meets_only(null: Any, op: Op, position: int) -> Any:
    """Which elements of one operand of a `dot_general` meet only the `null` ones of the other."""
    contracted, batch = op.params["dimension_numbers"]
    own, other = ((*batch[i], *contracted[i]) for i in (position, 1 - position))
    free = [axis for axis in range(null.ndim) if axis not in own]
    order = [own[k] for k in np.argsort(other)]
    met = jnp.all(jnp.transpose(null, [*order, *free]), range(len(own), null.ndim))
    rank = len(op.inputs[1 - position].shape)
    return lax.expand_dims(met, [axis for axis in range(rank) if axis not in other])


def _solve(op: Op, values: Values, null: Any) -> Values:
    """A system whose right-hand side is zero has the solution zero, however bad its matrix."""
    axes = (-2, -1) if op.name == "triangular_solve" else None
    unused = jnp.all(null, axes, keepdims=axes is not None)
    void = lambda x: jnp.where(unused & ~jnp.isfinite(x), 0, x) if is_inexact(x) else x
    return [*map(void, op.bind(*values))]

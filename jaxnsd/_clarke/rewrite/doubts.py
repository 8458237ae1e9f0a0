"""Where tangents may not find the limit, and the tests that tell at run time.

A program with no such operation is differentiated once, and pays nothing for the others. Otherwise
it counts the elements that raise each kind of doubt, in `COUNTERS`:

| Counter | An element |
| --- | --- |
| singular | is at a pole or a repeated eigenvalue, or in a test that may tie to second order |
| void | is singular, and JAX's derivative is wrong there even if it is finite |
| near | is singular only to within rounding |
| undefined | is 0 / 0. If f is NaN too, that is void: a later comparison may have dropped the NaN |
"""

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxnsd._clarke.core.calls import has_custom_rule, is_determinant, is_hypot, is_smooth
from jaxnsd._clarke.core.markers import by_value, varying_p
from jaxnsd._clarke.core.perturbed import all_finite
from jaxnsd._clarke.core.singular import (
    EDGES,
    FACTORISATIONS,
    SPECTRA,
    bends,
    gaps,
    pole_of,
    rounding_of,
    spectral_gap,
)
from jaxnsd._clarke.limit.choices import RELATIONS, TIE_BREAKERS
from jaxnsd._clarke.zeros.constancy import variation_edges
from jaxnsd._clarke.zeros.orders import literal
from jaxnsd._clarke.zeros.poles import real_poles
from jaxnsd._operations import ELEMENTWISE
from jaxnsd._program import (
    Atom,
    Flow,
    Op,
    Program,
    Values,
    is_float,
    is_inexact,
    is_written_in,
    size,
)

COUNTERS = ("singular", "void", "near", "undefined")

# XLA sets aside the memory for extrapolation, eight times a float32 gradient's, at every step.
_MOST_OPS, _MOST_ELEMENTS = 5000, 2**26

# These functions of `jax.nn` are regular, though their signs do not show it.
_LAYERS = ("_softmax_deprecated", "standardize")
_AFFINE = ("abs", "neg", "add", "sub", "mul")
_SPREADS = ELEMENTWISE | {"broadcast_in_dim", "reshape", "squeeze"}


class Notes(NamedTuple):
    """The counts of doubts, and whether f is finite."""

    singular: Any
    void: Any
    near: Any
    is_finite: Any


def is_affordable(program: Program, extrapolate: bool | None) -> bool:
    """Whether the doubts of `program` may be settled by extrapolation, as the keyword says.

    That runs f again, which a side effect with a result does not allow.
    """
    ops = [op for op in program.all_ops() if not op.bodies]
    if any(op.has_effects and (op.outputs or any(x.is_ref for x in op.inputs)) for op in ops):
        return False
    if extrapolate is None:
        elements = _elements(program)
        is_bounded = not jax.export.is_symbolic_dim(elements)
        return len(ops) <= _MOST_OPS and is_bounded and elements <= _MOST_ELEMENTS
    return extrapolate


def noted(tally: dict[str, Any], results: Values) -> Values:
    """The `Notes` on a run of f."""
    is_nan = functools.reduce(jnp.logical_or, (jnp.isnan(y).any() for y in results), False)
    void = tally["void"] + jnp.where(is_nan, tally["undefined"], 0)
    return [*Notes(tally["singular"], void, tally["near"], all_finite(results))]


def _elements(program: Program) -> int:
    """How many numbers `program` computes. Its gradient keeps a good part of them."""
    inside = lambda op: op.params.get("length", 1) * sum(map(_elements, op.bodies))
    return sum(inside(op) if op.bodies else size(op.outputs) for op in program.ops)


def _visible(program: Program) -> Iterator[Op]:
    """The operations that JAX differentiates as written: none inside a call that has a rule."""
    for op in program.ops:
        yield op
        if not (has_custom_rule(op) or is_smooth(op) or is_hypot(op)):
            yield from (inner for body in op.bodies for inner in _visible(body))


class Doubts:
    """The doubtful operations of `program`, on the way from the `moving` atoms to the `results`.

    Those of `norms`, and the `activations`, have their limits by other means. So norms alone raise
    no doubts, unless those `of_norms` are asked for: a root can be zero away from its apex.
    """

    def __init__(
        self,
        program: Program,
        moving: set[Atom],
        results: Sequence[Atom],
        norms: Collection[Op],
        activations: set[Atom],
        of_norms: bool,
    ) -> None:
        self._program, self._moving, self._norms = program, moving, norms
        flow = Flow(program, variation_edges)
        needed, used = Flow(program).upstream(results), flow.upstream(results)
        ops = [op for op in _visible(program) if not moving.isdisjoint(op.inputs)]
        ops = [op for op in ops if activations.isdisjoint(op.outputs)]
        poles = set(real_poles(program, moving))
        self._singular = {
            op
            for op in ops
            if (op in poles or op in norms or op.name in FACTORISATIONS or _has_poles(op))
            and not used.isdisjoint(op.outputs)
            and not any(is_written_in(op, name) for name in _LAYERS)
        }
        tests = [op for op in ops if _is_test(op) and op.outputs[0] in needed]
        bent = (x for op in ops if tests and bends(op, moving) for x in op.outputs)
        curved = flow.downstream(bent)
        is_singular = bool(self._singular.difference(() if of_norms else norms))
        self.guards = {op for op in tests if (curved or is_singular) and self._matters(op)}
        """The tests whose ties the lean form leaves alone, since they may lead into a pole."""
        self._flat = {op for op in self.guards if not curved.isdisjoint(op.inputs)}
        self.exist = bool(self._flat) or is_singular

    def _matters(self, test: Op) -> bool:
        """Whether the outcome of `test` can change the gradient where it ties to second order.

        The tested value s has the gradient zero there. So has any smooth function of s alone, and
        in a leaky ReLU or a Huber loss, nothing else is chosen.
        """
        roots = {self._root(x) for x in test.inputs}
        zeros = set(test.inputs) if 0 in map(literal, test.inputs) else set()
        chosen, spread = set(test.outputs), set()
        for op in self._program.all_ops():
            if op in self._singular and not spread.isdisjoint(op.inputs):
                return True
            if op.name in _SPREADS and not spread.isdisjoint(op.inputs):
                spread.update(op.outputs)
            if chosen.isdisjoint(op.inputs):
                continue
            if op.name not in _SPREADS or not all(self._is_of(x, roots, zeros) for x in op.inputs):
                return True
            (spread if op.outputs[0] in self._moving else chosen).update(op.outputs)
        return False

    def _root(self, atom: Atom) -> Atom:
        """The value of which `atom` is a shift, a multiple or the size."""
        while (op := self._program.producer.get(atom)) and op.name in _AFFINE:
            moving = [x for x in op.inputs if x in self._moving]
            if len(moving) != 1:
                break
            [atom] = moving
        return atom

    def _is_of(self, atom: Atom, roots: set[Atom], zeros: set[Atom]) -> bool:
        """Whether `atom` is a smooth elementwise function of `roots` and multiples of `zeros`."""
        stack, seen = [atom], set(roots)
        while stack:
            if (x := stack.pop()) in seen or x not in self._moving:
                continue
            op = self._program.producer.get(x)
            if op is None or op.name not in _SPREADS or op in self._singular:
                return False
            seen.add(x)
            is_multiple = op.name == "mul" and not (zeros & self._moving).isdisjoint(op.inputs)
            stack += () if is_multiple else op.inputs
        return True

    def raised(
        self, op: Op, args: Values, outputs: Values, is_lean: bool
    ) -> Iterator[tuple[str, Any]]:
        """Each counter, and the elements of `op` that it counts.

        If the program `is_lean`, it does not find the limit of a norm or a guard either.
        """
        if op in (self.guards if is_lean else self._flat):
            u, v, *_ = [*map(_by_value, args), 0]
            is_tied = (u == v) | (abs(u - v) < rounding_of(op.inputs[0]) * (abs(u) + abs(v)))
            yield "singular", _if_varying(is_tied & jnp.isfinite(u), *args)
        elif op not in self._singular:
            return
        elif op.name in SPECTRA and op.outputs[SPECTRA[op.name]].shape[-1]:
            values = by_value(outputs[SPECTRA[op.name]])
            gap, close = gaps(op, values), spectral_gap(values, values)
            yield from (("singular", gap <= close), ("void", gap == 0))
            yield "near", (gap > 0) & (gap <= close)
        elif is_determinant(op):
            yield from ((counter, by_value(outputs[0]) == 0) for counter in ("singular", "void"))
        elif op.name in EDGES:
            gap = abs(abs(by_value(args[0])) - 1)
            is_there = _if_varying(gap <= rounding_of(op.inputs[0]), args[0])
            yield from (("singular", is_there), ("near", is_there & (gap > 0)))
        elif op in self._norms:
            yield "singular", (by_value(outputs[0]) == 0) & is_lean
        elif (pole := pole_of(op)) is not None:
            is_there = _if_varying(_by_value(args[pole]) == 0, args[pole])
            yield from (("singular", is_there), ("undefined", is_there & jnp.isnan(outputs[0])))


def _has_poles(op: Op) -> bool:
    """Whether `op` is singular somewhere, with no record that says so."""
    is_phase = op.name == "sign" and not is_float(op.inputs[0])
    return is_phase or op.name == "cholesky" or is_determinant(op)


def _is_test(op: Op) -> bool:
    is_test = op.name in RELATIONS or op.name == "sign"
    return is_test and any(map(is_float, TIE_BREAKERS[op.name].tested(op)))


def _by_value(x: Any) -> Any:
    return by_value(x) if is_inexact(x := jnp.asarray(x)) else x


def _if_varying(where: Any, *values: Any) -> Any:
    """A zero that is constant near the point, as in a mask or on a diagonal, is no singularity."""
    return varying_p.bind(where, *values)[0]

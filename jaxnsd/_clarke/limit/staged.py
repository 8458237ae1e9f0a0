"""Paying for the direction only on the calls that meet a tie.

Without a tie, the locked program is the plain one. So a gradient is evaluated in three stages:

    known, tied = forward(x)                  # plain, and testing each choice for a tie
    locked = cond(tied, corrected, known)     # tangents, reusing the matrix products of `known`
    gradient = backward(known, locked)

Only the values that depend on a choice, such as the masks of ReLUs, pass through the `cond`. So one
backward pass serves both cases.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxnsd._clarke.core.perturbed import as_perturbed, count_levels, tangent_dtype, value_of
from jaxnsd._clarke.limit import crossing
from jaxnsd._clarke.limit.choices import TIE_BREAKERS
from jaxnsd._clarke.limit.interpreter import LimitInterpreter
from jaxnsd._clarke.limit.roles import Roles
from jaxnsd._clarke.limit.tangents import Tangents, tangents_from_result
from jaxnsd._floats import kept_in_memory
from jaxnsd._operations import ELEMENTWISE
from jaxnsd._program import (
    MOVEMENT,
    Atom,
    Constant,
    Op,
    Program,
    Tallying,
    Values,
    is_explicitly_sharded,
    is_float,
    manual_axes,
    placed_like,
    sum_over_devices,
    varying_axes,
)

# So few operations cost less to repeat than the direction does to compute.
_FEW_OPS = 8
_READ_FROM_MEMORY = ("dot_general", "reduce_sum")


def early_ops(program: Program, roles: Roles, plain_outputs: Sequence[Atom]) -> tuple[Op, ...]:
    """The operations that must run before the ties are known."""
    deciding = roles.choices | roles.holds
    roots = [x for op in program.ops if not deciding.isdisjoint(op.all_ops()) for x in op.outputs]
    return program.slice(program.inputs, [*roots, *plain_outputs]).ops


def is_one_loop(program: Program, roles: Roles) -> bool:
    """Whether only elementwise operations lead to the choices, and more than a few.

    XLA then makes one loop of the values, the tangents and the gradient. Stages would each repeat
    the values, and take longer both to compile and to run.
    """
    is_fused = lambda op: op.name in ELEMENTWISE or not any(x.shape for x in op.inputs)
    ops = early_ops(program, roles, ())
    return len(ops) > _FEW_OPS and all(is_fused(op) and not op.bodies for op in ops)


def staged(
    program: Program,
    roles: Roles,
    early: tuple[Op, ...],
    num_plain: int,
    args: Values,
    perturbed_args: Callable[[], Values],
) -> Values:
    """The limit of `program`, whose inputs with their tangents are `perturbed_args()`."""
    atoms = (*program.inputs, *(x for op in early for x in op.outputs))
    forward = Program(program.inputs, early, atoms)

    backward = program.slice(atoms, program.outputs[num_plain:])
    read = {*backward.outputs, *(x for op in backward.ops for x in op.inputs)}
    unstable = [x for x in atoms if x in read and x in roles.unstable]
    words = crossing.in_words(early, unstable)
    roles.stretch_chains(len(unstable) // max(len(words), 1) or 1)
    finder = _TieFinder(roles)
    known: dict[Atom, Any] = dict(zip(atoms, finder.run(forward, args), strict=True))
    inside = crossing.entering(early, known)

    def corrected() -> Values:
        perturbed = perturbed_args()
        corrector = _Corrector(roles, count_levels(perturbed), inside(), early)
        values = corrector.run(forward.slice(program.inputs, unstable), perturbed)
        pairs = zip(unstable, values, strict=True)
        return crossing.packed(words, {x: placed_like(value_of(v), known[x]) for x, v in pairs})

    tied = anywhere(finder.tally["ties"])
    plain_words = crossing.packed(words, known)
    patched = known | crossing.unpacked(words, lax.cond(tied, corrected, lambda: plain_words))
    plain = [x.value if isinstance(x, Constant) else known[x] for x in program.outputs[:num_plain]]
    return [*plain, *backward(*(patched[x] for x in atoms))]


def on_any_device(events: Any) -> Any:
    return sum_over_devices(jnp.asarray(events).astype("int32"), manual_axes()) > 0


def anywhere(events: Any) -> Any:
    """Whether a flag or a count is set on any device, or in any lane of a `vmap`.

    They then all take the same branch, so no collective can hang.
    """
    return _in_any_lane(on_any_device(events))


@custom_vmap
def _in_any_lane(flag: Any) -> Any:
    """`flag`, or under `vmap` whether any is set. A batched `cond` would run both its branches."""
    return flag


_in_any_lane.def_vmap(lambda size, batched, flags: (_in_any_lane(jnp.any(flags)), False))


class _TieFinder(Tallying):
    """The plain program, counting the choices that meet a tie."""

    transform = "clarke_grad"

    def __init__(self, roles: Roles) -> None:
        super().__init__(["ties"])
        self._roles = roles
        self._masks: Values = []

    def run(self, program: Program, args: Sequence[Any]) -> Values:
        outer, self._masks = self._masks, []
        outputs = super().run(program, args)
        for mask in _merged(self._masks):
            # On a CPU a large sum is a library's kernel, and `any` would be one more to compile.
            self.count("ties", jnp.sum(mask.astype("float32")) > 0)
        self._masks = outer
        return outputs

    def step(self, op: Op, args: Values) -> Values:
        pairs = zip(op.outputs, super().step(op, args), strict=True)
        return [kept_in_memory(x) if var in self._roles.stored else x for var, x in pairs]

    def intercepts(self, op: Op, args: Values) -> bool:
        return self._roles.chooses(op)

    def apply(self, op: Op, args: Values) -> Values:
        self._masks.append(jnp.asarray(TIE_BREAKERS[op.name].ties(op, *args)))
        return op.bind(*args)


def _merged(masks: Sequence[Any]) -> Values:
    """Fewer masks, of which one is set somewhere if any of `masks` is. Each costs two kernels.

    Layers of one shape share a mask. One for each row, as of a variance, joins its layer's.
    """

    def fits(part: Any, whole: Any) -> bool:
        if is_explicitly_sharded(part) or varying_axes(part) != varying_axes(whole):
            return jax.typeof(part) == jax.typeof(whole)
        sizes = zip(part.shape, whole.shape, strict=True)
        return part.ndim == whole.ndim and all(n == m or (n == 1 and m != 0) for n, m in sizes)

    merged: Values = []
    for mask in masks:
        i = next((i for i, x in enumerate(merged) if fits(mask, x) or fits(x, mask)), len(merged))
        merged[i : i + 1] = [merged[i] | mask if merged[i:] else mask]
    return merged


class _Corrector(LimitInterpreter):
    """The locked forward pass. It takes from the plain one, `known`, what is costly to compute.

    Elementwise results are cheaper to compute again than to keep in memory, unless they are there
    already, as the operands of a product or a sum are.
    """

    def __init__(
        self, roles: Roles, levels: int, known: dict[Atom, Any], ops: Sequence[Op]
    ) -> None:
        super().__init__(roles, levels)
        self._known = known
        self._in_memory = {x for op in ops if op.name in _READ_FROM_MEMORY for x in op.inputs}

    def step(self, op: Op, args: Values) -> Values:
        if not op.outputs or op.outputs[0] not in self._known or self._is_cheap(op):
            return super().step(op, args)
        roles = self.roles
        if not any(x in roles.needs_tangent or x in roles.unstable for x in op.outputs):
            return [self._known[x] for x in op.outputs]
        return [self._reuse(x, y) for x, y in zip(op.outputs, super().step(op, args), strict=True)]

    def _tangents(self, op: Op, args: Values) -> Tangents:
        if self._has_derivative_in_result(op):
            return tangents_from_result(op, self._known[op.outputs[0]], *args)
        return super()._tangents(op, args)

    def _has_derivative_in_result(self, op: Op) -> bool:
        """XLA stores such a result, and would compile a kernel to compute it again."""
        if op.name not in ("exp", "rsqrt") or (out := op.outputs[0]) in self.roles.unstable:
            return False
        return out in self._known and is_float(out) and out.dtype == tangent_dtype(out.dtype)

    def _is_cheap(self, op: Op) -> bool:
        if op.name in MOVEMENT or op.name == "iota":
            return op.name != "stop_gradient"
        moves = any(x in self.roles.moving for x in op.inputs)
        is_stored = self._has_derivative_in_result(op) or op.outputs[0] in self._in_memory
        return op.name in ELEMENTWISE and moves and not is_stored

    def _reuse(self, var: Atom, output: Any) -> Any:
        field = "plain" if var in self.roles.unstable else "value"
        return dataclasses.replace(as_perturbed(output), **{"plain": None, field: self._known[var]})

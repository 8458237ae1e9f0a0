"""Running a listing on a batch of boxes.

A forward pass fills the registers with enclosures. A backward pass then gives either the Jacobian,
by reverse-mode differentiation on intervals, or a round of HC4, by narrowing each instruction's
operands to what can give its result.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxnsd._contract import through_elementwise
from jaxnsd._interval import Interval, IntervalInterpreter, broadcast, each, entire, lift, unchecked
from jaxnsd._interval.arithmetic import basic, stored_once
from jaxnsd._jacobians import interval_grad
from jaxnsd._search.listing import Listing, Opcode
from jaxnsd._search.sweeps import propagate, sweep
from jaxnsd._sparsity import colours

Ends = tuple[Array, Array]


class Player:
    """A `Model`'s methods, on a listing. The program's inputs are `before`, the box and `after`."""

    def __init__(self, listing: Listing, before: Sequence[Any], after: Sequence[Any]) -> None:
        self._listing = listing
        self._before = [lift(x).reshape(-1, 1) for x in before]
        self._after = [lift(x).reshape(-1, 1) for x in (*after, listing.constants)]
        self._start = sum(map(len, self._before))

    def values(self, box: Interval) -> Interval:
        return self._forward(box)[self._listing.outputs]

    def jacobian(self, box: Interval) -> Interval:
        """By the chain rule in reverse, on enclosures of each operation's Clarke derivative.

        Outputs that depend on no common side share one row of adjoints.
        """
        registers, outputs = self._forward(box), self._listing.outputs
        pattern = self._pattern(len(registers), len(box))
        rows = np.maximum(colours(scipy.sparse.csr_array(pattern)), 0)
        seeds = np.zeros((len(registers), rows.max() + 1, 1), bool)
        seeds[outputs, rows] = True
        seeds = jnp.broadcast_to(seeds, (*seeds.shape[:2], box.shape[1])).astype(box.dtype)
        adjoints = sweep(self._listing, _adjoints, (seeds, seeds), _ends(registers), reverse=True)
        shared = (end.swapaxes(0, 1)[rows] for end in self._of_box(adjoints, box))
        return unchecked(*(jnp.where(pattern[..., None], end, 0) for end in shared))

    def _pattern(self, registers: int, sides: int) -> np.ndarray:
        """For each output, the sides on which it depends."""
        pattern = np.eye(registers, sides, -self._start, bool)
        for _, first, second, result in self._listing.code.tolist():
            pattern[result] = pattern[first] | pattern[second]
        return pattern[self._listing.outputs]

    def contracted(self, box: Interval, target: Interval, rounds: int) -> Interval:
        """So many rounds of HC4. A box that can hold no solution comes back as NaN."""
        registers, outputs = self._registers(box), self._listing.outputs
        lo = registers.lo.at[outputs].max(target.lo[:, None])
        hi = registers.hi.at[outputs].min(target.hi[:, None])
        ends = propagate(self._listing, _narrowed_result, _narrowed, (lo, hi), rounds)
        is_possible = (ends[0] <= ends[1])[np.append(outputs, self._listing.code[:, 1:3])].all(0)
        return unchecked(
            *(jnp.where(is_possible[None], x, np.nan) for x in self._of_box(ends, box))
        )

    def _forward(self, box: Interval) -> Interval:
        return sweep(self._listing, _result, self._registers(box))

    def _registers(self, box: Interval) -> Interval:
        """With the inputs, and as yet any number for each result."""
        given = [broadcast(x, (len(x), box.shape[1])) for x in (*self._before, box, *self._after)]
        count = max(int(self._listing.code[:, 3].max(initial=0)) + 1 - sum(map(len, given)), 0)
        blank = entire((count, box.shape[1]), box.dtype)
        return each(lambda *parts: jnp.concatenate(parts), *given, blank)

    def _of_box(self, ends: Ends, box: Interval) -> list[Array]:
        return [end[self._start : self._start + len(box)] for end in ends]


def _ends(x: Interval) -> Ends:
    return x.lo, x.hi


def _result(kind: Opcode, old: list[Interval], *_: Any) -> Interval:
    return IntervalInterpreter().step(kind.op, old[: len(kind.op.inputs)])[0]


def _narrowed_result(kind: Opcode, old: list[Ends], *_: Any) -> Ends:
    new = _result(kind, [unchecked(*x) for x in old])
    return jnp.maximum(old[2][0], new.lo), jnp.minimum(old[2][1], new.hi)


def _adjoints(kind: Opcode, old: list[Ends], operands: list[Ends], is_same: Array) -> list[Ends]:
    """Each operand's adjoint, plus its partial derivative times the adjoint of the result."""
    op, moving = kind
    *adjoints, result = (unchecked(*x) for x in old)
    if moving:
        function = interval_grad(lambda *xs: op.bind(*xs)[0], moving)
        function = jax.vmap(function) if result.ndim else function
        partials = function(*(unchecked(*x) for x in operands[: len(op.inputs)]))
        for i, partial in reversed(list(zip(moving, partials, strict=True))):
            # In `x * x` both terms belong to one register, so the first adds to the second's sum.
            before = basic.select(is_same, adjoints[1], adjoints[i])
            term = stored_once(basic.mul(stored_once(partial), result))
            adjoints[i] = basic.add(before, term)
    return list(map(_ends, adjoints))


def _narrowed(kind: Opcode, old: list[Ends], *_: Any) -> list[Ends]:
    """The operands of one instruction, intersected with the preimages of its result."""
    (op, moving), ends, z = kind, old[:2], unchecked(*old[2])
    operands = [unchecked(*x) for x in ends[: len(op.inputs)]]
    if op.name == "mul" and len(moving) == 1:
        found = [basic.div(z, operands[1 - moving[0]])] * 2
    else:
        found = through_elementwise(op, operands, z, jnp.ones(z.shape, bool)) or [None] * 2
    for i in moving:
        if (new := found[i]) is not None:
            # Where this leaves lo > hi the box has no solution, so nothing later can lose one.
            ends[i] = jnp.maximum(ends[i][0], new.lo), jnp.minimum(ends[i][1], new.hi)
    return ends

"""The user's functions on a batch of boxes, inside a compiled step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsd._contract import contract
from jaxnsd._interval import Interval, interval, is_interval
from jaxnsd._interval.arithmetic import cast
from jaxnsd._jacobians import interval_hessian, interval_jacobian
from jaxnsd._linear import fan
from jaxnsd._program import Program, size, trace
from jaxnsd._search.layers import Layers
from jaxnsd._search.linear import as_boxes, as_intervals
from jaxnsd._search.listing import Listing
from jaxnsd._search.player import Player
from jaxnsd._slope import bound

# With more sides than this, second-order slopes cost more than the boxes that they save.
_FEW_SIDES = 12


@dataclasses.dataclass(frozen=True)
class Model:
    """A `Problem`'s functions, joined into one vector of `m` results.

    All arrays have the boxes last: values are `(m, count)`, and Jacobians `(m, n, count)`. With a
    `listing`, a `Player` computes them, and otherwise the library's own transforms do.
    """

    program: Program
    consts: list[Any]
    args: list[Any]
    listing: Listing | None

    def values(self, boxes: Array) -> Interval:
        if self.listing:
            return self._player.values(as_intervals(boxes))
        return self._each(interval, boxes)

    def jacobian(self, boxes: Array) -> Interval:
        if self.listing:
            return self._player.jacobian(as_intervals(boxes))
        return self._each(interval_jacobian, boxes)

    def lower_bound(self, boxes: Array) -> Array:
        """Lower bounds like those of `values`: by slopes for the first function, and else -inf."""
        unknown = jnp.full((size(self.program.outputs), boxes.shape[-1]), -jnp.inf, boxes.dtype)
        if self.listing:
            return unknown
        method = "slope2*" if boxes.shape[1] <= _FEW_SIDES else "slope1"
        program = self.program.slice(self.program.inputs, self.program.outputs[:1])
        first = dataclasses.replace(self, program=program)
        return jnp.concatenate([first._each(lambda f: bound(f, method), boxes).lo, unknown[1:]])

    def planes(self, boxes: Array, signs: tuple[int, ...]) -> tuple[Array, ...]:
        """Weights and offsets of affine functions below each `sign * result`, as from `fan`."""
        box = as_intervals(boxes)
        program, operands = self.traced(box.lo[:, 0], Model._in_arrays)
        one = lambda x: tuple(fan(program, operands, x, signs))
        return jax.vmap(one, out_axes=-1)(jax.tree.map(jnp.transpose, box))

    def hessian(self, boxes: Array, weights: Array) -> Interval:
        """The weak second derivatives of `weights @ results`, as `(k, n, n, count)`."""

        def combined(x: Array, consts: list[Any], args: list[Any], weights: Array) -> Array:
            y = self._in_arrays(x, consts, args)
            return (weights.astype(y.dtype) * y[None]).sum(1)

        return self._each(lambda _: interval_hessian(combined), boxes, weights)

    def contracted(self, boxes: Array, target: Array, rounds: int) -> Array:
        """The boxes after so many rounds of HC4. `target` holds the results' allowed endpoints."""
        within = as_intervals(target)
        if self.listing:
            return as_boxes(self._player.contracted(as_intervals(boxes), within, rounds))
        once = lambda _, x: as_boxes(self._each(lambda f: contract(f, within, max_rounds=1), x))
        return lax.fori_loop(0, rounds, once, boxes)

    def traced(self, x: Array, method: Callable[..., Array]) -> tuple[Program, list[Any]]:
        """`evaluate` or `_in_arrays` as a program, and its operands but for the last, a point."""
        data = self.consts, self.args
        likes = jax.tree.map(lambda y: y.lo if is_interval(y) else y, data, is_leaf=is_interval)
        program, consts, _ = trace(lambda data, x: method(self, x, *data), likes, x)
        return program, [*consts, *self.consts, *self.args]

    @property
    def _player(self) -> Player:
        assert self.listing
        return Player(self.listing, self.consts, self.args)

    def _each(self, transform: Callable[..., Any], boxes: Array, *more: Any) -> Interval:
        """`transform(f)` on each box, rounded outward to their dtype."""
        one = lambda x: transform(self.evaluate)(x, self.consts, self.args, *more)
        # With the boxes on any other axis, `vmap` would transpose between operations.
        boxes_first = jax.tree.map(jnp.transpose, as_intervals(boxes))
        return cast(jax.vmap(one, out_axes=-1)(boxes_first), boxes.dtype)

    def _in_arrays(self, x: Array, consts: list[Any], args: list[Any]) -> Array:
        if not self.listing:
            return self.evaluate(x, consts, args)
        start = sum(map(jnp.size, consts))
        return Layers(self.listing, range(start, start + len(x)))(consts, x, args)

    def evaluate(self, x: Array, consts: list[Any], args: list[Any]) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return jnp.concatenate(self.program(*consts, x, *args))

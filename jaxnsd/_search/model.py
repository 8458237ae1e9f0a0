"""The user's functions on a batch of boxes, inside a compiled step."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsd._interval.arithmetic.casts import cast
from jaxnsd._interval.contraction.contract import contract
from jaxnsd._interval.derivatives.transforms import interval_jacobian
from jaxnsd._interval.transform import interval
from jaxnsd._interval.type import Interval
from jaxnsd._program import Program
from jaxnsd._search.linear import as_boxes, as_intervals


@dataclasses.dataclass(frozen=True)
class Model:
    """A `Problem`'s functions, joined into one vector. All arrays have the boxes last."""

    program: Program
    consts: list[Any]
    args: list[Any]

    def values(self, boxes: Array) -> Interval:
        return self._each(interval, boxes)

    def jacobian(self, boxes: Array) -> Interval:
        return self._each(interval_jacobian, boxes)

    def lower_bound(self, boxes: Array) -> Array:
        """Of the first function, which is a scalar."""
        program = self.program.slice(self.program.inputs, self.program.outputs[:1])
        return dataclasses.replace(self, program=program)._each(interval, boxes).lo[0]

    def contracted(self, boxes: Array, target: Array | None, rounds: int) -> Array:
        """After so many rounds of HC4, towards zero or the endpoints in `target`."""
        within = 0.0 if target is None else as_intervals(target)
        once = lambda x: self._each(lambda f: contract(f, within, max_rounds=1), x)
        return lax.fori_loop(0, rounds, lambda _, x: as_boxes(once(x)), boxes)

    def _each(self, transform: Callable[..., Any], boxes: Array) -> Interval:
        """`transform(f)` on each box, rounded outward to their dtype."""
        one = lambda x: transform(self._evaluate)(x, self.consts, self.args)
        # With the boxes on any other axis, `vmap` would transpose between operations.
        boxes_first = jax.tree.map(jnp.transpose, as_intervals(boxes))
        return cast(jax.vmap(one, out_axes=-1)(boxes_first), boxes.dtype)

    def _evaluate(self, x: Array, consts: list[Any], args: list[Any]) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return jnp.concatenate(self.program(*consts, x, *args))

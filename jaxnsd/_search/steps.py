"""The steps that only enclose the user's functions."""

from jax import Array

from jaxnsd._interval import Interval
from jaxnsd._search.batches import Batches, occasional
from jaxnsd._search.model import Model


def values_step(batches: Batches, boxes: Array) -> Interval:
    return batches.apply(Model.values, boxes)


def first_order_step(batches: Batches, boxes: Array) -> tuple[Interval, Interval]:
    """The values and the Jacobian."""
    return values_step(batches, boxes), batches.apply(Model.jacobian, boxes)


@occasional
def hessian_step(batches: Batches, boxes: Array, weights: Array) -> Interval:
    return batches.apply(Model.hessian, boxes, weights)

"""Linear relaxations of the user's functions on each box, as cuts for `polytope`."""

import numpy as np
from jax import Array

from jaxnsd._search import boxes as bx
from jaxnsd._search.batches import Batches, Stage, occasional
from jaxnsd._search.model import Model
from jaxnsd._search.polytope import Cuts


def planes(batches: Batches, boxes: np.ndarray, *, is_two_sided: bool) -> Cuts:
    """Planes below each function, with leading axes (sign, function, plane).

    If it `is_two_sided`, the second sign has those below the negated functions.
    """
    return Cuts(*batches(_planes_step, boxes, _around if is_two_sided else _below))


def flat(cuts: Cuts) -> Cuts:
    """All the cuts, on one axis."""
    weights, offsets = cuts
    return Cuts(weights.reshape(-1, *weights.shape[-2:]), offsets.reshape(-1, bx.count(offsets)))


@occasional
def _planes_step(batches: Batches, boxes: Array, stage: Stage) -> tuple[Array, ...]:
    return batches.apply(stage, boxes)


def _below(model: Model, boxes: Array) -> tuple[Array, ...]:
    return model.planes(boxes, (1,))


def _around(model: Model, boxes: Array) -> tuple[Array, ...]:
    return model.planes(boxes, (1, -1))

"""Several affine functions below each result, for a linear program to combine."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnsd._floats import computed_once, device_checked
from jaxnsd._interval import Interval, lift, prepare
from jaxnsd._linear.affine import Side
from jaxnsd._linear.backward import Seeds, ancestors, substitute
from jaxnsd._linear.blocks import for_each_element
from jaxnsd._linear.relaxer import Relaxer, promoting_freely
from jaxnsd._linear.table import rule_for
from jaxnsd._linear.tuning import alternatives
from jaxnsd._linear.values import Related, is_related
from jaxnsd._program import Program

# Each operation's default plane, its first alternative and its last. For a product these are the
# mean of McCormick's two planes, and the two; for a convex function, three tangents.
_MIXTURES = (0.0, 1.0, -1.0)


class _FanRelaxer(Relaxer):
    @property
    def has_alternatives(self) -> bool:
        return True


def fan(program: Program, fixed: Sequence[Any], box: Interval, signs: Sequence[int]) -> Side:
    """Planes below `sign * y`, where `y` is the program's one result and a vector.

    The inputs are `fixed` and then the box. The offsets have the axes (sign, element, plane), and
    are -inf where there is no plane.
    """
    with promoting_freely():
        program = prepare(program)
        relaxer = _FanRelaxer(rule_for, program, [box], 0)
        [y] = relaxer.run(program, [*fixed, *relaxer.inputs])
        node = relaxer.node_of(y if is_related(y) else Related(lift(y), False))
        found = for_each_element(node, lambda seeds: _rows(relaxer, seeds), signs=signs)
        coefficients, offset = map(jnp.stack, zip(*found, strict=True))
        is_finite = jnp.isfinite(coefficients).all(-1) & jnp.isfinite(offset)
        coefficients = computed_once(jnp.where(is_finite[..., None], coefficients, 0))
        return Side(coefficients, device_checked(jnp.where(is_finite, offset, -np.inf)))


def _rows(relaxer: Relaxer, seeds: Seeds) -> tuple[Array, Array]:
    [(last, rows)] = seeds
    shares = np.tile(np.array(_MIXTURES, relaxer.dtype), len(rows))
    mixtures = {
        node: jnp.asarray(np.maximum(shares, 1 - count).reshape(-1, *[1] * len(node.shape)))
        for node in ancestors([last])
        if (count := alternatives(node))
    }
    found = substitute([(last, jnp.repeat(rows, len(_MIXTURES), 0))], relaxer.root, mixtures)
    shape = len(rows), len(_MIXTURES)
    return found.coefficients.reshape(*shape, -1), found.offset.reshape(shape)

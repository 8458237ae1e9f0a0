"""When a residual counts as zero.

A fixed threshold would take `1e-20 * (x * x + 1)` or `exp(x)` to have a root, and miss that of
`1e20 * (x * x - 2)`. So by default each residual is compared with how much it changes nearby. With
eps the unit of rounding, it can be small in two ways:

- Below eps^0.75 times the scale of its equation, which is about |f'| max(|x|, 1), but at most 1.
- Below a few times eps |f'| |x|. Rounding x to a float changes it by that much.

The derivatives are measured by differences, both ways along a few directions, as f has kinks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxnsd._program import generic
from jaxnsd._solve.linear import precision
from jaxnsd._solve.loops import largest, traced_once

_PROBES = 4
_ROUNDINGS = 8


class Limits(NamedTuple):
    """Bounds on each residual: the `goal`, and what is `enough` once progress has stopped."""

    goal: Array
    enough: Array
    first: Array  # The magnitudes of the residuals at the first point.

    def is_reached(self, residual: Array) -> Array:
        return jnp.all(jnp.abs(residual) <= jnp.minimum(self.goal, self.enough))

    def accepts(self, residual: Array) -> Array:
        return jnp.all(jnp.abs(residual) <= self.enough)


def check_options(tol: Any, max_steps: Any) -> None:
    is_known = lambda value: value is not None and not isinstance(value, Tracer)
    if is_known(tol) and (np.ndim(tol) or not tol >= 0):
        raise ValueError(f"`tol` must be a non-negative scalar, got {tol}.")
    is_count = lambda n: np.asarray(n).dtype.kind in "iu" and not np.ndim(n) and n >= 0
    if is_known(max_steps) and not is_count(max_steps):
        raise ValueError(f"`max_steps` must be a non-negative integer, got {max_steps}.")


def limits(
    f: Callable[[Array], Array],
    x: Array,
    residual: Array,
    tol: Any,
    dtype: Any,
    start: Any = None,
    cap: Any = np.inf,
) -> Limits:
    """The limits at `x`. `start` holds those at the first point; `dtype` is f's coarsest.

    No more than `cap` is put down to rounding.
    """
    first = jnp.abs(residual) if start is None else start.first
    if tol is not None:
        bound = jnp.full_like(residual, tol)
        return Limits(bound, bound, first)
    eps, small = float(jnp.finfo(dtype).eps), precision(dtype)
    scale, sensitivity, toward_zero = _changes(f, x, residual, eps)
    # x may have grown so large that rounding it explains any residual. So the residual must also
    # have fallen, or be what was allowed at first.
    if start is not None:
        cap = jnp.minimum(cap, jnp.maximum(largest(first) / 10, 2 * largest(start.enough)))
    noise = lambda roundings: jnp.minimum(roundings * eps * sensitivity, cap)
    goal = small * jnp.minimum(scale, jnp.minimum(largest(first), 1))
    enough = small * jnp.minimum(jnp.maximum(scale, first), 1)
    # A steep minimum above zero is sensitive too. So rounding explains a residual only if a few
    # roundings of x can take it to zero.
    excused = jnp.where(toward_zero >= jnp.abs(residual), noise(_ROUNDINGS), 0)
    return Limits(jnp.maximum(goal, noise(1)), jnp.maximum(enough, excused), first)


def _changes(f: Callable[[Array], Array], x: Array, residual: Array, eps: float) -> Array:
    """Three measures of each residual, with h = sqrt(eps).

    0. Its scale: its change, divided by h, when x changes by h max(|x|, 1).
    1. Its sensitivity to relative errors in x: the same for a change of h |x|.
    2. How far it moves toward zero when x changes by a few roundings.
    """
    probe = lambda changes, i: (_record(changes, i, f(_shifted(x, i, eps)), residual, eps), None)
    start = jnp.zeros((3, residual.size), residual.dtype)
    return lax.scan(probe, start, jnp.arange(6 * _PROBES, dtype=jnp.int32))[0]


@traced_once
def _shifted(x: Array, i: Array, eps: float) -> Array:
    """Each direction is taken both ways, as one side of a kink may be flat."""
    row, side = i % 3, (i // 3 % 2 * 2 - 1).astype(x.dtype)
    direction = side * generic(x.shape, x.dtype, i // 6)
    size = jnp.maximum(jnp.abs(x), (row == 0).astype(x.dtype))
    size *= jnp.where(row == 2, 2 * _ROUNDINGS * eps, eps**0.5)
    return x + size / 2 * (direction + jnp.sign(direction))


@traced_once
def _record(changes: Array, i: Array, value: Array, residual: Array, eps: float) -> Array:
    row, change = i % 3, value - residual
    change = jnp.where(row == 2, -jnp.sign(residual) * change, jnp.abs(change) / eps**0.5)
    return changes.at[row].max(jnp.where(jnp.isfinite(change), change, 0))

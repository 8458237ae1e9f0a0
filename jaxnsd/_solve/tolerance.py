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

import jax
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
    is_exact: bool = False,
) -> Limits:
    """The limits at `x`. `start` holds those at the first point; `dtype` is f's coarsest.

    No more than `cap` is put down to rounding. If a step `is_exact` in each entry, the goal
    is also small beside the equation's own terms, which are tiny if its unknowns are.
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
    if is_exact:
        own = eps**0.5 * jnp.maximum(first, sensitivity)
        goal = jnp.where(first > 0, jnp.minimum(goal, own), goal)
    enough = small * jnp.minimum(jnp.maximum(scale, first), 1)
    # A steep minimum above zero is sensitive too. So rounding explains a residual only if a few
    # roundings of x can take it to zero.
    excused = jnp.where(toward_zero >= jnp.abs(residual), noise(_ROUNDINGS), 0)
    return Limits(jnp.maximum(goal, noise(1)), jnp.maximum(enough, excused), first)


def _changes(
    f: Callable[[Array], Array], x: Array, residual: Array, eps: float
) -> tuple[Array, ...]:
    """Three measures of each residual, with h = sqrt(eps).

    0. Its scale: its change, divided by h, when x changes by h max(|x|, 1).
    1. Its sensitivity to relative errors in x: the same for a change of h |x|.
    2. How far it moves toward zero when x changes by a few roundings.
    """
    sizes, directions = _probes(x, eps)

    def along(size: Array) -> tuple[Array, Array]:
        def probe(extremes: Any, direction: Array) -> tuple[Any, None]:
            return _widened(*extremes, f(x + size * direction) - residual), None

        return lax.scan(probe, (jnp.zeros_like(residual),) * 2, directions)[0]

    falls, rises = lax.map(along, sizes)
    scale, sensitivity, _ = jnp.maximum(falls, rises) / eps**0.5
    return scale, sensitivity, jnp.where(residual > 0, falls[2], rises[2])


@traced_once
def _probes(x: Array, eps: float) -> tuple[Array, Array]:
    """The three sizes, and directions that go both ways, as one side of a kink may be flat."""
    h, size = eps**0.5, jnp.abs(x)
    directions = jax.vmap(lambda i: generic(x.shape, x.dtype, i))(
        np.arange(_PROBES, dtype=np.uint32)
    )
    directions = (directions + jnp.sign(directions)) / 2
    sizes = [h * jnp.maximum(size, 1), h * size, 2 * _ROUNDINGS * eps * size]
    return jnp.stack(sizes), jnp.concatenate([-directions, directions])


@traced_once
def _widened(fall: Array, rise: Array, change: Array) -> tuple[Array, Array]:
    change = jnp.where(jnp.isfinite(change), change, 0)
    return jnp.maximum(fall, -change), jnp.maximum(rise, change)

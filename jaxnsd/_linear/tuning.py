"""Choosing the planes for each row by gradient ascent on its bound.

These are alpha-CROWN (Xu and others, 2021) and, for constraints, beta-CROWN (Wang and others,
2021). Every choice gives a valid bound, so the ascent itself needs no rigour, and each row keeps
the best choice that it met.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnsd._floats import computed_once
from jaxnsd._linear.backward import Rows, Seeds, ancestors, substitute
from jaxnsd._linear.graph import Node, finite
from jaxnsd._program import vary, varying_axes

# Adam's first step size, and the decay of its two averages. The last size is about `1 / steps`.
_FIRST_RATE, _DECAYS = 0.5, (0.5, 0.9)


class Constraint(NamedTuple):
    """Only the points with `sign * node >= 0` count. `like` is a node whose rows give the scale."""

    node: Node
    sign: Array
    like: Node


def tuned(
    seeds: Seeds,
    root: Node,
    steps: int | Array,
    constraints: Sequence[Constraint] = (),
    watched: Sequence[Node] = (),
) -> Rows:
    """`substitute`, after so many steps of ascent. No gradient flows through the choices."""
    every = ancestors([*(node for node, _ in seeds), *(c.node for c in constraints)])
    nodes = [node for node in every if alternatives(node)]
    if (isinstance(steps, int) and not steps) or not (nodes or constraints):
        return substitute(seeds, root, watched=watched)
    count, scales = len(seeds[0][1]), _scales(seeds, root, constraints)

    def rows(choices: Sequence[Array], watched: Sequence[Node] = ()) -> Rows:
        # Where a constraint holds, subtracting a multiple of it keeps a row's lower bound valid.
        terms = zip(constraints, scales, choices[len(nodes) :], strict=True)
        more = [
            (c.node, -c.sign * computed_once(abs(scale * jnp.expm1(x)))) for c, scale, x in terms
        ]
        return substitute([*seeds, *more], root, dict(zip(nodes, choices, strict=False)), watched)

    limits = [(1.0 - alternatives(node), 1.0) for node in nodes] + [(0.0, 30.0)] * len(constraints)
    shapes = [(count, *node.shape) for node in (*nodes, *(c.node for c in constraints))]
    start = [vary(jnp.zeros(shape, root.size.dtype), varying_axes(root.size)) for shape in shapes]
    return rows(_ascend(lambda choices: rows(choices).least, start, limits, steps), watched)


def alternatives(node: Node) -> int:
    return max(map(len, node.planes[:2])) - 1 if node.planes else 0


def _scales(seeds: Seeds, root: Node, constraints: Sequence[Constraint]) -> list[Array]:
    """For each constraint and row, the size of the coefficients with which it competes."""
    seen = substitute(seeds, root, watched=[c.like for c in constraints]).seen
    sizes = [abs(finite(a)).mean(range(1, a.ndim), keepdims=True) for a in seen]
    return [lax.stop_gradient(jnp.where(x > 0, x, 1)) for x in sizes]


def _ascend(
    bound: Callable[[list[Array]], Array],
    start: list[Array],
    limits: Sequence[tuple[float, float]],
    steps: int | Array,
) -> list[Array]:
    """Projected Adam, on rows that do not interact."""
    function, closed = jax.closure_convert(bound, start)
    closed, dtype = lax.stop_gradient(closed), start[0].dtype

    def step(t: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        t = jnp.asarray(t, dtype)
        choices, means, squares, best, highest = state
        least, pull = jax.vjp(lambda x: function(x, *closed), choices)
        gradients = list(map(finite, pull(jnp.ones_like(least))[0]))
        better = lambda new, old: jnp.where(
            (least > highest).reshape(-1, *[1] * (new.ndim - 1)), new, old
        )
        best = list(map(better, choices, best))
        means = [
            _DECAYS[0] * m + (1 - _DECAYS[0]) * g for m, g in zip(means, gradients, strict=True)
        ]
        squares = [
            _DECAYS[1] * v + (1 - _DECAYS[1]) * g * g
            for v, g in zip(squares, gradients, strict=True)
        ]
        count = jnp.maximum(steps, 1).astype(dtype)
        rate = _FIRST_RATE * jnp.maximum(count / 2, 10) ** (-t / count)
        rate *= jnp.sqrt(1 - _DECAYS[1] ** (t + 1)) / (1 - _DECAYS[0] ** (t + 1))
        moves = (finite(rate * m * lax.rsqrt(v)) for m, v in zip(means, squares, strict=True))
        choices = [
            jnp.clip(x + d, *ends) for x, d, ends in zip(choices, moves, limits, strict=True)
        ]
        return choices, means, squares, best, jnp.maximum(least, highest)

    lowest = vary(jnp.full(len(start[0]), -np.inf, dtype), varying_axes(start[0]))
    state = start, start, start, start, lowest
    return lax.fori_loop(0, steps + 1, step, state)[3]

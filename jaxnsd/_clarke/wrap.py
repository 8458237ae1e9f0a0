"""`clarke`: an objective whose derivative, by anyone's `jax.grad`, is a subgradient."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import PRNGKeyArray

from jaxnsd._clarke.api import wraps
from jaxnsd._clarke.derivative import Derivative
from jaxnsd._clarke.direction import Direction, seed_of
from jaxnsd._clarke.flax_state import FlaxState
from jaxnsd._clarke.linear_map import LinearMap
from jaxnsd._clarke.problem import Argnums, Transform
from jaxnsd._program import Program, Values, is_inexact, split_leaves, trace


def clarke(
    f: Callable[..., Any], argnums: Argnums = 0, *, key: PRNGKeyArray | None = None
) -> Callable[..., Any]:
    """Wrap a whole objective: nothing is promised if `f` is only a part of what is differentiated.

    Subgradients of parts do not compose, since each part would settle its ties in its own way.

    The result computes `f`, and its derivative under `jax.grad`, `jax.jvp` or any other of JAX's
    transforms is the one that `clarke_grad` describes. Use it where a library differentiates for
    you, as Flax NNX and Optimistix do. `f` may return any pytree, such as `(loss, aux)`, and NNX
    modules may update their state.

    Args:
        f: A jittable function.
        argnums: The position, or positions, of the arguments that will be differentiated. With the
            same key, the direction for them is `clarke_grad`'s. If anything else turns out to be
            differentiated too, the direction moves it as well.
        key: As for `clarke_grad`.

    >>> objective = clarke(lambda x: jax.nn.relu(x) - jax.nn.relu(-x))
    >>> print(jax.grad(objective)(0.0))
    1.0
    """
    transform = Transform("clarke", f, argnums, key=key)

    @wraps(f)
    def function(*args: Any, **kwargs: Any) -> Any:
        chosen = {i: args[i] for i in transform.positions(len(args))}
        flax = FlaxState(
            ([*chosen.values()], [None if i in chosen else x for i, x in enumerate(args)], kwargs)
        )
        leaves, rebuild = split_leaves((flax.plain_arguments[0], flax.state), eqx.is_inexact_array)

        def pure(*leaves: Any) -> Any:
            plain, state = rebuild(leaves)
            (point, others, options), changes = flax.merged(
                (plain, *flax.plain_arguments[1:]), state
            )
            new = dict(zip(chosen, point, strict=True))
            return f(*(new.get(i, x) for i, x in enumerate(others)), **options), changes()

        program, consts, unflatten = trace(pure, *leaves)
        result, changes = unflatten(
            _with_subgradient(program, [*consts, *leaves], len(consts), seed_of(key))
        )
        flax.update(changes)
        return result

    return function


def _with_subgradient(program: Program, args: Values, num_consts: int, seed: Any) -> Values:
    @jax.custom_jvp
    def function(args: Values, seed: Any) -> Values:
        return [*map(jnp.asarray, program(*args))]

    def rule(primals: Any, changes: Any) -> tuple[Values, Values]:
        (args, seed), tangents = primals, changes[0]
        order = [*range(num_consts, len(args)), *range(num_consts)]
        moved = tuple(i for i in order if not isinstance(tangents[i], SymbolicZero))
        floating = tuple(i for i, y in enumerate(program.outputs) if is_inexact(y))

        def apply(derivative: Derivative, fixed: Values, linear: Values) -> Values:
            return derivative(program.prune(), fixed[:-1], linear, Direction(None, fixed[-1]))

        def backward(fixed: Values, cotangents: Values) -> Values:
            used = {i: ct for i, ct in zip(floating, cotangents, strict=True) if ct is not None}
            return apply(Derivative(moved, tuple(used)), fixed, [*used.values()])

        outputs = function(args, seed)
        forward = functools.partial(apply, Derivative(moved, floating, reverse=False))
        like, steps = [outputs[i] for i in floating], [tangents[i] for i in moved]
        found = iter(LinearMap(forward, backward)([*args, seed], like, steps))
        return outputs, [next(found) if is_inexact(y) else zero_from_primal(y) for y in outputs]

    function.defjvp(rule, symbolic_zeros=True)
    return function(args, seed)

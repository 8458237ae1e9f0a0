"""Newton's method, with a second try in better units.

Newton's step is the same in any units, but its safeguards are not: they compare equations with one
another, unknowns with one another, and x with F in `min(x, F)`. So there are up to four stages.

0. The equation as it is given, until it is solved or proves hard. Most end here.
1. If its units are uneven, the equation in balanced ones, from the best point so far.
2. If that has a root, finishing it to the tolerance of the given units, which alone decide success.
3. Failing that, the rest of stage 0, which has only paused.

The stages are one loop, and are compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnsd._solve.iteration import Equation, Iteration, State
from jaxnsd._solve.linear import Scales, is_dense, precision
from jaxnsd._solve.loops import either, largest, only_if
from jaxnsd._solve.solution import RESULTS
from jaxnsd._solve.units import Sides, are_uneven

_GIVEN, _BALANCED, _FINISHING, _RESUMED, _OVER = range(5)


class _Stage(NamedTuple):
    number: Array
    x: Array  # Where it starts.
    units: Scales  # Those of the stage before.
    state: State  # That of stage 0, and at the end the last one. Its counts cover all stages.
    result: RESULTS


def in_stages(given: Equation, x: Array) -> tuple[Array, tuple[RESULTS, dict[str, Array]]]:
    """The last point if it is a root, or else the best one; the result and the statistics."""
    sides, blank = Sides(given.program), State.blank(x)
    first = _Stage(jnp.int32(_GIVEN), x, sides.ones, blank, blank.failure)
    last = lax.while_loop(lambda s: s.number < _OVER, lambda s: _run(given, sides, s), first)
    s = last.state
    x, residual, _ = either(s.is_root, s.point, s.best)
    stats = {"steps": s.steps, "linear_solves": s.linear_solves}
    return x, (last.result, {**stats, "residual": jnp.max(jnp.abs(residual), initial=0)})


def _run(given: Equation, sides: Sides, stage: _Stage) -> _Stage:
    """Run this stage, and return the next."""
    number, old = stage.number, stage.state
    balance = lambda _: sides.units(given.params, stage.x, is_dense(given.solver))
    units = only_if(number == _BALANCED, balance, sides.ones)
    helps = (number == _BALANCED) & are_uneven(units)
    iteration = _iteration(given, sides, stage, units, helps)
    start = lambda: _counted(iteration.start(stage.x / units.columns), old)
    s = iteration.run(lax.cond(number == _RESUMED, lambda: old, start), number == _GIVEN)
    result = iteration.result(s)
    following = _following(number, result == RESULTS.successful, s.is_done, helps)
    x = units.columns * jnp.where(following == _FINISHING, s.point.x, s.best.x)
    state = lax.cond(
        (number == _GIVEN) | (following == _OVER),
        lambda: s,
        lambda: _counted(_best(old, s, number), s),
    )
    return _Stage(following, x, units, state, result)


def _following(number: Array, is_solved: Array, is_done: Array, helps: Array) -> Array:
    """The next stage. A root at which stage 0 paused needs no other units, but a polish."""
    is_over = (is_solved & (is_done | (number == _FINISHING)) & (number != _BALANCED)) | (
        number == _RESUMED
    )
    goes_on = jnp.where(number == _GIVEN, ~is_solved, helps & is_solved)
    return jnp.where(is_over, _OVER, jnp.where(goes_on, number + 1, _RESUMED))


def _best(old: State, s: State, number: Array) -> State:
    """`old`, with the best point of `s` if that is better, and in the same units."""
    is_better = (number == _FINISHING) & (s.best.size < old.best.size)
    return old._replace(best=either(is_better, s.best, old.best))


def _counted(state: State, like: State) -> State:
    return state._replace(steps=like.steps, linear_solves=like.linear_solves)


def _iteration(
    given: Equation, sides: Sides, stage: _Stage, units: Scales, helps: Array
) -> Iteration:
    """That of this stage. The balanced one has its own tolerance, and half the steps left."""
    is_balanced, steps, tol = stage.number == _BALANCED, stage.state.steps, given.tol
    max_steps = jnp.asarray(given.max_steps, steps.dtype)
    share = jnp.where(helps, (max_steps - steps) // 2, 0)
    if tol is not None:
        own = precision(given.dtype) * jnp.maximum(largest(stage.x / units.columns), 1)
        tol = jnp.where(is_balanced, own, jnp.asarray(tol, own.dtype))
    scaled = given._replace(
        program=sides.scaled,
        box=given.box and tuple(bound / units.columns for bound in given.box),
        tol=tol,
        max_steps=jnp.where(is_balanced, steps + share, max_steps),
    )
    return Iteration(
        scaled,
        units,
        either(stage.number == _FINISHING, stage.units, units),
        is_finishing=stage.number == _FINISHING,
    )

"""`find_minimum`."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxnsd._program import listed_functions
from jaxnsd._search import boxes as bx
from jaxnsd._search import clusters, options
from jaxnsd._search.batches import Batches
from jaxnsd._search.checkpoint import Checkpoint, Identity
from jaxnsd._search.loop import Run, Stats
from jaxnsd._search.minimum.search import MinimumSearch
from jaxnsd._search.minimum.separable import separated
from jaxnsd._search.minimum.state import MinimumState
from jaxnsd._search.problem import from_host, pose
from jaxnsd._search.results import MinimumResult


def find_minimum(
    f: Callable[..., Any],
    box: Any,
    *,
    args: tuple[Any, ...] = (),
    tol: float | None = None,
    constraints: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    equalities: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
    max_seconds: float | None = None,
    max_boxes: int = options.MAX_BOXES,
    progress: bool | None = None,
    resume: MinimumResult | None = None,
    devices: Any = None,
    batch_size: int | None = None,
) -> MinimumResult:
    """Enclose the global minimum of `f(x, *args)` on a box, by branch and bound.

    The result holds the infimum over the points where `f` is defined and every constraint is
    defined and met, even if the search is cut short. `f` may have kinks and jumps.

    Args:
        f: A function that `jax.jit` could trace, with one float for its result.
        box: An `Interval`, or a pytree of them. `f` gets an array in place of each.
        args: Further arguments of `f`, and of each constraint.
        tol: How wide the enclosure of the minimum may be. By default 1e-5 in float32 and 1e-8 in
            float64, relative to the minimum if that is large. If rounding errors or a jump keep
            the enclosure wider, a warning says so, and the result is not `complete`.
        constraints: A function `g(x, *args)` or a list of them. Each element must be at most 0.
        equalities: Likewise, for elements that must be 0. They must be independent near the
            minimum, or hold exactly at a point with few digits, for an upper bound to be proved.
        max_seconds, max_boxes, progress, resume, devices, batch_size: As for `find_roots`.

    Returns:
        A `MinimumResult`, with `.value`, `.point`, `.feasible`, `.boxes`, `.complete` and `.stats`.

    >>> import jax.numpy as jnp
    >>> from jaxnsd import Interval
    >>> result = find_minimum(lambda x: abs(x - 1) + 2 * jnp.cos(x), Interval(-10, 10))
    >>> print(f"{result.value:.4} at {result.point:.2f}")
    [-0.1141, -0.114] at 2.62
    """
    limits = options.check_seconds(max_seconds), options.check_count("max_boxes", max_boxes)
    tol = None if tol is None else options.check_positive("tol", tol)
    functions = [f, *listed_functions(constraints)]
    problem = pose(
        MinimumSearch.name, functions, box, args, equalities=listed_functions(equalities)
    )
    if problem.sizes[0] != 1:
        raise TypeError(
            f"`find_minimum` needs a scalar, but `f` returns {problem.sizes[0]} numbers."
        )
    with np.errstate(all="ignore"):
        batches = Batches(problem, batch_size, devices)
        identity = Identity.of(problem, batches)
        earlier = Checkpoint.to_resume(resume, MinimumResult, problem, identity)
        tol = earlier.tol if earlier and tol is None else tol
        search = MinimumSearch(problem, batches, tol, problem.domain)
        if tol is not None and tol < np.finfo(problem.domain.dtype).eps:
            options.check_tolerance(tol, search.scale, problem.domain.dtype)
        state = search.sorted_out(earlier.state) if earlier else MinimumState.start(problem.domain)
        run = Run(search, state, resume.stats if resume else Stats())
        # The searches of separate terms are not resumed, so they must leave time for the rest.
        seconds = limits[0] * (0.5 if earlier else 0.85)
        explore = lambda part: run.aside(part, MinimumState.start(part.domain), seconds, limits[1])
        run.explore(*limits, progress, lambda state: separated(search, state, explore))
        boxes, shortfall = run.conclude(
            lambda state: (_minimisers(search, state, limits[1]), _shortfall(search, state))
        )
    if shortfall:
        warnings.warn(shortfall, RuntimeWarning, stacklevel=2)
    state = run.state
    ends = [state.lower, state.best.upper] if state.stored else [np.nan] * 2
    return MinimumResult(
        from_host(*np.array(ends, problem.domain.dtype)),
        None if state.best.point is None else problem.layout.point(state.best.point),
        problem.layout.intervals(bx.in_order(boxes)),
        not bx.count(state.pending) and not shortfall,
        run.stats(),
        Checkpoint(identity, state, tol),
        None if state.best.feasible is None else problem.layout.interval(state.best.feasible),
    )


def _minimisers(search: MinimumSearch, state: MinimumState, max_boxes: int) -> np.ndarray:
    """The boxes that may hold a minimiser, with those around one point merged.

    Near a smooth minimum the function grows as the square of the distance, so values within `gap`
    of it spread over about `sqrt(gap)`. That sets the scale of a cluster.
    """
    finished = bx.joined([state.settled, state.stuck])[:, :-1]
    if not bx.count(finished):
        return state.pending[:, :-1]
    reached = state.best.upper - float(state.stuck[0, -1].min(initial=state.best.upper))
    gap = max(search.gap(state.best), min(reached, 4 * state.best.noise))
    accuracy = gap / max(abs(state.best.upper), search.scale, 1e-30)
    grain = min(accuracy**0.5 / 4, 0.01) * np.minimum(bx.widths(search.domain), 1)
    finished = search.trimmed(finished, state.best, grain, max_boxes - bx.count(state.pending))
    return bx.joined([*clusters.merged(finished, grain, search.domain), state.pending[:, :-1]])


def _shortfall(search: MinimumSearch, state: MinimumState) -> str | None:
    """Why a search with no box left to cut has not reached the tolerance, if it has not."""
    width, tol = state.best.upper - state.lower, search.gap(state.best)
    if bx.count(state.pending) or not state.stored or width <= tol:
        return None
    found = f"`find_minimum` could enclose the minimum only to a width of {width:.2g}"
    if state.best.point is None:
        return (
            f"{found}. No point could be proved feasible. Pass an equality as `equalities=`, not "
            "as inequalities, and leave out any that follows from the others. An Interval in "
            "`args` may also be too wide."
        )
    if bx.is_unbounded(state.stuck[:, :-1]).any():
        return (
            f"{found}. The box is unbounded, and lower values far out could not be ruled out. "
            "Give finite endpoints; large ones, such as 1e8, cost little."
        )
    if search.is_limited_by_rounding(state):
        return (
            f"{found}, not {tol:.2g}. That is the size of the rounding errors, with the effect of "
            f"any Interval in `args`. {options.finer_advice(search.domain.dtype)}"
        )
    return (
        f"{found}, not {tol:.2g}. Near its infimum the function may jump, be unbounded or be "
        "undefined, or the feasible set may have no interior."
    )

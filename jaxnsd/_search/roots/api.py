"""`find_roots`."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxnsd._precise import check_bits
from jaxnsd._search import boxes as bx
from jaxnsd._search import options
from jaxnsd._search.batches import Batches
from jaxnsd._search.checkpoint import Checkpoint, Identity
from jaxnsd._search.loop import Run, Stats
from jaxnsd._search.problem import Problem, pose
from jaxnsd._search.results import RootsResult
from jaxnsd._search.roots.finish import finish
from jaxnsd._search.roots.search import RootSearch, RootState

_DEFAULT_TOL = {"float32": 1e-5, "float64": 1e-10}


def find_roots(
    f: Callable[..., Any],
    box: Any,
    *,
    args: tuple[Any, ...] = (),
    tol: float | None = None,
    max_seconds: float | None = None,
    max_boxes: int = options.MAX_BOXES,
    progress: bool | None = None,
    resume: RootsResult | None = None,
    max_width: float | None = None,
    devices: Any = None,
    batch_size: int | None = None,
    precision: int | None = None,
) -> RootsResult:
    """Enclose every solution of `f(x, *args) = 0` in a box, and prove what can be proved.

    Every root lies in a returned box, even if the search is cut short by a limit or by Ctrl-C. With
    as many equations as unknowns, each verified box holds exactly one root, and no root is verified
    twice. With fewer, each holds a piece of the solution set. Multiple roots, and places where `f`
    may jump or be undefined, come back as possible boxes.

    Args:
        f: A function that `jax.jit` could trace. Every element of its result is one equation.
        box: An `Interval`, or a pytree of them. `f` gets an array in place of each. A complex
            unknown or equation counts as two real ones. It may be
            [unbounded](search.md#unbounded-boxes).
        args: Further arguments of `f`. New values of their arrays compile nothing.
        tol: Sides narrower than this are not cut. By default 1e-5 in float32 and 1e-10 in float64,
            times the width of the box's side if that is below 1. If rounding errors keep undecided
            boxes wider than a `tol` that you gave, a warning says so.
        max_seconds: Stop exploring after this long, not counting compilation.
        max_boxes: Stop rather than hold more boxes than this, finished ones included.
        progress: Whether to show a bar. By default, for a long search in a terminal or a notebook.
        resume: An earlier result for the same problem, to go on from. `tol` and `max_width` may be
            finer. Without a `tol`, the earlier one holds.
        max_width: Cut the pieces of an underdetermined system's solution set to about this width.
            By default they are as large as can be proved.
        devices: Local devices, or a `Mesh` of them, to spread the boxes over.
        batch_size: How many boxes go through the compiled step at once.
        precision: Retry the leftover boxes with so many bits, to discard or verify those that
            rounding errors kept open. It needs the `precise` extra, and is slow for many boxes.

    Returns:
        A `RootsResult`, with `.verified`, `.possible`, `.complete` and `.stats`.

    >>> from jaxnsd import Interval
    >>> roots = find_roots(lambda x: x**2 - 2, Interval(-10, 10))
    >>> print(f"{roots.verified:.5}", len(roots.possible), roots.complete)
    [[-1.4143, -1.4142], [1.4142, 1.4143]] 0 True
    """
    limits = options.check_seconds(max_seconds), options.check_count("max_boxes", max_boxes)
    widest = math.inf if max_width is None else options.check_positive("max_width", max_width)
    bits = None if precision is None else check_bits("precision", precision)
    problem = pose(RootSearch.name, [f], box, args, splits_complex=True)
    if not problem.sizes[0]:
        raise ValueError("`find_roots` needs at least one equation, but `f` returns no number.")
    with np.errstate(all="ignore"):
        batches = Batches(problem, batch_size, devices)
        identity = Identity.of(problem, batches)
        earlier = Checkpoint.to_resume(resume, RootsResult, problem, identity)
        tols = earlier.tol if earlier and tol is None else _tolerances(tol, problem.domain)
        search = RootSearch(problem, batches, tols, widest)
        state = _resumed(earlier, search) if earlier else RootState.start(problem.domain)
        retry = None if bits is None else _precise_retry(problem, search, bits)
        run = Run(search, state, resume.stats if resume else Stats())
        run.explore(*limits, progress)
        verified, possible = run.conclude(lambda state: finish(search, state))
        if retry and not run.stopped_by:
            verified, possible, run.stopped_by = retry(verified, possible, limits[0] - run.seconds)
    if tol is not None and not retry and bx.count(possible):
        _warn_if_left_wide(search, run.state)
    return RootsResult(
        problem.layout.intervals(bx.in_order(verified)),
        problem.layout.intervals(bx.in_order(bx.joined([possible, run.state.pending]))),
        not bx.count(run.state.pending) and not run.stopped_by,
        run.stats(),
        Checkpoint(identity, run.state, tols),
    )


def _precise_retry(problem: Problem, search: RootSearch, bits: int) -> Callable[..., Any]:
    from jaxnsd._search.roots.precise import PreciseSearch  # It imports python-flint.

    return PreciseSearch(problem, search, bits).retry


def _tolerances(tol: float | None, domain: np.ndarray) -> np.ndarray:
    """The width below which each side is not cut."""
    if tol is None:
        return _DEFAULT_TOL[domain.dtype.name] * np.minimum(bx.widths(domain), 1)
    nearest = np.maximum(np.maximum(domain[0], -domain[1]), np.minimum(bx.magnitudes(domain), 1))
    checked = options.check_tolerance(tol, float(nearest.min()), domain.dtype)
    return np.full_like(domain[0], checked)


def _resumed(earlier: Checkpoint, search: RootSearch) -> RootState:
    """The earlier state, with the boxes that a finer `tol` or `max_width` affects pending again."""
    state = earlier.state
    if (search.tol < earlier.tol).any():
        pending = bx.joined([state.pending, *state.leftovers])
        state = state._replace(pending=pending, leftovers=(pending[..., :0],))
    if search.equations < search.unknowns:
        proofs = bx.joined(state.proofs)
        is_wide = np.asarray((bx.widths(proofs[0]) > search.max_width).any(0))
        pending = bx.joined([state.pending, bx.where(is_wide, proofs[0])])
        state = state._replace(pending=pending, proofs=(bx.where(~is_wide, proofs),))
    return state


def _warn_if_left_wide(search: RootSearch, state: RootState) -> None:
    """Warn of sides wider than `tol`, left uncut because they matter less than rounding does."""
    leftovers = bx.joined(state.leftovers)
    with np.errstate(all="ignore"):
        width = bx.widths(leftovers).max(initial=0, where=search.is_wide(leftovers))
    if width and search.equations >= search.unknowns:
        warnings.warn(
            f"`find_roots` left possible boxes up to {width:.2g} wide, which is more than `tol`. "
            "Across them the function changes by less than its rounding errors, with the effect "
            f"of any Interval in `args`. {options.finer_advice(search.domain.dtype)} "
            "Or retry those boxes with `precision=`.",
            RuntimeWarning,
            stacklevel=3,
        )

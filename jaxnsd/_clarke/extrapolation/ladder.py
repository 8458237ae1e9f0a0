"""Choosing the steps.

A *probe* takes three short steps, and settles most points at once. If their reach shows that they
do not suit the scale of f, it is repeated. Where its samples are too noisy or too few, a *ladder*
follows. That starts at the longest step that f allows and goes down, three steps a round, with the
last six extrapolated. Each entry keeps its best estimate.

The steps follow a curve, `x + t d + t**2 e / s`. Along d alone, which is of rank one in a matrix,
most eigenvalues would stay repeated. So e holds what settles the ties that d leaves.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnsd._clarke.core.perturbed import tangents_of
from jaxnsd._clarke.core.singular import FACTORISATIONS
from jaxnsd._clarke.extrapolation import richardson
from jaxnsd._clarke.extrapolation.lanes import COUNT, Sampler, Samples
from jaxnsd._clarke.extrapolation.packing import Packing
from jaxnsd._clarke.extrapolation.richardson import RATIO, Estimate
from jaxnsd._clarke.extrapolation.wide import spelt_out, widened
from jaxnsd._clarke.limit.direction import Direction, seed_of
from jaxnsd._program import Atom, Program, Values, manual_axes, vary

# The reach of a probe, and the most that any step may have.
_PROBE, _FARTHEST = 3e-4, 0.5
_MOST_PROBES, _MOST_ROUNDS = 4, 16
# At the end of a ladder, an error of so many tolerances is accepted.
_LENIENCE = 10
# The most by which a step grows at once.
_LEAP = 4096.0


class Limits(NamedTuple):
    """The results, and for each entry whether it is the limit."""

    values: Values
    is_found: Values


class _State(NamedTuple):
    """Between two rounds.

    Attributes:
        step: The longest step t of the next round.
        bend: The length s of the curve, if the ladder has begun, or else 0.
        sign: -1 if d leads out of the domain of f, and is followed backwards.
        faint: The fewest ties that any round has left faint. Those tie at any step.
        earlier: The samples of the last round, or NaN if they are of no use.
        scale: The size of the largest entry that is settled.
    """

    rounds: Any
    is_done: Any
    step: Any
    bend: Any
    sign: Any
    faint: Any
    earlier: Values
    scale: Any
    best: list[Estimate]


def _largest(arrays: Sequence[Any]) -> Any:
    """The largest entry, on any device: all of them must take the same steps."""
    each = (jnp.max(x.astype("float64"), initial=0) for x in arrays)
    top, axes = functools.reduce(jnp.maximum, each), manual_axes()
    return lax.pmax(vary(top, axes), axes) if axes else top


def _curve(point: Values, direction: Direction, fill: float) -> Callable[[Any, Any], Values]:
    """`curve(t, t**2 / s)` gives the leaves of the point in each lane.

    `fill` weighs the dense part of e. d is formed in float64, where it has rank one exactly.
    """
    point = [*map(widened, point)]
    random = direction if direction.seed is not None else direction._replace(seed=seed_of(None))
    levels = [tangents_of(x, len(x.tangents)) for x in random.attach(point)]
    speed = _largest([abs(first) for first, *_ in levels])
    speed = jnp.where(speed > 0, speed, 1)

    def leaf(x: Any, first: Any, others: Values, t: Any, second: Any) -> Any:
        column = lambda v: lax.expand_dims(v, range(1, 1 + x.ndim)).astype(x.dtype)
        along = lambda size, d: column(size) * widened(d)[None]
        later = [along(second / 4**k, e) for k, e in enumerate(others)]
        return x[None] + sum(later, along(t / speed, first))

    extra = [[] if e is None else [fill * e] for e in random.filling(point)]
    return lambda t, second: [
        leaf(x, first, [*others, *more], t, second)
        for x, (first, *others), more in zip(point, levels, extra, strict=True)
    ]


def limits(
    program: Program,
    moved: Sequence[int],
    args: Values,
    direction: Direction,
    first: Values,
    is_wanted: Any,
    seeds: Sequence[Atom] = (),
    discards: bool = False,
    varied: Sequence[Atom] = (),
) -> Limits:
    """The limits of the outputs of `program`, of which the last says whether f is finite.

    `first` are the results to first order. They stand where they are confirmed, since they are then
    exact, and where no limit is found. The last three arguments are as for `Sampler`.
    """
    sampler = Sampler(spelt_out(program, seeds), moved, seeds, discards, varied)
    point, packing = [args[i] for i in moved], Packing(first)
    # Repeated eigenvalues need e. Elsewhere it would bend the path of a row that d moves slowly.
    factorises = any(op.name in FACTORISATIONS for op in program.all_ops())
    curve, firsts = _curve(point, direction, 1 if factorises else 1e-3), packing.pack(first)

    def round_(state: _State) -> _State:
        t = state.step * np.array([0, *RATIO ** -np.arange(COUNT - 1)])
        bend = jnp.where(state.bend > 0, state.bend, state.step / _PROBE)
        (*outputs, is_finite), *counts = sampler(args, curve(state.sign * t, t**2 / bend))
        samples = Samples(jax.vmap(packing.pack)(outputs), *(_largest([x]) for x in counts))
        return _next(state, samples, _largest([~is_finite]) == 0, firsts, direction.given is None)

    end = lax.while_loop(lambda x: ~x.is_done, round_, _start(point, firsts, is_wanted))
    found = [y.is_found | (y.score <= _LENIENCE) & (end.bend > 0) for y in end.best]
    values = [jnp.where(ok, y.value, x) for ok, y, x in zip(found, end.best, firsts, strict=True)]
    return Limits(packing.unpack(values), packing.unpack(found))


def _start(point: Values, firsts: Values, is_wanted: Any) -> _State:
    """The scale of f is guessed to be 1, unless the point is all smaller, or is far larger."""
    size = _largest([jnp.where(jnp.isfinite(x), abs(x), 0) for x in point])
    unknown = [jnp.full_like(widened(x), np.nan) for x in firsts]
    return _State(
        rounds=jnp.int32(0),
        is_done=~is_wanted,
        step=_PROBE * (jnp.where(size > 0, jnp.clip(size, 1e-3, 1), 1) + 1e-3 * size),
        bend=np.float64(0),
        sign=np.float64(1),
        faint=np.float64(np.inf),
        earlier=[jnp.stack([x] * (COUNT - 1)) for x in unknown],
        scale=np.float64(0),
        best=[Estimate(x, jnp.full_like(widened(x).real, np.inf)) for x in firsts],
    )


@functools.partial(jax.jit, static_argnums=4)
def _next(
    state: _State, samples: Samples, is_defined: Any, firsts: Values, may_turn: bool
) -> _State:
    """Judge one round, and choose the next. Under `vmap`, JAX then batches this only once."""
    is_ladder, reach = state.bend > 0, samples.reach
    is_near = reach <= _FARTHEST
    is_settled = (samples.faint <= state.faint) & (is_ladder | (samples.stuck == 0))
    is_valid = is_defined & is_near & is_settled
    valid = [jnp.where(is_valid, ys, np.nan) for ys in samples.outputs]
    three, six = [*map(list, valid)], [[*a, *b] for a, b in zip(state.earlier, valid, strict=True)]
    judge = lambda windows: lambda: _estimates(windows, firsts, state.scale)
    estimates, scale = lax.cond(is_ladder, judge(six), judge(three))
    # Steps below the rounding of the point itself can lead to another limit. The two must not mix.
    pairs = [*zip(state.best, estimates, strict=True)]
    is_new = _largest([x.conflicts_with(y, scale) for x, y in pairs]) > 0
    best = [x.forgotten(is_new).or_better(y) for x, y in pairs]
    is_open = [~x.is_found & ~richardson.diverges(ys) for x, ys in zip(best, three, strict=True)]
    is_complete = _largest([x.score > 1 for x in best]) == 0

    # A probe is repeated at the scale that its reach suggests, or else in the opposite direction.
    is_off = (reach > 10 * _PROBE) | ((reach < _PROBE / 10) & ((reach > 0) | (samples.stuck > 0)))
    rescales = ~is_ladder & is_off & (state.rounds < _MOST_PROBES - 1)
    is_lost = ~is_ladder & ~rescales & ~is_defined & is_near
    turns = is_lost & (state.sign > 0) & may_turn
    starts = ~is_ladder & ~rescales & ~turns
    is_hopeless = ~is_ladder & ~rescales & is_valid & (_largest(is_open) == 0)
    is_done = is_complete | is_hopeless | (is_lost & ~turns) | (state.rounds == _MOST_ROUNDS)

    toward = lambda target: jnp.clip(target / reach, _LEAP**-2, _LEAP)
    down = jnp.where(is_near, RATIO ** (1 - COUNT), jnp.sqrt(_FARTHEST / reach) / RATIO)
    factors = [down, toward(_PROBE), toward(0.8 * _FARTHEST)]
    step = state.step * jnp.select([is_ladder, rescales, starts], factors, 1)
    # A probe follows a curve of its own, so a part of its result cannot join another's.
    keeps = is_ladder | is_done
    return _State(
        rounds=state.rounds + 1,
        is_done=is_done,
        step=step,
        bend=jnp.where(starts & ~is_done, 4 * step, state.bend),
        sign=jnp.where(turns, -1, state.sign),
        faint=jnp.where(is_defined, jnp.minimum(state.faint, samples.faint), state.faint),
        earlier=[jnp.where(is_ladder, ys, np.nan) for ys in valid],
        scale=jnp.where(keeps, scale, 0),
        best=[x.forgotten(~keeps) for x in best],
    )


def _estimates(samples: Sequence[Values], firsts: Values, scale: Any) -> tuple[list[Estimate], Any]:
    """The limit of each vector, and the new scale.

    Six samples may be a series in the root of t, and the first five or four have less noise.
    """
    methods = [(6, 1), (6, 0.5), (5, 1), (4, 1)] if len(samples[0]) > COUNT else [(3, 1)]
    trends = [
        [richardson.trend(ys[:count], first, exponent) for count, exponent in methods]
        for ys, first in zip(samples, firsts, strict=True)
    ]
    sizes = [functools.reduce(jnp.maximum, (t.size for t in ts)) for ts in trends]
    scale = jnp.maximum(scale, _largest(sizes))
    choose = lambda ts: functools.reduce(Estimate.or_better, (t.estimate(scale) for t in ts))
    return [*map(choose, trends)], scale

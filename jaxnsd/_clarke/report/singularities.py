"""What the audit cannot see of a singular point: whether f is continuous there, or only near one.

A limit of the gradient is a subgradient only if f is continuous, and a guard may hold any value, as
in `where(x == 0, 5, sin(x) / x)`. So f itself is extrapolated, along many directions.

Near a singular point the gradient is a small difference of large terms. To see how much of it is
rounding, it is computed again with an error of a few ulps in each nonlinear function. At a minimum
the gradient is rounding too, but there the same errors do as much a little way off.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnsd._clarke.core.autodiff import partial_function, widen
from jaxnsd._clarke.core.perturbed import all_finite, generic_like
from jaxnsd._clarke.core.singular import SPECTRA, TRANSCENDENTAL
from jaxnsd._clarke.extrapolation.ladder import limits
from jaxnsd._clarke.extrapolation.wide import in_float64
from jaxnsd._clarke.limit.direction import Direction
from jaxnsd._clarke.limit.inlining import mark_lineax
from jaxnsd._clarke.report.sampling import beside
from jaxnsd._clarke.rewrite.explicit import Explicit
from jaxnsd._program import Interpreter, Op, Program, Values, is_inexact, trace

_DIRECTIONS = 16
_TRIALS, _ULPS = 8, 2


def is_continuous(program: Program, moved: tuple[int, ...], args: Values, is_wanted: Any) -> Any:
    """Whether the outputs of `program` are their own limits. False unless it `is_wanted`."""
    values = [*map(jnp.asarray, program(*args))]

    def changes(there: Values, here: Values) -> Values:
        found = [*map(jnp.subtract, program(*there), program(*here))]
        return [*found, all_finite(found)]

    judged, consts, _ = trace(changes, args, args)
    judged, shifted = mark_lineax(judged), [i + len(consts) for i in moved]

    def along(flag: Any, extra: Any) -> Any:
        seed, inputs, values = extra
        unknown = [jnp.full_like(y, np.nan) for y in values]
        jumps, _ = limits(judged, shifted, inputs, Direction(None, seed), unknown, flag)
        is_small = lambda jump, y: jnp.all(abs(jump) <= max(jnp.finfo(y.dtype).eps, 1e-11) * abs(y))
        return flag & jnp.all(jnp.stack([*map(is_small, jumps, values)]))

    step = lambda flag, seed: (
        in_float64(along, flag, (seed, [*consts, *args, *args], values)),
        None,
    )
    seeds = np.arange(2 * _DIRECTIONS, dtype="uint32").reshape(-1, 2)
    return lax.scan(step, jnp.asarray(is_wanted), seeds)[0]


class _Shaken(Interpreter):
    """Each kind of nonlinear function errs up or down, as a bit of its name's hash says.

    Each `trial` reads another bit, since errors of two kinds cancel if their signs suit. Trial 0
    has none.
    """

    transform = "clarke_report"

    def __init__(self, trial: Any) -> None:
        self._trial = trial

    def intercepts(self, op: Op, args: Values) -> bool:
        return True

    def apply(self, op: Op, args: Values) -> Values:
        outputs, position = op.bind(*args), SPECTRA.get(op.name, 0)
        if op.name not in {*TRANSCENDENTAL, *SPECTRA, "div"} or not is_inexact(outputs[position]):
            return outputs
        y = outputs[position]
        signs = [0, *((-1) ** (zlib.crc32(op.name.encode()) >> k) for k in range(_TRIALS))]
        error = jnp.asarray(signs, y.dtype)[self._trial] * (_ULPS * float(jnp.finfo(y.dtype).eps))
        error *= generic_like(y, 1) if op.name in SPECTRA else 1
        return [
            *outputs[:position],
            y + jnp.where(jnp.isfinite(y), y * error, 0),
            *outputs[position + 1 :],
        ]


def is_noise(
    program: Program, moved: tuple[int, ...], args: Values, seeds: Values, direction: Direction
) -> Any:
    """Whether rounding decides an entry of the gradient at `args`, far more than it does nearby."""
    args, explicit = [*map(jnp.asarray, args)], Explicit(program, moved, reverse=True)

    def gradient(*args: Any) -> Values:
        return jax.vjp(partial_function(explicit, args, moved), [args[i] for i in moved])[1](seeds)[
            0
        ]

    derived, consts, _ = trace(gradient, *args)

    def shaken(case: Any) -> Values:
        point = beside(args, moved, direction, lambda _: case[0], least=1)
        return _Shaken(case[1].astype("int32")).run(derived, [*consts, *point])

    cases = np.array([(step, k) for step in (0, 0.03) for k in range(_TRIALS + 1)], "float32")
    found = jnp.array(False)
    for rows in map(widen, lax.map(shaken, cases)):
        here, there = jnp.split(rows, 2)
        noise, usual = (abs(g - g[:1]).max(0) for g in (here, there))
        floor = jnp.maximum(100 * usual, 1e-4 * jnp.nanmax(abs(there), initial=0))
        found |= jnp.any((noise > 0.01 * abs(here[0])) & (noise > floor))
    return found

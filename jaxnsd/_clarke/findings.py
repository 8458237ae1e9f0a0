"""Looking closely at one operation: is this tie settled, is this point singular?"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxnsd._clarke.calls import is_smooth
from jaxnsd._clarke.choices import CHOICES
from jaxnsd._clarke.dual import Dual, all_finite, as_dual, count_levels, slopes_of, value_of
from jaxnsd._clarke.slopes import SINGULAR, stands_on_rule, steps_of, tangents, widen
from jaxnsd._program import MOVEMENT, Atom, Op, Program, is_float, is_inexact
from jaxnsd._program.devices import placed_like

RANKINGS = frozenset({"argmax", "argmin", "sort", "top_k", "approx_top_k", "winner"})

# primitive: the output that holds the spectrum, which is not smooth where it repeats
_SPECTRA = {"eigh": 1, "eig": 0, "svd": 0}
_FACTORISATIONS = {"cholesky", "lu", "qr", "triangular_solve", "tridiagonal_solve"}
_INDEX_ARITHMETIC = {"convert_element_type", "add", "lt", "max", "min", "clamp"}


def ranked(op: Op, args: Sequence[Any]) -> Dual:
    """The elements that a ranking picks, in its order."""
    picked = CHOICES[op.name].follow(op, *args)[0]
    if isinstance(picked, Dual):
        return picked
    if op.name == "winner":
        take = lambda x: x[picked]
    else:
        [axis] = op.params["axes"]
        take = lambda x: jnp.take_along_axis(x, jnp.expand_dims(picked, axis), axis).squeeze(axis)
    return Dual(take(value_of(args[0])), tuple(map(take, slopes_of(args[0], count_levels(args)))))


def tied_pair(op: Op, args: Sequence[Any]) -> tuple[Any, Any]:
    """The two quantities whose order a choice settles. The last direction is the report's probe."""
    if op.name in RANKINGS and is_float(op.inputs[0]):
        levels = count_levels(args)
        flip = lambda x: dataclasses.replace(
            x, slopes=(*slopes_of(x, levels)[:-1], -slopes_of(x, levels)[-1])
        )
        first, mirrored = (
            ranked(op, args),
            ranked(op, [flip(x) if as_dual(x).slopes else x for x in args]),
        )
        return first, flip(mirrored)
    if len(args) == 2 and op.outputs[0].dtype == bool:
        return args[0], args[1]
    x = as_dual(args[0]) if is_inexact(op.inputs[0]) and op.name != "rem" else Dual(jnp.zeros(()))
    return x, jnp.zeros_like(x.value)


def slope_gaps(x: Any, y: Any, levels: int) -> tuple[list[Any], Any]:
    """The slopes of x - y, and where only the probe tells them apart: a tie again, by chance."""
    *pairs, (p, q) = zip(slopes_of(x, levels), slopes_of(y, levels), strict=True)
    level = functools.reduce(jnp.logical_and, (a == b for a, b in pairs))
    return [a - b for a, b in [*pairs, (p, q)]], level & (abs(p - q) > 1e-3 * (abs(p) + abs(q)))


def can_be_singular(op: Op) -> bool:
    if op.name == "integer_pow":
        return op.params["y"] < 0
    named = op.name in SINGULAR or op.name in _SPECTRA or op.name in _FACTORISATIONS
    return (
        named
        or op.name == "heading"
        or stands_on_rule(op)
        or (op.name == "sign" and not is_float(op.inputs[0]))
    )


def singular_points(op: Op, args: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """Where `op` is not analytic although its operands are finite: by element, or for the whole."""
    values = [jnp.asarray(value_of(x)) for x in args]
    if op.name == "heading":
        return _off_apex(op, values, outputs)
    if op.name == "sign":
        return values[0] == 0
    if op.name in SINGULAR:
        return _at_pole(op, values, steps_of(args))
    broken = all_finite(args) & ~all_finite(outputs)
    if is_smooth(op):
        return broken | _lost_rank(op.params["function"], values, value_of(outputs[0]))
    return (
        broken | _degenerate(op, value_of(outputs[_SPECTRA[op.name]]))
        if op.name in _SPECTRA
        else broken
    )


def _at_pole(op: Op, values: Sequence[Any], steps: Sequence[dict[int, Any]]) -> Any:
    ones = {i: jnp.ones_like(values[i]) for i in (steps[0] if steps else ())}
    [slope], [value] = tangents(op.bind, values, ones), op.bind(*values)
    finite = functools.reduce(jnp.logical_and, map(jnp.isfinite, values))
    bad = finite & ~(jnp.isfinite(slope) & jnp.isfinite(value))
    if jnp.iscomplexobj(values[0]) and op.name not in ("div", "integer_pow"):
        bad |= (values[0].imag == 0) & (values[0].real < 0)  # On the branch cut.
    return bad


def _lost_rank(function: str, values: Sequence[Any], result: Any) -> Any:
    """There `pinv` has a pole, and JAX's rule for `det` is not always right."""
    if function == "_det":
        return jnp.any(result == 0)
    if function == "_pinv":
        matrix = next(x for x in values if x.shape[-2:] == result.shape[-2:][::-1])
        rank = jnp.sum(matrix * result.mT, (-2, -1)).real
        return jnp.any(rank < min(matrix.shape[-2:]) - 0.5)
    return False


def _degenerate(op: Op, spectrum: Any) -> Any:
    count = spectrum.shape[-1]
    close = (
        4 * count * jnp.finfo(spectrum.dtype).eps * abs(spectrum).max(-1, keepdims=True, initial=0)
    )
    repeats = (abs(spectrum[..., None] - spectrum[..., None, :]) <= close[..., None]).sum(-1) > 1
    return (repeats | (abs(spectrum) <= close) if op.name == "svd" else repeats).any()


def _off_apex(op: Op, values: Sequence[Any], outputs: Sequence[Any]) -> Any:
    """A root is a norm at zero only if its sum is at a minimum there, and not by cancellation."""
    form, (zero, *operands) = op.params["norm"], values
    total, leaves = form.of(operands[form.num_leaves :]), [*map(widen, operands[: form.num_leaves])]
    generic = [_generic(x, seed) for seed, x in enumerate(leaves)]
    slope = jax.jvp(total, (leaves,), (generic,))[1]
    return zero & ((slope != 0) | (total([*map(value_of, outputs[2:])]) < 0))


def _generic(like: Any, seed: int) -> Any:
    numbers = jnp.cos(jnp.arange(like.size, dtype="float32") + seed / 3)
    return placed_like(numbers.reshape(like.shape).astype(like.dtype), like)


def ranking_behind(program: Program, lookup: Op) -> Op | None:
    """The ranking of an array, if `lookup` indexes that very array by its result."""
    stack: list[Atom] = [*lookup.inputs[1:]]
    seen, found = set(stack), set()
    while stack:
        op = program.producer.get(stack.pop())
        if op and op.name in RANKINGS:
            found.add(op)
        elif op and (op.name in MOVEMENT or op.name in _INDEX_ARITHMETIC):
            stack += [x for x in op.inputs if x not in seen]
            seen.update(op.inputs)
    ranking = found.pop() if len(found) == 1 else None
    return ranking if ranking and ranking.inputs[0] is lookup.inputs[0] else None

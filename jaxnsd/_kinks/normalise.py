"""The form of a program on which intervals, slopes and abs-linearization work."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping

import numpy as np
from jax import lax
from jax.scipy.special import betaln

from jaxnsd._kinks import cases, selects, softmax, sorting, spectra
from jaxnsd._kinks.domains import lowered_intersect
from jaxnsd._kinks.inlined import with_ndtri_calls
from jaxnsd._kinks.known import (
    KNOWN,
    Known,
    as_polynomial,
    interp_with_ends,
    name_of,
    recognise,
    with_nan_tests,
)
from jaxnsd._kinks.log_beta import on_aligned_operands
from jaxnsd._kinks.rewriter import Atoms, Rewriter, Rule, literal, traced, unstretched
from jaxnsd._kinks.where import with_wheres
from jaxnsd._operations import RECORDS
from jaxnsd._program import (
    HAVE_MODES,
    Atom,
    Constant,
    Op,
    Program,
    calls_jax,
    counts_cases,
    in_range,
    is_float,
    unpromised,
)


def normalise(
    program: Program,
    known: Collection[str] = KNOWN,
    keep: Callable[[Op], bool] = lambda op: False,
    checked: Collection[Atom] = (),
    more_rules: Mapping[str, Rule] | None = None,
) -> Program:
    """The same real function, as computed, with its structure brought out.

    - Calls are inlined, so custom derivative rules are gone, as is `stop_gradient`. Those for which
      `keep` holds stay as they are, and the functions named in `known` become `Known` calls.
    - A repeated operation is made once, and `x * x` is `square(x)`.
    - `intersect` becomes a `meet` for each further formula.
    - A choice between floats by comparing floats becomes a `Where`, be it written with `where`, a
      short `cond`, `&`, `|`, `abs(x) < c`, `(x > 0) * g(x)` or `sign(x) * g(x)`, or with
      `jnp.select` or `jnp.piecewise`. So does `copysign`, if it is proved continuous or its
      selection is among the `checked`: those that the caller refuses if they jump.
    - `x[argsort(x)]` is `sort(x)`, and no index is promised to be in range.
    - `more_rules` are the caller's own, for operations that have none here.

    `Known` and `Where` are calls: a transform with no rule for one can run its body.
    """
    rules: dict[str, Rule] = {
        "call": functools.partial(_call, known, keep),
        "convert_element_type": _cast,
        "mul": _product,
        "total": _total,
        "intersect": lowered_intersect,
        "broadcast_in_dim": _refill,
        "select_n": functools.partial(_selection, checked),
        "cond": functools.partial(cases.from_cond, checked),
        **sorting.RULES,
        **dict.fromkeys(HAVE_MODES, _indexed),
        **dict.fromkeys(("stop_gradient", "copy", "name"), lambda _, op: op.inputs),
        **dict(rule for name, rule in (softmax.RULES | spectra.RULES).items() if name in known),
        **(more_rules or {}),
    }
    program = Rewriter(rules).rewrite(with_ndtri_calls(program))
    return with_wheres(Rewriter(selects.RULES).rewrite(program))


def _indexed(rewriter: Rewriter, op: Op) -> Atoms:
    as_sort = sorting.RULES.get(op.name)
    return (as_sort and as_sort(rewriter, op)) or rewriter.append(unpromised(op))


def _selection(checked: Collection[Atom], rewriter: Rewriter, op: Op) -> Atoms | None:
    if len(set(op.inputs[1:])) == 1:
        return op.inputs[1:2]
    found = cases.from_select(checked, rewriter, op) or selects.by_sign_bit(checked, rewriter, op)
    if found or not counts_cases(op, rewriter.producer):
        return found
    which = rewriter.emit(functools.partial(in_range, select=op), op.inputs[0], at=op)
    return rewriter.append(dataclasses.replace(op, inputs=(which, *op.inputs[1:])))


def _call(known: Collection[str], keep: Callable[[Op], bool], rewriter: Rewriter, op: Op) -> Atoms:
    if keep(op):
        return rewriter.append(op)
    if (rate := _gaussian_rate(op)) is not None:
        return [rewriter.emit(lambda x: lax.exp(-rate * lax.square(x)), *op.inputs, at=op)]
    if (
        formula := with_nan_tests(op)
        or as_polynomial(op)
        or (name_of(op) == "betaln" and not recognise(op) and on_aligned_operands(op, betaln))
        or ("interp" in known and interp_with_ends(op))
    ):
        return [rewriter.emit(formula, *op.inputs, at=op)]
    exact = name_of(op) in KNOWN and RECORDS[name_of(op)].formula
    call = op if exact and isinstance(op, Known) else None
    call = call or (recognise(op) if exact or name_of(op) in known else None)
    if call is None:
        return rewriter.splice(op.bodies[0], op.inputs)
    body = traced(functools.partial(exact, call), op.inputs, op) if exact else op.bodies[0]
    if call.function not in known:
        return rewriter.splice(body, op.inputs)
    # A function may call another of its name, as `jnp.logaddexp` does.
    body = normalise(body, set(known) - {call.function}, keep)
    return rewriter.append(dataclasses.replace(call, bodies=(body,)), (call.function, call.maps))


def _gaussian_rate(call: Op) -> float | None:
    """`a`, if this is JAX's `exp(-a * x**2)`, which takes `x` apart by its bits."""
    is_own = call.params["kind"] == "custom_jvp" and calls_jax(call, "gaussian")
    rates = {"exp_neg_sq": 1.0, "exp_neg_half_sq": 0.5}
    return rates.get(call.params["function"]) if is_own and len(call.inputs) == 1 else None


def _cast(rewriter: Rewriter, op: Op) -> Atoms | None:
    """Drop a cast that changes no value: to the same dtype, or of a constant that fits."""
    [x], [out] = op.inputs, op.outputs
    if op.params.get("sharding") is not None:
        return None
    if x.dtype == out.dtype:
        return [x]
    if (value := literal(x)) is None or not is_float(out) or np.iscomplexobj(value):
        return None
    with np.errstate(over="ignore"):
        cast = np.asarray(value).astype(out.dtype)
    return [rewriter.intern(Constant(out.aval, cast))] if cast.item() == value.item() else None


def _refill(rewriter: Rewriter, op: Op) -> Atoms | None:
    """Broadcast a scalar in one step, where `vmap` makes it two."""
    source = rewriter.operands(op.inputs[0], "broadcast_in_dim")
    if not source or source[0].shape or not op.inputs[0].shape:
        return None
    return [rewriter.emit(lambda x: op.bind(x, broadcast_dimensions=())[0], source[0], at=op)]


def _product(rewriter: Rewriter, op: Op) -> Atoms | None:
    """`x * x` is a square. A factor of 1 is dropped, and another number is not broadcast."""
    [x, y], [out] = op.inputs, op.outputs
    if not is_float(out) or not x.dtype == y.dtype == out.dtype:
        return None
    if x is y:
        return [rewriter.emit(lax.square, x, at=op)]
    for a, b in ((x, y), (y, x)):
        if a.shape == out.shape and (factor := rewriter.scalar(b)) is not None:
            if factor == 1:
                return [a]
            if b.shape:
                return [rewriter.emit(lax.mul, a, unstretched(rewriter.producer, b), at=op)]
    return None


def _total(rewriter: Rewriter, op: Op) -> Atoms | None:
    """A number is defined."""
    value = rewriter.scalar(op.inputs[0])
    return op.inputs if value is not None and value == value else None

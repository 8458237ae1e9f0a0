"""Which operations can be singular, and how near to that counts as being there."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxnsd._operations import RECORDS, Kind, names, record_of
from jaxnsd._program import Atom, Constant, Op, is_inexact

SPECTRA = {"eigh": 1, "eig": 0, "svd": 0}
"""For each primitive, the output that holds the spectrum. It has kinks where a value repeats."""

FACTORISATIONS = frozenset({*SPECTRA, "qr", "lu", "schur", "hessenberg"})
"""Their signs, orders and pivots are conventions, and can jump."""

EDGES = frozenset({"asin", "acos", "asinpi", "acospi", "acosh"})
"""Their derivatives are infinite at -1 or 1, where their values are finite."""

ANGLES = ("atan2", "atan2pi")
"""They jump on their cut, and at the origin."""

TRANSCENDENTAL = names(lambda r: r.kind is Kind.SMOOTH and r.is_elementwise and not r.function) - {
    *("mul", "div", "square", "one_minus_square", "fma", "fmuladd", "polynomial", "integer_pow"),
    *ANGLES,
}


def pole_of(op: Op) -> int | None:
    """The position of the operand at whose zero `op` is not analytic, if there is one."""
    pole = RECORDS[op.name].pole if op.name in RECORDS else None
    if pole is None or pole.at != 0 or not is_inexact(op.outputs[0]):
        return None
    last = op.inputs[-1]
    power = last.value if op.name == "pow" and isinstance(last, Constant) else op.params.get("y")
    is_whole = power is not None and np.all(
        np.asarray(power) == np.round(np.abs(np.asarray(power)))
    )
    return None if is_whole else pole.operand


def bends(op: Op, moving: set[Atom]) -> bool:
    """Whether `op` is not piecewise linear in its `moving` operands."""
    if op.name in ("mul", "dot_general", "conv_general_dilated"):
        return all(x in moving for x in op.inputs)
    if op.name == "div":
        return op.inputs[1] in moving
    record = record_of(op)
    return record.kind is Kind.SMOOTH if record else op.name not in ("scan", "while", "cond")


def rounding_of(like: Any) -> float:
    """The relative error of a short computation. Half precision has too much to be written off."""
    return 4 * min(float(jnp.finfo(like.dtype).eps), 2.0**-23)


def spectral_gap(values: Any, like: Any) -> Any:
    """How far apart rounding can put equal eigenvalues, in the precision of `like`."""
    size = abs(values).max(-1, keepdims=True, initial=0)
    return rounding_of(like) * math.sqrt(values.shape[-1]) * size


def gaps(op: Op, values: Any) -> Any:
    """The distances between neighbouring eigenvalues. A singular value has 0 for a neighbour."""
    if op.name == "eig":  # They come in no order.
        distances = abs(values[..., None] - values[..., None, :])
        return jnp.where(jnp.eye(values.shape[-1], dtype=bool), jnp.inf, distances).min(-1)
    return abs(jnp.diff(values, append=0) if op.name == "svd" else jnp.diff(values))

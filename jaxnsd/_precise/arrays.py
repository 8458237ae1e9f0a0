"""Sums, products and linear systems on arrays of balls: `rule(op, *operands)`."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from flint import arb, arb_mat

from jaxnsd._kinks import Known
from jaxnsd._precise.balls import Balls, lift, unknown
from jaxnsd._program import Op, places


def _reduction(combine: Callable[[arb, arb], arb], start: arb) -> Callable[[Op, Balls], Any]:
    def rule(op: Op, x: Balls) -> Balls:
        for axis in sorted(op.params["axes"], reverse=True):
            x = np.asarray(np.frompyfunc(combine, 2, 1).reduce(x, axis, initial=start), object)
        return x

    return rule


def _cumsum(op: Op, x: Balls) -> Balls:
    axis = op.params["axis"]
    return np.flip(np.flip(x, axis).cumsum(axis), axis) if op.params["reverse"] else x.cumsum(axis)


def matrix(x: Balls) -> arb_mat:
    return arb_mat(x.shape[0], x.shape[1], x.ravel().tolist())


def entries(x: arb_mat) -> Balls:
    return np.array(x.entries(), object).reshape(x.nrows(), x.ncols())


def _dot_general(op: Op, a: Balls, b: Balls) -> Balls:
    products = [
        entries(matrix(x) * matrix(y)) for x, y in zip(*places.as_matrices(op, a, b), strict=True)
    ]
    return np.array(products, object).reshape(op.outputs[0].shape)


def _convolution(op: Op, image: Balls, kernel: Balls) -> Balls:
    image, kernel = (np.append(x, lift(0)) for x in (image, kernel))  # For the label -1.
    terms = (image[i] * kernel[k] for i, k in places.convolution_terms(op))
    return sum(terms, lift(np.zeros(op.outputs[0].shape)))


def scatter_add(op: Op, x: Balls, indices: np.ndarray, updates: Balls) -> Balls:
    result = np.append(x, lift(0))  # The last place takes what is dropped.
    combine = np.add if op.name == "scatter-add" else np.subtract
    combine.at(result, places.destinations(op, indices).ravel(), updates.ravel())
    return result[:-1].reshape(x.shape)


def _solved(a: Balls, b: Balls) -> Balls:
    """As `jnp.linalg.solve`. A matrix that may be singular gives NaN."""
    if b.ndim == 1:
        return _solved(a, b[:, None])[..., 0]
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (np.broadcast_to(x, batch + x.shape[-2:]) for x in (a, b))
    result = unknown(b.shape)
    for i in np.ndindex(batch):
        result[i] = entries(matrix(a[i]).solve(matrix(b[i]), nonstop=True))
    return result


def _solve(op: Known, a: Balls, b: Balls) -> Balls:
    def mapped(maps: Sequence[Any], *args: Balls) -> Balls:
        if not maps:
            return _solved(*args)
        *inner, (in_axes, out_axis) = maps
        pairs = list(zip(args, in_axes, strict=True))
        size = next(len(x) for x, axis in pairs if axis is not None)
        lanes = ([x if axis is None else x[i] for x, axis in pairs] for i in range(size))
        return np.stack([mapped(inner, *lane) for lane in lanes], out_axis)

    return mapped(op.maps, a, b)


RULES: dict[str, Callable[..., Balls]] = {
    "reduce_sum": _reduction(operator.add, arb(0)),
    "reduce_prod": _reduction(operator.mul, arb(1)),
    "reduce_max": _reduction(arb.max, arb.neg_inf()),
    "reduce_min": _reduction(arb.min, arb.pos_inf()),
    "cumsum": _cumsum,
    "dot_general": _dot_general,
    "conv_general_dilated": _convolution,
    "solve": _solve,
}

"""From the user's function and pytree of Intervals to a program on one flat vector, and back."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jaxnsd._interval import Boxed, Interval, is_complex, is_interval, rectangle, unchecked
from jaxnsd._program import Program, check_args, check_function, is_float, spans, split_leaves


class Sides:
    """Where each Interval of the user's box lies in the flat vector.

    Attributes:
        domain: The whole box, as an array of one box, in its widest dtype and at least float32.
    """

    def __init__(self, name: str, box: Any) -> None:
        sides, self._rebuild = split_leaves(box, is_interval, is_interval)
        self._is_complex = list(map(is_complex, sides))
        sides = [_stacked_parts(x) if is_complex(x) else x for x in sides]
        _check_box(name, box, sides)
        dtype = np.dtype(f"float{8 * max(4, *(x.dtype.itemsize for x in sides))}")
        if jax.dtypes.canonicalize_dtype(dtype) != dtype:
            raise TypeError(f"`{name}` got a float64 box, but `jax_enable_x64` is off.")
        self._sides = [jax.ShapeDtypeStruct(x.shape, dtype) for x in sides]
        ends = [np.asarray([x.lo, x.hi], dtype).reshape(2, x.size, 1) for x in sides]
        self.domain = np.concatenate(ends, axis=1)
        if np.isnan(self.domain).any():
            raise ValueError(f"`{name}` got an empty box: there is nothing to search.")

    def point(self, flat: Any) -> Any:
        """The user's pytree, from a flat vector."""
        as_array = jax.device_put if isinstance(flat, np.ndarray) else jnp.asarray
        return self._rebuild(self._joined(map(as_array, self._split(flat)), lax.complex))

    def intervals(self, boxes: np.ndarray) -> Any:
        """The user's pytree, with a leading axis of boxes on each Interval."""
        return self._between(*(ends.T for ends in boxes))

    def interval(self, box: np.ndarray) -> Any:
        """The user's pytree, for one box."""
        return self._between(*box[..., 0])

    def _between(self, lo: np.ndarray, hi: np.ndarray) -> Any:
        sides = map(from_host, self._split(lo), self._split(hi))
        return self._rebuild(self._joined(sides, rectangle))

    def _joined(self, sides: Iterable[Any], join: Callable[[Any, Any], Any]) -> list[Any]:
        pairs = zip(sides, self._is_complex, strict=True)
        return [join(x[..., 0], x[..., 1]) if has_parts else x for x, has_parts in pairs]

    def _split(self, flat: Any) -> list[Any]:
        pairs = zip(self._sides, spans(self._sides), strict=True)
        return [flat[..., span].reshape(flat.shape[:-1] + x.shape) for x, span in pairs]


def _stacked_parts(z: Interval) -> Interval:
    """A complex Interval as a real one, with a last axis for its real and imaginary parts."""
    return jax.tree.map(lambda re, im: jnp.stack([re, im], -1), z.real, z.imag)


def from_host(lo: np.ndarray, hi: np.ndarray) -> Interval:
    """An Interval from valid endpoints, with nothing compiled for its shape."""
    return unchecked(*jax.device_put((lo, hi, np.asarray(lo <= hi))))


def _check_box(name: str, box: Any, sides: Sequence[Interval]) -> None:
    if not sum(x.size for x in sides):
        raise TypeError(
            f"`{name}` searches an `Interval(lo, hi)` or a pytree of them, but got {box!r}."
        )
    if others := [x.dtype for x in sides if not is_float(x)]:
        raise TypeError(f"`{name}` searches a box of floats, but got an Interval of {others[0]}.")
    _check_concrete(name, sides)


def _check_concrete(name: str, values: Any) -> None:
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(values)):
        raise TypeError(
            f"`{name}` cannot run under `jit`, `vmap` or `grad`: the number of boxes depends on "
            "the data. Call it outside; it compiles its own steps."
        )


class Problem(NamedTuple):
    """`program(*consts, x, *args)` gives one flat vector for each of the user's functions.

    If there are so many `equalities`, two more vectors follow: theirs, and its negation.
    """

    program: Program
    consts: list[Any]
    args: list[Any]
    layout: Sides
    equalities: int

    @property
    def domain(self) -> np.ndarray:
        return self.layout.domain

    @property
    def sizes(self) -> list[int]:
        """The number of results of each function."""
        return [out.shape[0] for out in self.program.outputs]


def pose(
    name: str,
    functions: Sequence[Callable[..., Any]],
    box: Any,
    args: Any,
    *,
    splits_complex: bool = False,
    equalities: Sequence[Callable[..., Any]] = (),
) -> Problem:
    """Trace each `function(x, *args)`. `name` is the public one to put in error messages."""
    for f in (*functions, *equalities):
        check_function(name, f)
    check_args(args)
    layout = Sides(name, box)
    dtype = layout.domain.dtype

    def flat(x: Array, *args: Any) -> list[Array]:
        call = lambda f: f(layout.point(x), *args)
        results = [_flat_result(name, call(f), dtype, splits_complex) for f in functions]
        if equalities:
            h = _flat_result(name, list(map(call, equalities)), dtype, True)
            results += [h, -h]
        return results

    traced = Boxed.trace(flat, (layout.domain[0, :, 0], *args), {})
    _check_concrete(name, traced.operands)
    consts, (_, *others) = (
        traced.operands[: traced.num_consts],
        traced.operands[traced.num_consts :],
    )
    count = traced.program.outputs[-1].shape[0] if equalities else 0
    return Problem(traced.program, consts, others, layout, count)


def _flat_result(name: str, result: Any, dtype: np.dtype, splits_complex: bool) -> Array:
    leaves = jax.tree.leaves(result, is_interval)
    if any(map(is_interval, leaves)):
        raise TypeError(f"`{name}` takes an ordinary function, but this one returns an Interval.")
    arrays = [jnp.ravel(jnp.asarray(leaf)) for leaf in leaves]
    if splits_complex:
        arrays = [part for x in arrays for part in ((x.real, x.imag) if is_complex(x) else (x,))]
    if others := [x.dtype for x in arrays if not is_float(x)]:
        advice = " For a comparison, return the difference of its sides." * (others[0] == np.bool_)
        raise TypeError(
            f"`{name}` needs functions whose results are real floats, not {others[0]}.{advice}"
        )
    widest = max([dtype, *(x.dtype for x in arrays)], key=lambda kind: kind.itemsize)
    return jnp.concatenate([x.astype(widest) for x in arrays] or [jnp.zeros(0, dtype)])

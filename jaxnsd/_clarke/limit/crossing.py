"""The form in which values enter and leave the `cond` that settles ties, for the fewest kernels.

Going in, an array has the shape in which XLA holds it anyway. In any other it would be computed a
second time, and the kernels that read it would differ from their twins outside, which XLA compiles
only once.

Going out, the outcomes of many choices are the bits of one array. XLA compiles a kernel for each
array that leaves a `cond`, with its own copy of the chain of elementwise operations that leads to
it. The masks of one chain can leave together, from one kernel. Masks on either side of a matrix
product stay apart, or their tangents would all be in memory at once.
"""

import collections
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxnsd._operations import ELEMENTWISE
from jaxnsd._program import Atom, Op, Values, is_float, is_local

Word = Sequence[Atom]
"""Masks that share an array, or any one value that has its own."""

BITS = 32


def entering(ops: Iterable[Op], known: Mapping[Atom, Any]) -> Callable[[], dict[Atom, Any]]:
    """A function to call inside the `cond`, which gives `known`: the values of `ops`."""
    plain = lambda op: op.name == "dot_general" and not op.params["dimension_numbers"][1][0]
    matrices = {x for op in ops if plain(op) for x in (op.inputs[0], *op.outputs)}

    def held(x: Atom) -> tuple[int, ...]:
        if x in matrices and len(x.shape) > 2:
            return math.prod(x.shape[:-1]), x.shape[-1]
        return tuple(n for n in x.shape if n != 1) if len(x.shape) > 2 else x.shape

    # Merging axes could move data between devices. The barrier keeps XLA from undoing the reshape.
    moved = (x for x in known if is_local(x.aval) and is_float(x) and held(x) != x.shape)
    reshaped = {x: lax.optimization_barrier(lax.reshape(known[x], held(x))) for x in moved}
    return lambda: {**known, **{x: lax.reshape(y, x.shape) for x, y in reshaped.items()}}


def in_words(ops: Iterable[Op], atoms: Iterable[Atom]) -> list[Word]:
    """`atoms`, which are results of `ops`, in groups."""
    chain, chains = 0, {}
    for op in ops:
        chain += op.name not in ELEMENTWISE and any(x.shape for x in op.inputs)
        chains.update(dict.fromkeys(op.outputs, chain))
    groups = collections.defaultdict(list)
    for x in atoms:
        groups[(chains[x], x.aval) if x.dtype == np.bool_ else x].append(x)
    return [xs[i : i + BITS] for xs in groups.values() for i in range(0, len(xs), BITS)]


def packed(words: Sequence[Word], values: Mapping[Atom, Any]) -> Values:
    """Without axes of length 1, for which XLA would copy an array from one layout to another."""
    joined = lambda word: _packed(*(values[x] for x in word)) if word[1:] else values[word[0]]
    return [lax.squeeze(joined(word), _unit_axes(word)) for word in words]


def unpacked(words: Sequence[Word], arrays: Values) -> dict[Atom, Any]:
    found = {}
    for word, array in zip(words, arrays, strict=True):
        array = lax.expand_dims(array, _unit_axes(word))
        found.update(zip(word, _unpacked(array, len(word)) if word[1:] else [array], strict=True))
    return found


def _unit_axes(word: Word) -> list[int]:
    return [axis for axis, n in enumerate(word[0].shape) if n == 1]


@jax.jit
def _packed(*masks: Any) -> Any:
    """The first is the highest bit."""
    word, *others = (mask.astype("uint8" if len(masks) <= 8 else "uint32") for mask in masks)
    for bit in others:
        word = word + word + bit
    return word


def _unpacked(word: Any, count: int) -> Values:
    bits = (word.dtype.type(1 << k) for k in reversed(range(count)))
    return [lax.eq(lax.bitwise_and(word, bit), bit) for bit in bits]

"""Letting Flax NNX modules update their batch statistics and random streams inside `clarke`."""

import sys
from collections.abc import Callable
from typing import Any

import jax

from jaxnsd._program import split_leaves

_HOLE = object()


class FlaxState:
    """The arguments of a call, split into the `state` of its NNX objects and `plain_arguments`.

    Flax is never imported: whoever passes one of its objects has done that.
    """

    def __init__(self, arguments: Any) -> None:
        self._nnx: Any = sys.modules.get("flax.nnx")
        kinds = (self._nnx.Pytree, self._nnx.Variable) if self._nnx else ()
        is_object = lambda x: isinstance(x, kinds)
        self._objects, rebuild = split_leaves(arguments, is_object, is_object)
        self.plain_arguments = rebuild([_HOLE] * len(self._objects))
        self._graph, self.state = self._nnx.split(self._objects) if self._objects else (None, None)

    def merged(self, plain_arguments: Any, state: Any) -> tuple[Any, Callable[[], Any]]:
        """The arguments with fresh objects in `state`, and a function for what changed since."""
        if not self._objects:
            return plain_arguments, dict
        before = jax.tree.leaves(state)
        objects = self._nnx.merge(self._graph, state, copy=True)

        def changes() -> dict[int, Any]:
            after = jax.tree.leaves(self._nnx.state(objects))
            if len(after) != len(before):
                raise ValueError(
                    "A Flax module gained or lost variables inside `clarke`. Call `sow` outside it."
                )
            return {i: x for i, x in enumerate(after) if x is not before[i]}

        return split_leaves(plain_arguments, lambda x: x is _HOLE)[1](objects), changes

    def update(self, changes: dict[int, Any]) -> None:
        """Write changed leaves back to the caller's objects."""
        if changes:
            leaves, tree = jax.tree.flatten(self.state)
            state = tree.unflatten([changes.get(i, x) for i, x in enumerate(leaves)])
            self._nnx.update(self._objects, state)

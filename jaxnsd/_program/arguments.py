"""The front end that all transforms share: checking a call, and tracing it.

`name` is always the public name of the transform, for error messages.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxnsd._program.trace import Traced, split_leaves, trace

Argnums = int | Sequence[int]


def check_function(name: str, f: Any, hint: str = "") -> None:
    if not callable(f):
        raise TypeError(f"`{name}` takes a function, not {f!r}. {hint}".rstrip())


def check_args(args: Any) -> None:
    """For a solver's `args=`."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, not {args!r}. For one, write `args=(value,)`.")


def split_aux(name: str, result: Any) -> tuple[Any, Any]:
    """What a function returns under `has_aux=True`."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        raise TypeError(
            f"With `has_aux=True`, `{name}` expects a function that returns a pair "
            f"(output, aux), but it returned {jax.tree.structure(result)}."
        )
    return result[0], result[1]


class Selection:
    """The positional arguments that `argnums` names: one, or if `is_many` a tuple of them."""

    def __init__(self, name: str, argnums: Any) -> None:
        self._name, self._argnums, self.is_many = name, argnums, np.iterable(argnums)
        try:
            self._indices = [*map(operator.index, argnums if self.is_many else [argnums])]
        except TypeError:
            message = f"`{name}` needs an integer or integers for `argnums`, not {argnums!r}."
            raise TypeError(message) from None

    def positions(self, num_args: int) -> list[int]:
        """Checked against a call, and made non-negative."""
        if not all(-num_args <= i < num_args for i in self._indices):
            raise TypeError(
                f"`{self._name}` has argnums={self._argnums}, but got only {num_args} positional "
                f"argument{'s' * (num_args != 1)}."
            )
        positions = [i % num_args for i in self._indices]
        if len(set(positions)) < len(positions):
            raise ValueError(
                f"`{self._name}` has argnums={self._argnums}, which names an argument twice."
            )
        return positions


def substituted(args: Sequence[Any], positions: Iterable[int], values: Iterable[Any]) -> list[Any]:
    """`args`, with `values` at these positions."""
    new = dict(zip(positions, values, strict=True))
    return [new.get(i, x) for i, x in enumerate(args)]


def trace_call(
    f: Callable[..., Any],
    args: Sequence[Any],
    kwargs: dict[str, Any],
    is_data: Callable[[Any], bool],
    stand_in: Callable[[Any], Any],
) -> tuple[Traced, list[Any]]:
    """Trace `f(*args, **kwargs)` for a transform that has numbers of its own.

    Whatever `is_data` is a leaf and an input of the program, and `f` sees an array like its
    `stand_in`. Those leaves are returned too. The rest of the arguments is passed as it is.
    """
    leaves, rebuild = split_leaves((args, kwargs), is_data, is_data)

    def flat(*xs: Any) -> Any:
        args, kwargs = rebuild(xs)
        return f(*args, **kwargs)

    return trace(flat, *map(stand_in, leaves)), leaves


def listed_functions(functions: Any) -> list[Any]:
    """An argument that takes None, a function or a list of them, as a list."""
    every = functions if isinstance(functions, list | tuple) else [functions]
    return [f for f in every if f is not None]

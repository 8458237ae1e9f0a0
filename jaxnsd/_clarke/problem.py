"""A call of the user's function: checked, traced, and given its direction."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxnsd._clarke.derivative import Derivative
from jaxnsd._clarke.direction import Direction, seed_of
from jaxnsd._program import Program, Values, is_dynamic, is_float, is_inexact, trace

Argnums = int | Sequence[int]


@dataclasses.dataclass(frozen=True)
class Problem:
    """A program whose last inputs are the leaves of `point`, and whose first outputs are f's.

    `unflatten` turns its outputs into f's result and the auxiliary one.
    """

    name: str
    program: Program
    args: Values
    point: Any
    result: Any
    unflatten: Callable[[Sequence[Any]], Any]
    direction: Direction
    has_python_floats: bool = False

    @property
    def moved(self) -> tuple[int, ...]:
        return tuple(range(len(self.args) - len(jax.tree.leaves(self.point)), len(self.args)))

    @property
    def outputs(self) -> tuple[int, ...]:
        """The positions of the floating leaves of f's result."""
        count = sum(isinstance(x, jax.ShapeDtypeStruct) for x in jax.tree.leaves(self.result))
        return tuple(i for i in range(count) if is_inexact(self.program.outputs[i]))

    def like_point(self, leaves: Sequence[Any]) -> Any:
        return jax.tree.structure(self.point).unflatten(leaves)

    def derivative(self, linear: Values, *, reverse: bool = True, values: bool = False) -> Values:
        derivative = Derivative(self.moved, self.outputs, reverse, values)
        eager = not any(isinstance(x, Tracer) for x in self.args)
        return derivative(
            self.program, self.args, linear, self.direction, eager and self.has_python_floats
        )

    def require_scalar(self) -> None:
        result = self.result
        message = f"`{self.name}` is only defined for scalar-output functions. Output"
        if not isinstance(result, jax.ShapeDtypeStruct):
            hint = " If that is a (loss, aux) pair, pass `has_aux=True`." * isinstance(
                result, tuple
            )
            raise TypeError(f"{message} was {result}.{hint}")
        if result.shape:
            raise TypeError(
                f"{message} had shape: {result.shape}. Sum it, or use `clarke_jacobian`."
            )
        self.require_real_outputs()

    def require_real_outputs(self) -> None:
        for leaf in jax.tree.leaves(self.result):
            if not (isinstance(leaf, jax.ShapeDtypeStruct) and is_float(leaf)):
                found = getattr(leaf, "dtype", type(leaf).__name__)
                raise TypeError(
                    f"`{self.name}` requires real-valued floating outputs, but got {found}. "
                    "For other outputs use `has_aux=True` or `clarke_vjp`."
                )


@dataclasses.dataclass(frozen=True)
class Transform:
    """The arguments that all the Clarke transforms share."""

    name: str
    f: Callable[..., Any]
    argnums: Argnums = 0
    has_aux: bool = False
    key: Any = None
    direction: Any = None

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"`{self.name}` expected a callable, but got {self.f!r}.")
        _check_key(self.name, self.key)
        self._indices()

    def _indices(self) -> list[int]:
        many = isinstance(self.argnums, Sequence)
        try:
            return [*map(operator.index, self.argnums if many else [self.argnums])]  # pyright: ignore[reportArgumentType]
        except TypeError:
            message = (
                f"`argnums` must be an integer or a sequence of integers, not {self.argnums!r}."
            )
            raise TypeError(message) from None

    def positions(self, num_args: int) -> list[int]:
        """`argnums`, checked against a call and made non-negative."""
        indices = self._indices()
        if not all(-num_args <= i < num_args for i in indices):
            raise TypeError(
                f"`{self.name}` differentiates with respect to argnums={self.argnums}, but got "
                f"only {num_args} positional argument{'s' * (num_args != 1)}."
            )
        positions = [i % num_args for i in indices]
        if len(set(positions)) < len(positions):
            raise ValueError(f"argnums={self.argnums} names an argument twice.")
        return positions

    def problem(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Problem:
        positions, many = self.positions(len(args)), isinstance(self.argnums, Sequence)
        point = tuple(args[i] for i in positions) if many else args[positions[0]]
        point = jax.tree_util.tree_map_with_path(self._as_floating, point)

        def function(point: Any) -> tuple[Any, Any]:
            new = dict(zip(positions, point if many else [point], strict=True))
            result = self.f(*(new.get(i, x) for i, x in enumerate(args)), **kwargs)
            return self._split_aux(result) if self.has_aux else (result, None)

        program, consts, unflatten = trace(function, point)
        result, _ = unflatten([jax.ShapeDtypeStruct(x.shape, x.dtype) for x in program.outputs])
        given = None if self.direction is None else matching("direction", self.direction, point)
        direction = Direction(given, seed_of(self.key))
        others = [*(x for i, x in enumerate(args) if i not in positions), *kwargs.values()]
        floats = any(isinstance(x, float) for x in others)
        inputs = [*consts, *jax.tree.leaves(point)]
        return Problem(self.name, program, inputs, point, result, unflatten, direction, floats)

    def _split_aux(self, result: Any) -> tuple[Any, Any]:
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(
                f"With `has_aux=True`, `{self.name}` expects a function that returns a pair "
                f"(output, aux), but it returned {jax.tree.structure(result)}."
            )
        return result[0], result[1]

    def _as_floating(self, path: Any, leaf: Any) -> Any:
        if is_dynamic(leaf) and is_inexact(array := jnp.asarray(leaf)):
            return array
        place = f" at `{jax.tree_util.keystr(path)}`" if path else ""
        found = leaf.dtype if eqx.is_array(leaf) else type(leaf).__name__
        raise TypeError(
            f"`{self.name}` requires real- or complex-valued inputs, but got {found}{place}. "
            "Convert it to a floating type, or use `filter_clarke_grad` to skip such leaves."
        )


def matching(what: str, tree: Any, point: Any) -> Values:
    """The leaves of `tree` as arrays, checked to be finite and to be shaped like `point`."""
    expected, found = jax.tree.structure(point), jax.tree.structure(tree)
    if found != expected:
        raise ValueError(
            f"`{what}` must have the structure of the differentiated argument, {expected}, "
            f"but has {found}."
        )
    arrays = []
    for (path, x), leaf in zip(
        jax.tree.leaves_with_path(point), jax.tree.leaves(tree), strict=True
    ):
        name, array = what + jax.tree_util.keystr(path), jnp.asarray(leaf)
        if array.shape != x.shape:
            raise ValueError(f"`{name}` has shape {array.shape}, but the argument has {x.shape}.")
        if is_float(x) and jnp.iscomplexobj(array):
            raise TypeError(f"`{name}` is complex, but the argument is real.")
        if not isinstance(leaf, Tracer) and not np.isfinite(np.asarray(leaf)).all():
            raise ValueError(f"`{name}` is not finite.")
        arrays.append(array)
    return arrays


def _check_key(name: str, key: Any) -> None:
    if key is None:
        return
    if eqx.is_array(key):
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        if key.shape == () if typed else key.dtype == "uint32" and key.shape in ((2,), (4,)):
            return
    found = f"an array {key.dtype}{list(key.shape)}" if eqx.is_array(key) else repr(key)
    raise TypeError(
        f"The `key` of `{name}` must be a single PRNG key, such as `jax.random.key(0)`, or None, "
        f"but got {found}."
    )

"""The Clarke counterparts of `jax.grad`, `jax.jacrev`, `jax.vjp` and `jax.jvp`.

Each one traces its call, and applies the same limit of a derivative to other vectors: a gradient to
the cotangent 1, a Jacobian to all unit cotangents, and a directional derivative to the direction.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import PRNGKeyArray, PyTree

from jaxnsd._clarke.limit.direction import Direction
from jaxnsd._clarke.transform import TracedCall, Transform
from jaxnsd._program import Argnums, Values, is_inexact, unpacked


def wraps(f: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`functools.wraps`, without copying the attributes of a callable object."""
    return functools.wraps(f, updated=())


def _value_and_grad(
    transform: Transform, args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[Any, Any]:
    call = transform.trace(args, kwargs)
    call.require_scalar()
    count = len(call.program.outputs)
    results = call.derivative([ones(call.program.outputs[0].aval)], values=True)
    value, aux = call.values(results[:count])
    return (value, aux) if transform.has_aux else value, call.like_point(results[count:])


def _grad(transform: Transform, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    value, gradient = _value_and_grad(transform, args, kwargs)
    return (gradient, value[1]) if transform.has_aux else gradient


def clarke_grad(
    f: Callable[..., Any],
    argnums: Argnums = 0,
    has_aux: bool = False,
    holomorphic: bool = False,
    allow_int: bool = False,
    *,
    key: PRNGKeyArray | None = None,
    direction: PyTree | None = None,
    extrapolate: bool | None = None,
) -> Callable[..., Any]:
    """Like `jax.grad`, but right at kinks: the result is a Clarke subgradient of `f`.

    It is the limit of the gradient at `x + t d` as `t` falls to zero, for a random direction `d`.
    That is a subgradient if `f` is continuous and made of smooth pieces. At a singular point, such
    as a 0 / 0 or a repeated eigenvalue, the limit is extrapolated. At a jump, or if no limit is
    found, `clarke_report` says so. Elsewhere it equals `jax.grad`'s result. Stopped values are
    constants, and custom rules are used as written.

    Args:
        f: A function with a real scalar result. In an eager call it may branch in Python.
        argnums: The position, or positions, of the arguments to differentiate.
        has_aux: Whether `f` returns a pair `(result, aux)`. `aux` is that of the plain program.
        holomorphic: Your promise that `f` is holomorphic, with complex arguments and result.
        allow_int: Whether integer arguments are accepted. Their gradient has the type `float0`.
        key: Draws `d`, which depends on nothing else but the shapes of the differentiated
            arguments. So subgradients taken with one key add up. None is a fixed key. A `key=`
            passed to the returned function goes to `f`.
        direction: A `d` of your own, shaped like the gradient. The random direction settles the
            ties that it leaves.
        extrapolate: Whether to find the limit at singular points, which takes longer to compile and
            more memory if `f` can have one. None does so unless `f` is very large, or its only
            singular operations look like norms.

    Returns:
        A function with `f`'s arguments that returns the subgradient, or `(subgradient, aux)`.

    >>> identity = lambda x: jax.nn.relu(x) - jax.nn.relu(-x)
    >>> print(jax.grad(identity)(0.0), clarke_grad(identity)(0.0))
    0.0 1.0
    >>> print(clarke_grad(jnp.abs, direction=-1.0)(0.0))
    -1.0
    """
    transform = Transform(
        "clarke_grad", f, argnums, has_aux, key, direction, holomorphic, allow_int, extrapolate
    )
    return wraps(f)(lambda *args, **kwargs: _grad(transform, args, kwargs))


def clarke_value_and_grad(
    f: Callable[..., Any],
    argnums: Argnums = 0,
    has_aux: bool = False,
    holomorphic: bool = False,
    allow_int: bool = False,
    *,
    key: PRNGKeyArray | None = None,
    direction: PyTree | None = None,
    extrapolate: bool | None = None,
) -> Callable[..., tuple[Any, Any]]:
    """Like `jax.value_and_grad`, with the promise and the arguments of `clarke_grad`.

    The value is always that of the plain program, even at a jump.

    >>> value, gradient = clarke_value_and_grad(lambda x: jnp.where(x == 0, 0, 3 * x))(0.0)
    >>> print(value, gradient)
    0.0 3.0
    """
    transform = Transform(
        "clarke_value_and_grad",
        f,
        argnums,
        has_aux,
        key,
        direction,
        holomorphic,
        allow_int,
        extrapolate,
    )
    return wraps(f)(lambda *args, **kwargs: _value_and_grad(transform, args, kwargs))


def _filtered(
    name: str, take: Callable[..., Any], f: Callable[..., Any] | None, **settings: Any
) -> Callable[..., Any]:
    """The Equinox form of `take`, which is `_grad` or `_value_and_grad`."""
    if f is None:
        return functools.partial(_filtered, name, take, **settings)
    transform = Transform(name, f, **settings)

    @wraps(f)
    def function(*args: Any, **kwargs: Any) -> Any:
        transform.positions(len(args))
        arrays, rest = eqx.partition(args[0], eqx.is_inexact_array)
        whole = lambda part, /, *others, **options: f(eqx.combine(part, rest), *others, **options)
        return take(dataclasses.replace(transform, f=whole), (arrays, *args[1:]), kwargs)

    return function


def filter_clarke_grad(
    f: Callable[..., Any] | None = None,
    *,
    has_aux: bool = False,
    key: PRNGKeyArray | None = None,
    extrapolate: bool | None = None,
) -> Callable[..., Any]:
    """Like `equinox.filter_grad`, with the promise of `clarke_grad`.

    Differentiates the floating arrays in the first argument. Its other leaves get None. Without
    `f`, the result is a decorator.

    >>> model = eqx.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(0))
    >>> gradient = filter_clarke_grad(lambda model, x: model(x))(model, jnp.zeros(2))
    >>> gradient.layers[0].weight.shape, gradient.activation
    ((4, 2), None)
    """
    return _filtered(
        "filter_clarke_grad", _grad, f, has_aux=has_aux, key=key, extrapolate=extrapolate
    )


def filter_clarke_value_and_grad(
    f: Callable[..., Any] | None = None,
    *,
    has_aux: bool = False,
    key: PRNGKeyArray | None = None,
    extrapolate: bool | None = None,
) -> Callable[..., tuple[Any, Any]]:
    """Like `equinox.filter_value_and_grad`. See `filter_clarke_grad`."""
    return _filtered(
        "filter_clarke_value_and_grad",
        _value_and_grad,
        f,
        has_aux=has_aux,
        key=key,
        extrapolate=extrapolate,
    )


def clarke_jacobian(
    f: Callable[..., Any],
    argnums: Argnums = 0,
    has_aux: bool = False,
    holomorphic: bool = False,
    allow_int: bool = False,
    *,
    key: PRNGKeyArray | None = None,
    direction: PyTree | None = None,
    extrapolate: bool | None = None,
) -> Callable[..., Any]:
    """Like `jax.jacrev`, with the promise and the arguments of `clarke_grad`.

    One direction serves all the rows, so the matrix as a whole is in Clarke's generalized Jacobian.

    >>> parts = lambda x: jnp.stack([jax.nn.relu(x), jax.nn.relu(-x)])
    >>> print(clarke_jacobian(parts, direction=1.0)(0.0) + 0)
    [1. 0.]
    """
    transform = Transform(
        "clarke_jacobian", f, argnums, has_aux, key, direction, holomorphic, allow_int, extrapolate
    )

    @wraps(f)
    def function(*args: Any, **kwargs: Any) -> Any:
        call = transform.trace(args, kwargs)
        call.require_floating_outputs()
        shapes, tree = jax.tree.flatten(call.result)
        count = len(call.program.outputs)
        pull = lambda *cts: call.derivative([*cts], values=True)
        axes = [None] * count + [0] * len(call.moved)
        results = jax.vmap(pull, out_axes=axes)(*_basis(call))
        parts = [unpacked(rows, shapes) for rows in results[count:]]
        blocks = [[part[i] for part in parts] for i in range(len(shapes))]
        jacobian = tree.unflatten(map(call.like_point, blocks, [x.shape for x in shapes]))
        return (jacobian, call.values(results[:count])[1]) if has_aux else jacobian

    return function


def _basis(call: TracedCall) -> Values:
    """For each leaf of the result, its part of every unit cotangent."""
    avals = [call.program.outputs[i].aval for i in call.outputs]
    total, start, parts = sum(x.size for x in avals), 0, []
    for x in avals:
        part = jnp.eye(total, x.size, -start, x.dtype).reshape(total, *x.shape)
        parts.append(part * ones(x)[None])
        start += x.size
    return parts


def ones(aval: Any) -> Any:
    """Ones of a type, sharding included."""
    return ad.zeros_like_aval(aval.update(weak_type=False)) + 1


def clarke_vjp(
    f: Callable[..., Any],
    *primals: Any,
    has_aux: bool = False,
    key: PRNGKeyArray | None = None,
    direction: PyTree | None = None,
    extrapolate: bool | None = None,
) -> tuple[Any, ...]:
    """Like `jax.vjp`, with the promise of `clarke_grad`. One direction serves every cotangent.

    The pullback keeps the inputs and runs `f` again; under one `jit`, XLA shares that work.

    Args:
        f: The function.
        *primals: The point.
        has_aux: Whether `f` returns a pair `(result, aux)`.
        key: As for `clarke_grad`.
        direction: A tuple like `primals`. With one primal, the tuple may be left out.
        extrapolate: As for `clarke_grad`.

    Returns:
        `(result, pullback)`, or `(result, pullback, aux)`.

    >>> y, pullback = clarke_vjp(jnp.abs, jnp.zeros(2), direction=jnp.array([1.0, -1.0]))
    >>> print(pullback(jnp.ones(2))[0])
    [ 1. -1.]
    """
    if len(primals) == 1 and direction is not None:
        bare = jax.tree.structure(direction) == jax.tree.structure(primals[0])
        direction = (direction,) if bare else direction
    if isinstance(direction, list):
        direction = tuple(direction)
    transform = Transform(
        "clarke_vjp", f, range(len(primals)), has_aux, key, direction, False, True, extrapolate
    )
    call = transform.trace(primals, {})
    result, aux = call.values(call.program(*call.args))
    static = dataclasses.replace(
        call,
        args=[],
        direction=Direction(None, None),
        point=jax.tree.map(jax.typeof, call.point),
        plain=None,
    )
    pullback = jax.tree_util.Partial(functools.partial(_pull, static), call.args, call.direction)
    return (result, pullback, aux) if has_aux else (result, pullback)


def _pull(call: TracedCall, args: Values, direction: Direction, cotangent: Any) -> Any:
    """The pullback of `clarke_vjp`. The arrays are arguments, so that it is a pytree."""
    call = dataclasses.replace(call, program=call.program.prune(), args=args, direction=direction)
    shapes, tree = jax.tree.flatten(call.result)
    if jax.tree.structure(cotangent) != tree:
        raise ValueError(
            f"The cotangent must have the structure of the function's result, {tree}, but has "
            f"{jax.tree.structure(cotangent)}."
        )
    pairs = zip(jax.tree.leaves(cotangent), shapes, strict=True)
    floating = [_cotangent(ct, x) for ct, x in pairs if hasattr(x, "dtype") and is_inexact(x)]
    return call.like_point(call.derivative(floating))


def _cotangent(ct: Any, output: jax.ShapeDtypeStruct) -> Any:
    ct = jnp.asarray(ct)
    if ct.shape != output.shape or not (ct.dtype == output.dtype or ct.weak_type):
        raise ValueError(
            f"The cotangent of an output of type {output.dtype}{list(output.shape)} must have that "
            f"type too, not {ct.dtype}{list(ct.shape)}."
        )
    return ct.astype(output.dtype)


def directional_derivative(
    f: Callable[..., Any],
    primals: Sequence[Any],
    tangents: Sequence[Any],
    *,
    extrapolate: bool | None = None,
) -> tuple[Any, Any]:
    """Like `jax.jvp`, but one-sided: the limit of `(f(x + t v) - f(x)) / t` as `t` falls to zero.

    It is exact at the kinks of a continuous `f`, where it is not linear in `v`. At a jump it is the
    derivative of the piece that `v` leads into. At a singular point, such as a repeated
    eigenvalue, it is extrapolated: `clarke_report(f, direction=v)` says whether that succeeded.

    Args:
        f: The function.
        primals: The tuple of its arguments, `x`.
        tangents: The direction `v`, shaped like `primals`.
        extrapolate: As for `clarke_grad`.

    Returns:
        `(f(*primals), derivative)`.

    >>> print(*directional_derivative(jnp.abs, (0.0,), (-2.0,)))
    0.0 2.0
    """
    if not isinstance(primals, tuple | list) or not isinstance(tangents, tuple | list):
        raise TypeError(
            "`primals` and `tangents` must be tuples or lists, but are "
            f"{type(primals).__name__} and {type(tangents).__name__}."
        )
    transform = Transform(
        "directional_derivative", f, range(len(primals)), allow_int=True, extrapolate=extrapolate
    )
    call = transform.trace(primals, {}, tuple(tangents))
    results = call.derivative(call.direction.given or [], reverse=False, values=True)
    count = len(call.program.outputs)
    found = dict(zip(call.outputs, results[count:], strict=True))
    zero = jax.custom_derivatives.zero_from_primal
    derivatives = [found[i] if i in found else zero(y) for i, y in enumerate(results[:count])]
    return call.values(results[:count])[0], call.unflatten(derivatives)[0]

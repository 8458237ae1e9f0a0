"""`interval_grad`, `interval_jacobian` and `interval_hessian`."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnsd._derivatives import WeakDerivative
from jaxnsd._interval import (
    Boxed,
    Interval,
    empty,
    evaluate,
    flagged,
    is_complex,
    is_interval,
    lift,
    user_rules,
)
from jaxnsd._interval.arithmetic import select
from jaxnsd._jacobians import holomorphic as complex_derivatives
from jaxnsd._jacobians.sparse.blocks import facts, sparse_blocks
from jaxnsd._linear import ranges
from jaxnsd._operations import is_total
from jaxnsd._program import (
    Argnums,
    Program,
    Rolls,
    Selection,
    check_function,
    compiled,
    is_dynamic,
    is_inexact,
    substituted,
    trace,
)

Arrays = list[Array]


def interval_grad(
    f: Callable[..., Any], argnums: Argnums = 0, *, method: str = "interval"
) -> Callable[..., Any]:
    """Like `jax.grad`, but it encloses Clarke's subdifferential at every point of a closed box.

    `f` is differentiated as computed: `stop_gradient` and custom derivative rules play no part. A
    jump adds a Dirac term, `[0, inf]` times its signed size. The result's `is_continuous` says that
    `f` and its derivative were both proved continuous.

    Args:
        f: A function with one float scalar for its result.
        argnums: The positional argument, or arguments, to differentiate by. Each float leaf is an
            Interval or a point; any other leaf gets None.
        method: How the derivative is bounded: by "interval" arithmetic, or by the "linear"
            relaxation of `linear_bounds`, which costs more and is far tighter on a network.

    >>> import jax.numpy as jnp
    >>> interval_grad(lambda x: jnp.maximum(0, x - 1))(Interval(0, 1))
    Interval([0, 1], is_continuous=False)
    """
    return _derivative("interval_grad", f, argnums, order=1, is_scalar=True, method=method)


def interval_jacobian(
    f: Callable[..., Any],
    argnums: Argnums = 0,
    *,
    sparse: bool = False,
    holomorphic: bool = False,
    method: str = "interval",
) -> Callable[..., Any]:
    """Like `jax.jacobian`, with the promise of `interval_grad`. `f` returns a pytree of floats.

    Args:
        f: A function. With complex arguments and results, its holomorphic derivative is enclosed.
        argnums, method: As for `interval_grad`.
        sparse: Compute only the structural non-zeros. Each block of the result then has `.indices`,
            `.values`, `.shape` and `.todense()`. The pattern holds on every branch.
        holomorphic: Promise that `f` is, though it uses `real`, `imag`, `conj` or `abs`.

    >>> import jax.numpy as jnp
    >>> interval_jacobian(jnp.abs)(Interval([-1, 1], [1, 2]))
    Interval([[[-1, 1], [0, 0]], [[0, 0], [1, 1]]], ...)
    """
    return _derivative(
        "interval_jacobian",
        f,
        argnums,
        order=1,
        sparse=sparse,
        holomorphic=holomorphic,
        method=method,
    )


def interval_hessian(
    f: Callable[..., Any],
    argnums: Argnums = 0,
    *,
    sparse: bool = False,
    holomorphic: bool = False,
    method: str = "interval",
) -> Callable[..., Any]:
    """Like `jax.hessian`, but it encloses the weak second derivative: see `interval_grad`.

    A kink in the box adds a Dirac term, `[0, inf]` times the signed jump in the derivative. The
    arguments are those of `interval_jacobian`.

    >>> import jax.numpy as jnp
    >>> interval_hessian(lambda x: jnp.maximum(0, x - 1))(Interval(0, 1))
    Interval([0, inf], is_continuous=False)
    """
    return _derivative(
        "interval_hessian",
        f,
        argnums,
        order=2,
        sparse=sparse,
        holomorphic=holomorphic,
        method=method,
    )


def _derivative(
    name: str,
    f: Callable[..., Any],
    argnums: Argnums,
    *,
    order: int,
    is_scalar: bool = False,
    sparse: bool = False,
    holomorphic: bool = False,
    method: str,
) -> Callable[..., Any]:
    check_function(name, f)
    if method not in ("interval", "linear"):
        raise ValueError(f"`{name}` has no method {method!r}. Choose 'interval' or 'linear'.")
    if sparse and method == "linear":
        raise ValueError("A linear relaxation is dense: `method='linear'` needs `sparse=False`.")
    selection = Selection(name, argnums)

    @functools.wraps(f, updated=())
    def bounded(*args: Any, **kwargs: Any) -> Any:
        chosen = selection.positions(len(args))
        wrt = tuple(args[i] for i in chosen)
        inputs, others = eqx.partition(wrt, _is_inexact, is_leaf=is_interval)
        _check_inputs(name, chosen, inputs)

        def g(inputs: Any, others: Any, rest: list[Any], kwargs: dict[str, Any]) -> Any:
            return f(*substituted(rest, chosen, eqx.combine(inputs, others)), **kwargs)

        rest = [None if i in chosen else x for i, x in enumerate(args)]
        boxed = Boxed.trace(g, (inputs, others, rest, kwargs), {})
        results = jax.tree.structure(_checked_results(name, boxed, is_scalar))
        layout = jax.tree.structure(inputs if selection.is_many else inputs[0], is_leaf=is_interval)
        moving = range(boxed.num_consts, boxed.num_consts + layout.num_leaves)
        complex_derivatives.check(name, boxed.program, moving, holomorphic)
        static = user_rules(), name, order, method, moving, facts(boxed) if sparse else None
        rolls = Rolls.ALL_BATCHES if order == 2 else Rolls.SMALL_BATCHES
        run = compiled(_enclose, boxed.program, *static, on_host=True, rolls=rolls)
        blocks = iter(run(*boxed.operands))

        def nest(first: Any, *more: Any) -> Any:
            return first.unflatten(
                [nest(*more) if more else next(blocks) for _ in range(first.num_leaves)]
            )

        return nest(results, *[layout] * order)

    return bounded


def _is_inexact(leaf: Any) -> bool:
    return isinstance(leaf, float | complex) or (
        (is_interval(leaf) or is_dynamic(leaf)) and hasattr(leaf, "dtype") and is_inexact(leaf)
    )


def _check_inputs(name: str, chosen: Sequence[int], inputs: Sequence[Any]) -> None:
    for i, tree in zip(chosen, inputs, strict=True):
        if not jax.tree.leaves(tree):
            raise TypeError(
                f"`{name}` differentiates by floats or Intervals of them, and argument {i} "
                "has none. For a Python integer, write `2.0` rather than `2`."
            )


def _checked_results(name: str, boxed: Boxed, is_scalar: bool) -> Any:
    """The result of the function, with atoms for its arrays."""
    outputs = boxed.program.outputs
    results = boxed.unflatten(outputs)
    if len(jax.tree.leaves(results)) != len(outputs) or not all(map(is_inexact, outputs)):
        found = jax.tree.map(lambda x: getattr(x, "aval", x), results)
        raise TypeError(f"`{name}` needs a function whose results are floats, not {found}.")
    if is_scalar and (len(outputs) != 1 or results is not outputs[0] or results.shape):
        found = jax.tree.map(lambda x: x.aval, results)
        raise TypeError(f"`{name}` needs a scalar result, not {found}. Use `interval_jacobian`.")
    return results


def _enclose(
    program: Program,
    rules: Any,
    name: str,
    order: int,
    method: str,
    moving: range,
    known: Any,
    *args: Any,
) -> list[Any]:
    """The blocks of the derivative, in order of output and then of each input.

    They are dense if `known` is None. Otherwise it has the facts for a sparse pattern.
    """
    is_paired = any(map(is_complex, program.outputs))

    def by_reals(real: Program, *xs: Any) -> list[Any]:
        if known is None:
            return _dense_blocks(real, rules, name, order, method, moving, *xs)
        return sparse_blocks(real, rules, name, order, moving, known, is_paired, *xs)

    if is_paired:
        return complex_derivatives.enclose(by_reals, program, moving, *args)
    return by_reals(program, *args)


def _dense_blocks(
    program: Program, rules: Any, name: str, order: int, method: str, moving: range, *args: Any
) -> list[Interval]:
    def derivative(*points: Any) -> tuple[Arrays, Arrays]:
        def f(*xs: Any) -> Arrays:
            return program(*points[: moving.start], *xs, *points[moving.stop :])

        def first(*xs: Any) -> tuple[Arrays, Arrays]:
            values, blocks = WeakDerivative.of(f, xs, name, is_inner=order == 2).jacobian()
            return values, [block for row in blocks for block in row]

        primals = points[moving.start : moving.stop]
        if order == 1:
            return first(*primals)
        second = WeakDerivative.of(lambda *xs: first(*xs)[1], primals, name)
        return f(*primals), [block for row in second.jacobian()[1] for block in row]

    traced = trace(derivative, *(var.aval for var in program.inputs))
    if method == "linear":
        found = _relaxed(traced.program, [*traced.consts, *args], len(traced.consts), moving)
    else:
        found = evaluate(traced.program, rules, *traced.consts, *args)
    values, blocks = traced.unflatten(found)
    values = list(map(_emptiness(program, args), values))
    share = len(moving) ** order
    return [_where_defined(block, *values[i // share]) for i, block in enumerate(blocks)]


def _relaxed(program: Program, args: list[Any], skipped: int, moving: range) -> list[Interval]:
    """The ranges by linear relaxation, in the box that is `args[skipped:][moving]`."""
    start, stop = skipped + moving.start, skipped + moving.stop
    others = lambda xs: (*xs[:start], *xs[stop:])
    inputs = (*others(program.inputs), *program.inputs[start:stop])
    box = list(map(lift, args[start:stop]))
    return ranges(dataclasses.replace(program, inputs=inputs), others(args), box, steps=0)


def _emptiness(program: Program, args: Sequence[Any]) -> Callable[[Interval], tuple[Any, Any]]:
    """A function that gives where a result of `program` is empty, and where it is continuous.

    If every operation is defined everywhere, a result is empty only if an input is. Its endpoints
    are then not read, so XLA need not compute them.
    """
    if not all(op.bodies or op.name == "gather" or is_total(op) for op in program.all_ops()):
        return lambda value: (value.is_empty, value.is_continuous)
    empties = [x.is_empty.any() for x in args if is_interval(x)]
    is_empty = functools.reduce(operator.or_, empties, False)
    return lambda value: (is_empty, value.is_continuous)


def _where_defined(block: Interval, is_empty: Any, is_continuous: Any) -> Interval:
    """A derivative is empty where the function is, and continuous only where the function is."""
    spread = lambda mask: lax.broadcast_in_dim(mask, block.shape, range(jnp.ndim(mask)))
    block = flagged(block, block.is_continuous & spread(is_continuous))
    return select(spread(is_empty), empty(block.shape, block.dtype), block)

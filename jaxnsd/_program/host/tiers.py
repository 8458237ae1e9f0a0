"""Choosing, for each eager call, between the host and a compiled program.

A call runs on the host until its `Account` is spent. One that passes the limit midway starts again,
compiled. It has no effects, so nothing is repeated that could be seen.
"""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import Primitive
from jax.interpreters import batching
from jax.sharding import NamedSharding

from jaxnsd._program.compat import active_traces, is_eager, open_jaxpr, read_equation
from jaxnsd._program.host import meter
from jaxnsd._program.host.routine import as_numpy, routine_of
from jaxnsd._program.host.staging import tracing

F = TypeVar("F", bound=Callable[..., Any])

# A call with more elements than this is not even traced for the host.
_LARGEST = 2**17
_POOL: contextvars.ContextVar[meter.Account] = contextvars.ContextVar("pool")


@contextlib.contextmanager
def pooled(account: meter.Account) -> Iterator[None]:
    """Charge all calls to one account, so that they change tier together.

    The call that closes it raises `NeedsCompiler`, and is not compiled.
    """
    token = _POOL.set(account)
    try:
        yield
    finally:
        _POOL.reset(token)


def is_open() -> bool:
    """Whether a call may now go to the host: it is eager, on a CPU, and not being debugged."""
    if not meter.SHARE or not is_eager():
        return False
    config: Any = jax.config
    is_debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    is_spread = not jax.sharding.get_abstract_mesh().empty
    return not (is_debugging or is_spread) and jax.default_backend() == "cpu"


class OnHost:
    """Runs a function of pytrees with NumPy, also under `vmap`."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._jitted = jax.jit(function)
        self._mapped: dict[Hashable, OnHost] = {}

    def __call__(self, *args: Any) -> Any:
        """Whatever it costs. Raises `NeedsCompiler` for what the host cannot run."""
        return self._run(meter.Account(is_unlimited=True), args)

    def attempt(self, account: meter.Account, *args: Any) -> list[Any]:
        """`[function(*args)]`, or an empty list if that is to be compiled."""
        account = _POOL.get(account)
        if account.is_closed or not is_open():
            return []
        try:
            return [self._run(account, args)]
        except meter.NeedsCompiler:
            account.is_closed = True
            if _POOL.get(None):
                raise
            return []

    def trace(self, *args: Any) -> Any:
        with tracing():
            return self._jitted.trace(*args)

    def _run(self, account: meter.Account, args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if any(isinstance(x, Tracer) for x in leaves):
            return self._under_vmap(account, leaves, structure)
        if sum(map(np.size, leaves)) > _LARGEST and not account.is_unlimited:
            raise meter.NeedsCompiler
        device = _device(leaves)
        traced = self.trace(*args)
        account.sizes.add(count_primitives(traced.jaxpr))
        with meter.charging(account), np.errstate(all="ignore"):
            results = _results(traced.jaxpr, leaves)
        return traced.out_tree.unflatten(jax.device_put(results, device))

    def _under_vmap(self, account: meter.Account, leaves: list[Any], structure: Any) -> Any:
        """JAX hands the whole batch to a primitive's batching rule, which runs the mapped call."""
        if not active_traces():
            raise meter.NeedsCompiler
        found = []

        def run(batch: Sequence[Any], axes: tuple[int | None, ...]) -> list[Any]:
            if (structure, axes) not in self._mapped:
                flat = lambda *xs, f=self._jitted: f(*structure.unflatten(xs))
                self._mapped[structure, axes] = OnHost(jax.vmap(flat, axes))
            found.append(self._mapped[structure, axes]._run(account, tuple(batch)))
            return jax.tree.leaves(found[0])

        results = _whole_batch.bind(*leaves, run=run)
        return jax.tree.structure(found[0]).unflatten(results)


def _batched(batch: Sequence[Any], axes: Sequence[int | None], run: Any) -> tuple[Any, Any]:
    results = run(batch, tuple(axes))
    return results, [0] * len(results)


def _unbatched(*_: Any, run: Any) -> Any:
    raise meter.NeedsCompiler


_whole_batch = Primitive("whole_batch")
_whole_batch.multiple_results = True
_whole_batch.def_impl(_unbatched)
batching.primitive_batchers[_whole_batch] = _batched


def _device(leaves: Sequence[Any]) -> Any:
    """The one device to which the arguments are committed, if any."""
    places = {x.sharding for x in leaves if isinstance(x, jax.Array) and x.committed}
    if len(places) > 1 or any(isinstance(x, NamedSharding) or x.num_devices > 1 for x in places):
        raise meter.NeedsCompiler
    return next(iter(places), None)


def _results(jaxpr: Any, leaves: Sequence[Any]) -> list[Any]:
    has_tracers = len(leaves) != len(jaxpr.in_avals)
    if jaxpr.effects or has_tracers or any(x.weak_type for x in jaxpr.out_avals):
        raise meter.NeedsCompiler
    # Copied, since a result may be a view of the caller's array, which JAX would share.
    return [*map(np.array, routine_of(jaxpr)(*map(as_numpy, leaves, jaxpr.in_avals)))]


_SIZES: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def count_primitives(jaxpr: Any) -> int:
    """The number of primitives that XLA would be given."""

    def of_equation(eqn: Any) -> int:
        name, params, bodies = read_equation(eqn)
        if name == "elementwise":
            return len(params["rule"].routine.steps)
        return params["size"] if name == "in_numpy" else sum(map(count_primitives, bodies)) or 1

    if jaxpr not in _SIZES:
        _SIZES[jaxpr] = sum(map(of_equation, open_jaxpr(jaxpr).eqns))
    return _SIZES[jaxpr]


@functools.lru_cache(maxsize=1024)
def account_for(*key: Hashable) -> meter.Account:
    """One that is long unused is forgotten, and its programs start on the host again."""
    return meter.Account()


def tiered(function: F, num_static: int = 0) -> F:
    """`jax.jit`, with the host first. The first `num_static` arguments are static."""
    jitted = jax.jit(function, static_argnums=range(num_static))
    on_host = functools.lru_cache(256)(lambda *static: OnHost(functools.partial(function, *static)))

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if is_open():
            static, dynamic = args[:num_static], args[num_static:]
            account = account_for(jitted, static, *map(np.shape, jax.tree.leaves(dynamic)))
            if found := on_host(*static).attempt(account, *dynamic):
                return found[0]
        return jitted(*args)

    return call  # pyright: ignore[reportReturnType]

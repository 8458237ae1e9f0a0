"""Compiling a transform of a program once, however often the function is traced again.

An eager call traces the user's function anew, to see the current values of what it closes over. So
`jax.jit`'s cache, which goes by the function's identity, cannot serve. This one goes by what the
program computes: its `Key`. There are two things to reuse.

- The *trace* of the transform is reused if the key proves that it would come out the same. The
  program that is kept for this is `sealed`: its arrays are copied, and the user's derivative rules,
  which no key can compare, raise `NotReusable` if they are ever run.
- Otherwise the transform is traced again, and an *executable* is looked up by the key of that
  trace, which shows all that the result rests on. Traces that differ only in their constants share
  one `Executable`.

A family is one transform of programs with one structure, and a member is one choice of constants.
"""

import collections
import enum
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
from jax.core import Tracer

from jaxnsd._program import host, rolled
from jaxnsd._program.compat import active_traces, to_program
from jaxnsd._program.executable import Executable, is_large
from jaxnsd._program.ir import Program
from jaxnsd._program.key import Key, is_hashable, key_of
from jaxnsd._program.sealing import NotReusable, sealed, tracing_to_keep

# How many families are kept, and how many traces and executables in each.
_MOST_FAMILIES, _MOST_MEMBERS = 256, 8

T = TypeVar("T")


def compiled(
    fn: Callable[..., Any],
    program: Program,
    *static: Hashable,
    floats_vary: bool = False,
    on_host: bool = False,
    rolls: rolled.Rolls | None = None,
) -> Callable[..., Any]:
    """`lambda *args: fn(program, *static, *args)`, jitted and cached on what `program` computes.

    `fn` must be a module-level function, and `args` pytrees of arrays. `fn` may differentiate the
    program and read its constants. Before it runs other code of the user's, or returns a part of
    the program that has such a rule, it must call `rests_on_user_code`. `floats_vary` is as for
    `Executable`.

    With `on_host`, small eager calls start there. That is not for a transform which promises the
    very values, and ties, that JAX computes. If it also `rolls`, a formula may become a loop.
    """
    on_host = on_host and _suits_host(program)
    options = _Options(floats_vary, on_host, rolls if on_host else None)
    return _Compiled(fn, program, static, options)


def _suits_host(program: Program) -> bool:
    """Effects, such as naming an axis of a `vmap`, need the caller's own trace."""
    return not any(op.eqn.effects for op in program.ops)


class _Options(NamedTuple):
    floats_vary: bool
    on_host: bool
    rolls: rolled.Rolls | None


class _Recent(Generic[T]):
    """A mapping that forgets the entry that was used least recently."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.RLock()
        self._entries: collections.OrderedDict[Hashable, T] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            value = self._entries.pop(key, None)
            self._entries[key] = value = make() if value is None else value
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
            return value

    def discard(self, key: Hashable) -> None:
        with self._lock:
            self._entries.pop(key, None)


class _Use(enum.Enum):
    """What the transformations round a call may ask of it."""

    VALUES = enum.auto()
    BATCHED_VALUES = enum.auto()
    DERIVATIVES_NOW = enum.auto()
    ANYTHING_LATER = enum.auto()  # It is staged, and may be differentiated after it has returned.


def _use(args: Any) -> _Use:
    """What may be asked of a call, judged by the JAX traces that are active round it."""
    names = active_traces()
    if not names and any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(args)):
        return _Use.ANYTHING_LATER
    others = [name for name in names if name != "BatchTrace"]
    if others in (["JVPTrace"], ["LinearizeTrace"]):
        return _Use.DERIVATIVES_NOW
    if others:
        return _Use.ANYTHING_LATER
    return _Use.BATCHED_VALUES if names else _Use.VALUES


class _Member:
    """The transform of one program. `jax.jit` tells apart argument types and JAX's settings."""

    def __init__(
        self, function: Callable[..., Any], name: str, rolls: rolled.Rolls | None = None
    ) -> None:
        function.__name__ = function.__qualname__ = name
        self.jitted = jax.jit(function, inline=True)
        self.on_host = host.OnHost(function)
        self._rolled = rolls and rolled.Roller(self.jitted, self.on_host, rolls)
        self.watchers: list[weakref.ref[Any]] = []
        self.runners: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def __call__(self, *args: Any) -> Any:
        return (self._rolled if self._rolled and rolled.is_open() else self.jitted)(*args)


class _Family:
    """All calls of one transform on programs of one `Key.structure`."""

    def __init__(self, options: _Options) -> None:
        self._floats_vary = options.floats_vary
        self.members = _Recent[_Member](_MOST_MEMBERS)
        self.refused: set[_Use] = set()
        self._account_key = object() if options.on_host else None
        self._first: weakref.ref[_Member] | None = None
        self._executables = _Recent[Executable](_MOST_MEMBERS)
        self._lock = threading.RLock()

    def values(self, member: _Member, use: _Use, args: Any, is_kept: bool) -> Any:
        """Run a member whose derivatives are not wanted.

        Most families have one member, which is spared the work of sharing an executable.
        """
        account = host.account_for(self._account_key) if self._account_key else None
        if account and (found := member.on_host.attempt(account, *args)):
            return found[0]
        if is_kept and self._first is None and not self._floats_vary:
            self._first = weakref.ref(member)
        first = self._first() if self._first and is_kept else None
        if member is first:
            return member(*args)
        traced, leaves = member.jitted.trace(*args), jax.tree.leaves(args)
        if traced.jaxpr not in member.runners and first:
            self._runner(first, first.jitted.trace(*args), len(leaves))  # To see what has changed.
        run, can_batch = self._runner(member, traced, len(leaves))
        if run and (can_batch or use is _Use.VALUES):
            return traced.out_tree.unflatten(run(*leaves))
        return member.jitted(*args)

    def _runner(self, member: _Member, traced: Any, num_args: int) -> tuple[Any, bool]:
        """The trace as a call of a shared executable, or None; and whether `vmap` may take it."""
        with self._lock:
            if traced.jaxpr not in member.runners:
                key = Key(program := to_program(traced.jaxpr), expands=True)
                run = None
                if not key.is_opaque and len(program.inputs) == num_args:  # No tracer closed over.
                    make = lambda: Executable(self._floats_vary)
                    run = self._executables.get(key.structure, make).bind(program, key)
                member.runners[traced.jaxpr] = run, not key.hides_batching
            return member.runners[traced.jaxpr]


_FAMILIES = _Recent[_Family](_MOST_FAMILIES)


class _Compiled:
    def __init__(
        self, fn: Callable[..., Any], program: Program, static: tuple[Any, ...], options: _Options
    ) -> None:
        self._fn, self._program, self._static = fn, program, static
        self._key, is_known = key_of(program), is_hashable(static)
        self._is_opaque = self._key.is_opaque or self._key.hides_batching or not is_known
        name = fn, self._key.structure, self._is_opaque, static if is_known else None, options
        self._family = _FAMILIES.get(name, lambda: _Family(options))
        self._rolls = options.rolls
        self._afresh: _Member | None = None

    def __call__(self, *args: Any) -> Any:
        use, family = _use(args), self._family
        # A sealed rule that runs during this call is caught below. One that ran later could not be.
        may_go_stale = self._key.hides_rules and use is _Use.ANYTHING_LATER
        if not (self._is_opaque or may_go_stale or use in family.refused):
            try:
                member = family.members.get(self._key.values, self._to_keep)
                return self._run(member, use, args, is_kept=True)
            except NotReusable:
                family.refused.add(use)
        if self._afresh is None:
            fn, program, static = self._fn, self._program, self._static
            self._afresh = _Member(lambda *args: fn(program, *static, *args), fn.__name__)
        return self._run(self._afresh, use, args, is_kept=False)

    def _run(self, member: _Member, use: _Use, args: Any, *, is_kept: bool) -> Any:
        if use in (_Use.VALUES, _Use.BATCHED_VALUES) and not jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
            return self._family.values(member, use, args, is_kept)
        return member(*args)

    def _to_keep(self) -> _Member:
        """A member to cache, with copies of the program's arrays.

        It is dropped when one of the large originals is, so that the copies do not pile up.
        """
        fn, program, static = self._fn, sealed(self._program), self._static
        members, values = self._family.members, self._key.values

        def function(*args: Any) -> Any:
            with tracing_to_keep():
                return fn(program, *static, *args)

        member = _Member(function, fn.__name__, self._rolls if rolled.suits(program) else None)
        drop = lambda _: members.discard(values)
        member.watchers = [weakref.ref(c.value, drop) for c in self._key.constants if is_large(c)]
        return member

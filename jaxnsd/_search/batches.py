"""Sending any number of boxes through a step that is compiled for one batch size."""

import contextlib
import functools
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxnsd._interval import user_rules
from jaxnsd._program import Program, compiled, host, key_of
from jaxnsd._search.listing import listed
from jaxnsd._search.model import Model
from jaxnsd._search.options import check_count
from jaxnsd._search.problem import Problem

Stage = Callable[..., Any]
F = TypeVar("F", bound=Callable[..., Any])

# Boxes in a batch, and the most entries that they may have together. A CPU is fastest
# while a batch stays in its cache; an accelerator needs far more to be busy.
_CPU_BATCH, _ACCELERATOR_BATCH = (128, 2**16), (8192, 2**24)
# The host's batches are small. An occasional step gets full ones once they would have spared so
# many.
_HOST_BATCH, _SPARED = 32, 8
# With more `entries` than this, a batch is too large for the host, and it takes only a lone box.
_HOST_ENTRIES = 256


_OCCASIONAL: set[Callable[..., Any]] = set()


def occasional(step: F) -> F:
    """Marks a step that few boxes may need. It stays on the host until it alone has earned more."""
    _OCCASIONAL.add(step)
    return step


class Batches:
    """Runs steps for one problem.

    A stage is a module-level function that is compiled by itself. A step,
    `step(batches, boxes, *shared)`, is Python code that chains stages with `apply` and `run`, and
    never waits for their results. So a stage that is used twice is compiled once, and one without
    the user's functions is compiled once for all problems of a size. Until the searches of this
    problem have earned that, the stages run on the host.

    Attributes:
        size: The number of boxes in a batch, over all devices.
        few: The number in a batch on the host. So many take little longer than one, on either tier.
        compile_seconds: The time spent on tracing and compiling so far.
    """

    def __init__(
        self, problem: Problem, batch_size: int | None, devices: Any, entries: int | None = None
    ) -> None:
        """A step holds so many `entries` for a box: by default, those of a Jacobian."""
        self._mesh = _mesh(devices)
        count = self._mesh.size if self._mesh else 1
        device = self._mesh.devices[0] if self._mesh else jax.device_put(0).device
        default = count * _default_size(
            entries or problem.domain.shape[1] * sum(problem.sizes), device
        )
        wanted = default if batch_size is None else check_count("batch_size", batch_size)
        self.size = count * -(-wanted // count)
        self.few = min(self.size, count * _HOST_BATCH)
        self._lone_size = count if (entries or 0) > _HOST_ENTRIES else None
        is_light = entries is None and self.size <= count * _CPU_BATCH[0]
        self._many, self._spared = self.size if is_light else self.few, Counter[Any]()
        self.compile_seconds = 0.0
        self._key = key_of(problem.program).structure, self.size, self._mesh
        self._account = host.account_for(*self._key)
        # The size of the batches while a step runs on the host, and else None.
        self._host_size: int | None = None
        self._program = problem.program
        # An accelerator would launch several kernels for each instruction of a listing.
        self._listing_dtype = problem.domain.dtype if device.platform == "cpu" else None
        self._operands = self._placed((problem.consts, problem.args), PartitionSpec())
        self._stages: dict[Hashable, Callable[..., Any]] = {}

    def __call__(self, step: Callable[..., Any], boxes: Any, *shared: Any) -> Any:
        """The step's results, as NumPy arrays. `boxes` is a pytree with one box or more."""
        account = host.account_for(*self._key, step) if step in _OCCASIONAL else self._account
        account.is_closed |= bool(self._lone_size) and _count(boxes) > 1
        with host.pooled(account):
            if host.is_open() and not account.is_closed:
                self._host_size = size = self._lone_size or self._size_on_host(step, _count(boxes))
                with contextlib.suppress(host.NeedsCompiler):
                    return self._in_batches(size, step, boxes, shared)
            self._host_size, account.is_closed = None, True
            return self._in_batches(self.size, step, boxes, shared)

    @property
    def capacity(self) -> int:
        """How many boxes the main steps now take, in about the time that they take for one."""
        return self.few if host.is_open() and not self._account.is_closed else self.size

    def _size_on_host(self, step: Callable[..., Any], count: int) -> int:
        self._spared[step] += (count - 1) // self.few
        is_full = count > self.few and self._spared[step] >= _SPARED and step in _OCCASIONAL
        return self._many if is_full else self.few

    def _batch(self, boxes: Any, size: int, start: int) -> Any:
        take = lambda x: x.take(np.arange(start, start + size), axis=-1, mode="clip")
        return jax.tree.map(lambda x: self._placed(take(x), _by_box(x)), boxes)

    def _in_batches(self, size: int, step: Callable[..., Any], boxes: Any, shared: Any) -> Any:
        count = _count(boxes)
        results = [step(self, self._batch(boxes, size, i), *shared) for i in range(0, count, size)]
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., :count], *results)

    def apply(self, stage: Stage, batch: Any, *shared: Any) -> Any:
        """`stage(model, batch, *shared)`. Each array of the pytree `batch` has the boxes last."""
        static = stage, self._mesh, self._listing_dtype, user_rules()
        make = lambda: compiled(_with_model, self._program, *static, on_host=True)
        return self._start(stage, make, batch, self._operands, *shared)

    def run(self, stage: Stage, batch: Any, *shared: Any) -> Any:
        """`stage(batch, *shared)`."""
        make = lambda: functools.partial(_without_model, stage, self._mesh)
        return self._start(stage, make, batch, *shared)

    def _start(self, stage: Stage, make: Callable[[], Callable[..., Any]], *args: Any) -> Any:
        if (key := (stage, self._host_size)) in self._stages:
            return self._stages[key](*args)
        with self.compiling():
            return self._stages.setdefault(key, make())(*args)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Count the time as `compile_seconds`."""
        start = time.perf_counter()
        try:
            yield
        finally:
            self.compile_seconds += time.perf_counter() - start

    def _placed(self, x: Any, spec: PartitionSpec) -> Any:
        return jax.device_put(x, jax.NamedSharding(self._mesh, spec) if self._mesh else None)


def _count(boxes: Any) -> int:
    return jax.tree.leaves(boxes)[0].shape[-1]


def _by_box(x: Any) -> PartitionSpec:
    return PartitionSpec(*[None] * (x.ndim - 1), "boxes")


def _on_devices(stage: Stage, mesh: Mesh | None, batch: Any, *shared: Any) -> Any:
    """Each device runs the stage on its own boxes, and waits for no other."""
    if mesh is None:
        return stage(batch, *shared)
    # The ranks of the results are not known yet, so they leave with the boxes first.
    spread = jax.shard_map(
        lambda batch, shared: jax.tree.map(jnp.transpose, stage(batch, *shared)),
        mesh=mesh,
        in_specs=(jax.tree.map(_by_box, batch), PartitionSpec()),
        out_specs=PartitionSpec("boxes"),
        check_vma=False,
    )
    return jax.tree.map(jnp.transpose, spread(batch, shared))


_without_model = host.tiered(_on_devices, 2)


def _with_model(
    program: Program,
    stage: Stage,
    mesh: Mesh | None,
    listing_dtype: Any,
    rules: Hashable,
    *args: Any,
) -> Any:
    listing = None if listing_dtype is None else listed(program, listing_dtype)
    bound = lambda batch, operands, *shared: stage(
        Model(program, *operands, listing=listing), batch, *shared
    )
    return _on_devices(bound, mesh, *args)


def _mesh(devices: Any) -> Mesh | None:
    if devices is None:
        return None
    chosen = list(np.ravel(devices.devices if isinstance(devices, Mesh) else devices))
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            f"`devices` takes a `Mesh` or a list like `jax.devices()`, not {devices!r}."
        )
    if len(set(chosen)) < len(chosen):
        raise ValueError("`devices` names a device twice.")
    if any(device.process_index != jax.process_index() for device in chosen):
        raise ValueError(
            "A search runs in one process: pass `devices=jax.local_devices()`, and give each "
            "process its own part of the box."
        )
    return Mesh(np.array(chosen), ("boxes",), axis_types=(AxisType.Auto,))


def _default_size(entries: int, device: Any) -> int:
    size, most = _CPU_BATCH if device.platform == "cpu" else _ACCELERATOR_BATCH
    return int(np.clip(most // entries, 4, size))

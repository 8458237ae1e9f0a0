"""Using several cores. XLA runs one thread's calls in turn, and a small batch on one core."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
# More threads would mostly wait for Python.
_COUNT = min(_CORES, 4)

# JAX keeps these for each thread. They decide what is computed, or which executable serves.
_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)


def in_parallel(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`map`, under the caller's settings. The results are on the host."""
    values = [setting.value for setting in _SETTINGS]

    def run(item: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return jax.device_get(function(item))

    pool = ThreadPoolExecutor(_COUNT)
    try:
        futures = [pool.submit(contextvars.copy_context().run, run, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)

"""Calling NumPy code from a compiled program, on the CPU alone."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback


def on_cpu(function: Callable[..., Any], default: Any, is_wanted: Any, *args: Any) -> Any:
    """`function(*args)` if it `is_wanted`, or else `default`, a pytree that also gives its types.

    An accelerator gets `default`, and no callback. `jax.pure_callback` would not do: it passes its
    operands through JAX again, on a thread that may not share the caller's `enable_x64`.
    """

    def fill(_: Any, outputs: Any, default: Any, is_wanted: Any, *args: Any) -> None:
        with np.errstate(all="ignore"):
            found = function(*map(np.asarray, args)) if np.asarray(is_wanted) else default
            for output, value in zip(*map(jax.tree.leaves, (outputs, found)), strict=True):
                np.asarray(output)[...] = np.asarray(value)

    call = buffer_callback(fill, default, vmap_method="sequential")
    return lax.platform_dependent(
        cpu=lambda: call(default, is_wanted, *args), default=lambda: default
    )


def is_cpu() -> Any:
    return lax.platform_dependent(cpu=lambda: np.True_, default=lambda: np.False_)

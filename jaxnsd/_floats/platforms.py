"""What the bounds assume of each kind of device.

The choice is made when a program is lowered, since only then is its device known. A CPU's program
keeps no trace of it.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# Errors were measured on a CPU. Elsewhere each allowance is so many times larger, which is at least
# twice what JAX publishes for NVIDIA's functions and what NVIDIA states for division.
OFF_CPU_MARGIN = 3

_ON_TPU = (
    "jaxnsd's bounds are NOT rigorous on a TPU. Its published errors exceed our allowances (log by "
    "up to 4,000 ulps, a reciprocal by 198), and its matrix products and float64 do not follow "
    "IEEE 754. Compute bounds under `jax.default_device(jax.devices('cpu')[0])`, or run "
    "`jaxnsd.selfcheck()` to see which operations fail on this device."
)
_ON_OTHERS = (
    "jaxnsd's bounds rest on error allowances for CPUs and NVIDIA GPUs, and may be wrong on this "
    "device. Run `jaxnsd.selfcheck()` on it before you rely on them."
)


def kept_in_memory(x: Array) -> Array:
    """`x`, which XLA will compute once and store.

    XLA fuses what it thinks cheap, even a sine, into every loop that needs it. But it never repeats
    a division. The divisor here is 1 for every number, in a form that XLA cannot simplify away.
    """
    return x / jnp.where(jnp.isnan(x), 2, jnp.ones_like(x))


def _elementwise(name: str, lowerings: dict[str | None, Callable[..., Any]]) -> Primitive:
    """A primitive that keeps its operand's type and tangent. The key None is any other platform."""
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda x: x)
    compiled = jax.jit(primitive.bind)

    @primitive.def_impl
    def _(x: Array) -> Array:
        with jax.disable_jit(False):
            return compiled(x)

    batching.primitive_batchers[primitive] = lambda xs, axes: (primitive.bind(*xs), axes[0])
    ad.primitive_jvps[primitive] = lambda xs, tangents: (primitive.bind(*xs), tangents[0])
    for platform, lowering in lowerings.items():
        mlir.register_lowering(primitive, lowering, platform=platform)
    return primitive


def _as(function: Callable[[Array], Array]) -> Callable[..., Any]:
    return mlir.lower_fun(function, multiple_results=False)


def _unchanged(warning: str | None = None) -> Callable[..., Any]:
    def lowering(_: Any, x: Any) -> list[Any]:
        if warning:
            warnings.warn(warning, RuntimeWarning, stacklevel=1)
        return [x]

    return lowering


_is_cpu = _elementwise("is_cpu", {"cpu": _unchanged(), None: _as(lax.bitwise_not)})
_computed_once = _elementwise(
    "computed_once", {"cpu": _as(kept_in_memory), None: _as(lax.optimization_barrier)}
)
# In a gradient, XLA would repeat the work behind a cotangent just as it would that behind a value.
ad.deflinear2(_computed_once, lambda cotangent, _: [computed_once(cotangent)])
_device_checked = _elementwise(
    "device_checked",
    {
        "cpu": _unchanged(),
        "cuda": _unchanged(),
        "tpu": _unchanged(_ON_TPU),
        None: _unchanged(_ON_OTHERS),
    },
)


def is_cpu() -> Array:
    """A boolean that is a constant by the time XLA sees it."""
    return _is_cpu.bind(jnp.asarray(True))


def allowance(error: float, dtype: Any) -> Array:
    """The error to allow for on the device, where `error` is allowed on a CPU."""
    return lax.select(is_cpu(), *(jnp.asarray(k * error, dtype) for k in (1, OFF_CPU_MARGIN)))


def computed_once(x: Array) -> Array:
    """`x`, which XLA will compute once and store, on any device.

    On a CPU this is `kept_in_memory`. Elsewhere a division by 1 may round, so it is a barrier.
    """
    return _computed_once.bind(x)


def device_checked(x: Array) -> Array:
    """`x`, with a warning if it is compiled for a device on which the bounds may not hold."""
    return _device_checked.bind(x)

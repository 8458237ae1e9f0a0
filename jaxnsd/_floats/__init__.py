"""Floating-point numbers: directed rounding, and what the bounds assume of each device.

`rounding` turns a rounded result into a bound on the exact one. `platforms` holds what differs
between devices: how large an error to allow for, and how to keep XLA from computing a value twice.
`tangents` keeps the rounding out of a bound's gradient.
"""

from jaxnsd._floats import platforms, rounding
from jaxnsd._floats.platforms import (
    allowance,
    computed_once,
    device_checked,
    is_cpu,
    kept_in_memory,
)
from jaxnsd._floats.rounding import (
    add_down,
    add_up,
    as_stored,
    at_least,
    at_most,
    cast_down,
    cast_up,
    down,
    grow,
    huge,
    is_even,
    is_float,
    is_narrow,
    shrink,
    up,
)
from jaxnsd._floats.tangents import Arrays, Decorator, with_tangent

__all__ = [
    "Arrays",
    "Decorator",
    "add_down",
    "add_up",
    "allowance",
    "as_stored",
    "at_least",
    "at_most",
    "cast_down",
    "cast_up",
    "computed_once",
    "device_checked",
    "down",
    "grow",
    "huge",
    "is_cpu",
    "is_even",
    "is_float",
    "is_narrow",
    "kept_in_memory",
    "platforms",
    "rounding",
    "shrink",
    "up",
    "with_tangent",
]

"""Checking what the user asks of a search."""

import math
import numbers
from typing import Any

import numpy as np

MAX_BOXES = 1_000_000


def check_count(name: str, value: Any) -> int:
    if not _is_number(value) or not 1 <= value < math.inf or value != int(value):
        raise ValueError(f"`{name}` must be a positive whole number, not {value!r}.")
    return int(value)


def check_seconds(value: Any) -> float:
    if value is None:
        return math.inf
    if not _is_number(value) or not value >= 0:
        raise ValueError(f"`max_seconds` must be None or a number of seconds, not {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if not _is_number(value) or not 0 < value < math.inf:
        raise ValueError(f"`{name}` must be a positive number, not {value!r}.")
    return float(value)


def check_tolerance(tol: Any, scale: float, dtype: np.dtype) -> float:
    """Refuse a tolerance below the spacing of the numbers of size `scale`."""
    tol, finest = check_positive("tol", tol), float(np.finfo(dtype).eps) * scale
    if tol < finest:
        raise ValueError(
            f"tol={tol:g} is finer than {dtype} can resolve here, about {finest:.1e}. "
            + finer_advice(dtype)
        )
    return tol


def finer_advice(dtype: np.dtype) -> str:
    if dtype == np.float64:
        return "Use a larger `tol`."
    return (
        'Use a larger `tol`, or turn on float64: call `jax.config.update("jax_enable_x64", True)` '
        "at the start of the program, and make the box float64."
    )


def _is_number(value: Any) -> bool:
    is_scalar_array = getattr(value, "shape", None) == () and value.dtype.kind in "fiu"
    return is_scalar_array or (isinstance(value, numbers.Real) and not isinstance(value, bool))

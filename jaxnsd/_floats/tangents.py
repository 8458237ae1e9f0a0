"""Differentiating a bound as the number that it bounds.

A gradient promises nothing about rounding. Taken through the padding, it would keep every test in
it until the backward pass, and XLA would compile a kernel for each.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

Arrays = tuple[Array, ...]
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def with_tangent(tangent: Callable[[Arrays, Arrays], Any]) -> Decorator:
    """Give a function of arrays the derivative `tangent(operands, their_tangents)`."""

    def decorate(rigorous: Callable[..., Any]) -> Callable[..., Any]:
        function = jax.custom_jvp(rigorous)
        function.defjvp(lambda xs, dxs: (function(*xs), tangent(xs, dxs)))
        return function

    return decorate

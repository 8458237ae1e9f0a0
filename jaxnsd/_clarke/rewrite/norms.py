"""Norms: roots of homogeneous sums, such as `sqrt(sum(x**2))`, `std` and `hypot`.

Let N(u) = S(u)^(1/p), where S(t u) = t^p S(u) for t > 0. The operands u of the powers and products
in S are its *leaves*. At u = 0, the *apex*, the chain rule gives inf * 0. But N(t h) = t N(h), so
the gradient of N is the same all along a ray. Its limit is its value at h, the tangent of u:

    grad N(h) = gain * grad S(h),        gain = |S(h)|^(1/p - 1) / p.

So at the apex N is replaced by the linear function `u -> grad N(h) . u`, which is zero there too.
The marker `norm_ray` stands for h and the gain, which `limit.rays` fills in.

The other operands of S are its *coefficients*. They may move too, as a learned metric does. Then S
can be zero because they are, as `sum(w * x**2)` is at w = 0. That is a pole, and no apex.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxnsd._clarke.core.autodiff import widen
from jaxnsd._clarke.core.calls import is_hypot
from jaxnsd._clarke.core.markers import by_value, carried_p, mixed_p, norm_ray_p, varying_p
from jaxnsd._clarke.core.perturbed import generic_like
from jaxnsd._clarke.rewrite.norm_hessians import Apex, Form, with_hessian
from jaxnsd._clarke.zeros.orders import literal
from jaxnsd._program import Atom, Op, Values, is_float, is_inexact


@dataclasses.dataclass(frozen=True)
class Norm:
    """A root operation, the form under it, and the atoms that the form takes.

    The root is this `power` of the norm. If the program has computed it before, that is `earlier`:
    the cotangents of the two must be added up before their limit is taken. `moved` holds the
    positions of the coefficients that move.
    """

    root: Op
    form: Form
    operands: tuple[Atom, ...]
    power: float = 1
    moved: tuple[int, ...] = ()
    earlier: Atom | None = None

    def evaluate(
        self, root: Callable[..., Values], args: Values, operands: Values, reverse: bool | None
    ) -> Any:
        """`root(*args)`, with the limiting derivative where it is zero.

        `reverse` is the mode in which the result will be differentiated, if it will.
        """
        count = len(args) if is_hypot(self.root) else 1
        form, options = self.form, {"norm": self.form, "power": self.power}
        leaves, coefficients = (
            [*map(widen, operands[: form.num_leaves])],
            operands[form.num_leaves :],
        )
        zero = root(*map(by_value, args))[0] == 0
        zero &= self._stays_zero(leaves, coefficients, is_differentiated=reverse is not None)
        vanishes, gain, *ray = norm_ray_p.bind(zero, *operands, **options)
        size, linear = jax.jvp(form.of(coefficients), (ray,), (leaves,))
        norm = gain * linear
        if reverse is not None and any(map(is_inexact, coefficients)):
            # This factor is 1, and gives the gain its derivative by the coefficients.
            safe = jnp.where(gain != 0, size, 1)
            norm *= (safe / carried_p.bind(safe, jnp.zeros_like(safe))[0]) ** (1 / form.degree - 1)
        if reverse is not None and self._is_curved:
            norm = with_hessian(form, reverse, norm, Apex(gain, ray, leaves, coefficients))
        if self.power != 1:
            sign = jnp.where(by_value(size) < 0, -1, 1).astype(norm.dtype)
            norm = sign * (sign * norm) ** self.power
        safe = [jnp.where(vanishes, 1, x) for x in args[:count]]
        dtype = self.root.outputs[0].dtype
        return jnp.where(vanishes, norm.astype(dtype), root(*safe, *args[count:])[0])

    def _stays_zero(self, leaves: Values, coefficients: Values, is_differentiated: bool) -> Any:
        """Where the sum has an apex whatever its coefficients are, or nothing varies but the point.

        A mixed derivative may be by any coefficient, or by one that hides in a leaf, as w does in
        `(w * x) * x`. What varies is known before the program runs: if nothing, XLA drops the test.
        """
        tested = range(len(coefficients)) if is_differentiated else self.moved
        tested = [i for i in tested if is_inexact(coefficients[i])]
        may_hide = is_differentiated and len(leaves) > 1 and not is_hypot(self.root)
        if not (tested or may_hide):
            return True
        others, is_fixed = [*coefficients], ~mixed_p.bind(True)[0] if may_hide else True
        for i in tested:
            [varies] = varying_p.bind(jnp.ones_like(others[i], bool), others[i])
            others[i] = jnp.where(varies, generic_like(others[i], len(leaves) + i), others[i])
            is_fixed &= ~varies.any()
        leaves, others = [*map(by_value, leaves)], [*map(by_value, others)]
        total = self.form.of(others)
        return is_fixed | (total(leaves) == 0) & self.form.is_stationary(total, leaves)

    @property
    def is_regular(self) -> bool:
        """Whether the sum has no difference and no moving weight, which could make it zero."""
        ops = self.form.keyed.program.ops
        has_minus = any(op.name in ("sub", "neg") for op in ops)
        is_negative = any(
            (literal(x) or 0) < 0 for op in ops if op.name == "mul" for x in op.inputs
        )
        return not (self.moved or has_minus or is_negative)

    @property
    def _is_curved(self) -> bool:
        """The norm of one real number is an `abs`, which is straight on either side of zero."""
        first, *others = self.operands[: self.form.num_leaves]
        same_size = math.prod(first.shape) == math.prod(self.root.outputs[0].shape)
        return not (same_size and is_float(first) and all(x is first for x in others))

"""The second derivative of a norm at zero.

`norms` replaces N at its apex by a linear function, which has the right gradient but no curvature.
The true Hessian at u = t h is H(h) / t, where

    H = gain * (S'' + (1/p - 1) S' S'^T / S).

That grows without bound. But in the Hessian of g(N(u)) it is multiplied by the cotangent g'(N),
which may vanish too, as for `N**2` or a Matérn kernel. Since N(t h) = t N(h),

    g'(N) H(h) / t = (g'(N) / N) N(h) H(h).

The marker `ratio` takes the limit of g'(N) / N from the tangents of the two. Where g'(0) is not
zero, that limit is infinite, as the Hessian is.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxnsd._clarke.core.autodiff import wide_version, widen
from jaxnsd._clarke.core.markers import ratio_p, unknown_derivative
from jaxnsd._clarke.core.perturbed import generic_like, tangent_dtype
from jaxnsd._program import Keyed, Op, Values

_MAXIMA = {"max": lambda op, x, y: x + y, "reduce_max": lambda op, x: x.sum(op.params["axes"])}


def _step(op: Op, args: Values) -> Values:
    return wide_version(op)(*map(widen, args))


@dataclasses.dataclass(frozen=True)
class Form:
    """The homogeneous sum S, as a program of its leaves and then its coefficients.

    The leaves at `straight` are piecewise linear in the point.
    """

    keyed: Keyed
    num_leaves: int
    degree: float
    straight: tuple[int, ...] = ()

    @property
    def dtype(self) -> Any:
        return tangent_dtype(self.keyed.program.outputs[0].dtype)

    def of(self, coefficients: Sequence[Any]) -> Any:
        """The sum, as a function of the list of leaves, in the precision of tangents."""
        return lambda leaves: self.keyed.program.run([*leaves, *coefficients], _step)[0]

    @property
    def has_maxima(self) -> bool:
        return any(op.name in _MAXIMA for op in self.keyed.program.ops)

    def opened(self, coefficients: Sequence[Any]) -> Any:
        """As `of`, but each maximum adds up the sizes of its operands, and so hides none."""

        def step(op: Op, args: Values) -> Values:
            if op.name in _MAXIMA:
                return [_MAXIMA[op.name](op, *(abs(widen(x)) for x in args))]
            return _step(op, args)

        return lambda leaves: self.keyed.program.run([*leaves, *coefficients], step)[0]

    @staticmethod
    def is_stationary(
        total: Callable[[Values], Any], leaves: Values, held: Sequence[int] = ()
    ) -> Any:
        """Where the gradient of the sum `total` is zero, by all its leaves but those at `held`."""
        tangents = [
            jnp.zeros_like(x) if i in held else generic_like(x, i) for i, x in enumerate(leaves)
        ]
        return jax.jvp(total, (leaves,), (tangents,))[1] == 0


class Apex(NamedTuple):
    """A norm `S(leaves; coefficients)^(1/p)` that leaves zero along `ray`.

    `gain` is `|S(ray)|^(1/p - 1) / p`, or 0 where the norm is not zero or stays zero.
    """

    gain: Any
    ray: Values
    leaves: Values
    coefficients: Values


def with_hessian(form: Form, reverse: bool, norm: Any, apex: Apex) -> Any:
    """`norm`, which is linear in the leaves, with the true norm's second derivative.

    A forward derivative has no cotangent to cancel the pole with, so its own derivative is NaN.
    """
    return _reverse(form, norm, apex) if reverse else _forward(norm, apex.gain)


@jax.custom_jvp
def _forward(norm: Any, gain: Any) -> Any:
    return norm


@_forward.defjvp
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    norm, gain = primals
    return norm, tangents[0] * (1 + unknown_derivative(norm, gain != 0))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _reverse(form: Form, norm: Any, apex: Apex) -> Any:
    return norm


def _pullback(form: Form, saved: tuple[Any, Apex], ct: Any) -> tuple[Any, Any]:
    norm, apex = saved
    nothing = jax.tree.map(lambda _: None, apex)
    return ct, nothing._replace(leaves=_hessian_term(form, ct, norm, apex))


_reverse.defvjp(lambda form, norm, apex: (norm, (norm, apex)), _pullback)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _hessian_term(form: Form, ct: Any, norm: Any, apex: Apex) -> Values:
    """Zeros, added to the gradient by the leaves. Their derivative is the missing `g'(N) N''`."""
    return [*map(jnp.zeros_like, apex.leaves)]


@_hessian_term.defjvp
def _(form: Form, primals: Any, tangents: Any) -> tuple[Values, Values]:
    """`(ct / N) N(h) H(h)` times the leaves' change."""
    (ct, norm, apex), change = primals, tangents[2]
    total, at_apex = form.of(apex.coefficients), apex.gain != 0
    size, by_leaves = jax.jvp(total, (apex.ray,), (change.leaves,))
    [ratio] = ratio_p.bind(jnp.where(at_apex, ct, 0), jnp.where(at_apex, norm, 1))
    ratio += unknown_derivative(norm, at_apex)
    weight = ratio * apex.gain**2 * form.degree * size  # N(h) = p gain S(h)

    gradient = lambda weight, leaves: jax.vjp(total, leaves)[1](weight)[0]
    second = jax.jvp(functools.partial(gradient, weight), (apex.ray,), (change.leaves,))[1]
    radial = weight * by_leaves
    first = gradient((1 / form.degree - 1) * radial / jnp.where(at_apex, size, 1), apex.ray)
    return _hessian_term(form, ct, norm, apex), [*map(jnp.add, first, second)]

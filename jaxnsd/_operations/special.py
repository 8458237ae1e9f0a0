"""The gamma functions, the modified Bessel functions, and entropies."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.special as jsp
import numpy as np
from jax import Array, lax

from jaxnsd._floats import at_most
from jaxnsd._operations import kernels
from jaxnsd._operations.constants import number
from jaxnsd._operations.kernels import Kernel, in_place_of, odd, opaque, special
from jaxnsd._operations.primitives import positive, side, total
from jaxnsd._operations.record import (
    ORIGIN,
    REALS,
    Kind,
    Record,
    elementwise,
    family,
    increasing,
    inf,
    smooth,
)
from jaxnsd._program import Op


def _trigamma(x: Array) -> Array:
    inverse = 1 / x
    extreme = jnp.where(x > 1, inverse * (1 + inverse / 2), inverse * inverse)
    return jnp.where((x < 1e-9) | (x > 1e8), extreme, lax.polygamma(jnp.ones_like(x), x))


def _lgamma_on_host(x: np.ndarray) -> np.ndarray:
    """SciPy's overflows too early."""
    return np.where(x > 1e300, x * (np.log(x) - 1), special("gammaln")(x))


def _digamma(x: Array) -> Array:
    return jnp.where(x == 0, -inf, lax.digamma(x))


def _log_beta(op: Op, *operands: Array) -> Array:
    a, b = (lax.convert_element_type(x, op.outputs[0].dtype) for x in operands)
    return lax.lgamma(a) + lax.lgamma(b) - lax.lgamma(a + b)


def _sign_of_gamma(x: Array) -> Array:
    """1 on the right, and alternating between the poles on the left."""
    return 1 - 2 * abs(lax.rem(lax.floor(jnp.minimum(x, 0)), number(2, x)))


def _incomplete_gamma(name: str, sign: int) -> Record:
    """Of the derivative by the shape `a`, only the sign is known."""
    by_shape = lambda y, a, x: -sign * positive(total(jnp.full_like(y, jnp.nan) + a))
    by_limit = lambda y, a, x: sign * lax.pow(positive(x), a - 1) * lax.exp(-x - lax.lgamma(a))
    return smooth(name, by_shape, by_limit, image=(0, 1), is_singular=True)


def _unscaled(scaled: kernels.Function) -> kernels.Function:
    """`exp(|x|) * scaled(x)`, which is still finite for a while after the first factor is not."""

    def function(x: Array) -> Array:
        root = kernels.exp(0.5 * at_most(lax.abs(x), 1000))
        return opaque(root * scaled(at_most(lax.abs(x), 1000))) * root

    return function


def _unscaled_on_host(name: str) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: special(name)(x) * np.exp(abs(x).astype(np.longdouble))


def _i1_over_x(i1: Array, x: Array, i0: Array, one: Array | float) -> Array:
    """It is 0 / 0 at zero. But by their series, 1 <= 2 I1(x) / x <= I0(x)."""
    return jnp.clip(total(i1 / x), one / 2, i0 / 2)


def _derivative_of_i0(y: Array, x: Array) -> Array:
    """`i1` is recognised by its `jit`, which JAX 0.10 lacks and a user may have disabled."""
    with jax.disable_jit(False):
        return jax.jit(jsp.i1)(x)


def _derivative_of_i1e(y: Array, x: Array) -> Array:
    return lax.bessel_i0e(x) - abs(y) - _i1_over_x(y, x, lax.bessel_i0e(x), lax.exp(-abs(x)))


_TOP_OF_I1E = (1.5451272579925426, 0.21909197495053098)

RECORDS = [
    # The kernels of these three serve on the positive numbers. The interval rules reflect the rest.
    smooth(
        "lgamma",
        lambda y, x: lax.digamma(x),
        is_singular=True,
        kernel=Kernel(lax.lgamma, 48, _lgamma_on_host, floor=1, lowest=0),
    ),
    smooth(
        "digamma",
        lambda y, x: lax.polygamma(number(1, x), x),
        is_singular=True,
        kernel=Kernel(_digamma, 32, special("digamma"), floor=1, lowest=0),
    ),
    smooth("trigamma", kernel=Kernel(_trigamma, 32, special("zeta", 2), lowest=0)),
    smooth(
        "polygamma",
        lambda y, m, x: jnp.full_like(y, jnp.nan) + m,
        lambda y, m, x: lax.polygamma(m + 1, x),
        is_singular=True,
    ),
    smooth(
        "gamma",
        function=jsp.gamma,
        formula=lambda op, x: _sign_of_gamma(x) * lax.exp(lax.lgamma(x)),
    ),
    smooth("betaln", function=jsp.betaln, formula=_log_beta),
    smooth("gammasgn", function=jsp.gammasgn),  # It is constant between the poles.
    _incomplete_gamma("igamma", 1),
    _incomplete_gamma("igammac", -1),
    *family(
        "log_beta regularized_incomplete_beta zeta",
        Kind.SMOOTH,
        is_elementwise=True,
        is_singular=True,
    ),
    elementwise(
        "bessel_i0e",
        Kind.KINK,
        lambda y, x: lax.bessel_i1e(x) - side(x) * y,
        domain=REALS,
        is_even=True,
        direction=-1,
        image=(0, 1),
        through=(0, 1),
        kernel=Kernel(lax.bessel_i0e, 10, special("i0e")),
    ),
    smooth(
        "bessel_i1e",
        _derivative_of_i1e,
        domain=REALS,
        through=ORIGIN,
        turns=(_TOP_OF_I1E, (-_TOP_OF_I1E[0], -_TOP_OF_I1E[1])),
        kernel=Kernel(lax.bessel_i1e, 24, special("i1e")),
    ),
    increasing(
        "i0",
        _derivative_of_i0,
        REALS,
        function=jnp.i0,
        is_even=True,
        through=(0, 1),
        kernel=Kernel(in_place_of(jnp.i0, _unscaled(lax.bessel_i0e)), 16, _unscaled_on_host("i0e")),
        formula=lambda op, x: lax.exp(abs(x)) * lax.bessel_i0e(x),
    ),
    increasing(
        "i1",
        lambda y, x: jnp.i0(x) - _i1_over_x(y, x, jnp.i0(x), 1.0),
        REALS,
        function=jsp.i1,
        through=ORIGIN,
        bend=-1,
        kernel=Kernel(
            in_place_of(jsp.i1, odd(_unscaled(lax.bessel_i1e))), 32, _unscaled_on_host("i1e")
        ),
        formula=lambda op, x: lax.exp(abs(x)) * lax.bessel_i1e(x),
    ),
    # Their formulas test for zero, to give 0 log 0 its limit.
    smooth("xlogy", function=jsp.xlogy),
    smooth("xlog1py", function=jsp.xlog1py),
]

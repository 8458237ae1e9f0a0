"""The way in which a norm leaves zero, which is where its gradient is then taken."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxnsd._clarke.dual import count_levels, slopes_of, value_of
from jaxnsd._clarke.slopes import widen
from jaxnsd._program import Op, Values


def _magnified(leaf: Any, degree: float) -> Any:
    """The elements so small that their power underflows, scaled until it does not."""
    info, leaf = jnp.finfo(leaf.dtype), widen(leaf)
    small = 2.0 ** round(info.minexp / degree + 1)
    # Outside the `where`, XLA would move the scale out of the power.
    return jnp.where(abs(leaf) < small, leaf * (2.0 ** round(info.maxexp / 4 / degree) / small), 0)


def follow_heading(op: Op, zero: Any, *operands: Any) -> Values:
    """Where the norm vanishes, the root's derivative at the heading, and the heading's leaves.

    A norm that is zero only by underflow heads along its own leaves. Any other heads along the
    first direction that moves it.
    """
    form, zero = op.params["norm"], value_of(zero)
    duals = operands[: form.num_leaves]
    leaves = [widen(value_of(x)) for x in duals]
    total = form.of([value_of(x) for x in operands[form.num_leaves :]])
    per_leaf = [slopes_of(x, max(1, count_levels(duals))) for x in duals]
    steps = [[*level] for level in zip(*per_leaf, strict=True)]
    tiny = [_magnified(jnp.asarray(value_of(x)), form.degree) for x in duals]

    _, spread = jax.vjp(total, [jnp.ones_like(x) for x in leaves])
    heading = steps[-1]
    for step in reversed([tiny, *steps[:-1]]):
        [used] = spread((zero & (total(step) != 0)).astype(form.dtype))
        heading = [jnp.where(u != 0, s, h) for u, s, h in zip(used, step, heading, strict=True)]

    # A sum such as x * y can cross zero with a slope. Its root is no norm, and stays singular.
    flat = jax.jvp(total, (leaves,), (steps[-1],))[1] == 0
    size = total(heading)
    gain = jnp.where(zero & (size != 0), abs(size) ** (1 / form.degree - 1) / form.degree, 0)
    heading = [jnp.where(jnp.isfinite(h), h, 0) for h in heading]
    return [zero & (flat | (total(tiny) != 0)), gain, *heading]

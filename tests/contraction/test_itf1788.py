"""The reverse operations of IEEE 1788. `pytest -s` prints how many results are tight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnsd import contract

from ..arithmetic.itf1788 import as_interval, judge, vectors

ENTIRE = (-np.inf, np.inf, "")
UNARY = {
    "sqr": jnp.square,
    "abs": jnp.abs,
    "sin": jnp.sin,
    "cos": jnp.cos,
    "tan": jnp.tan,
    "cosh": jnp.cosh,
}


def check(f, rows):
    """Each row is the target, the box, the expected result and perhaps a parameter."""
    target, box, expected, *others = zip(*rows, strict=True)
    narrow = lambda target, *args: contract(f, target, max_rounds=1)(*args)
    result = jax.jit(jax.vmap(narrow))(*map(as_interval, (target, box, *others)))
    sound, tight = judge(result, expected)
    assert sound.all(), [rows[i] for i in np.flatnonzero(~sound)]
    return tight


def report(name, tight):
    print(f"{name}: {tight.sum()} of {tight.size} tight")
    assert tight.mean() >= 0.9


@pytest.mark.parametrize("name", UNARY)
def test_unary(name, x64):
    rows = [(z, ENTIRE, result) for (z,), (result,) in vectors(f"{name}Rev")]
    rows += [(z, x, result) for (z, x), (result,) in vectors(f"{name}RevBin")]
    report(name, check(UNARY[name], rows))


def test_products(x64):
    rows = [(z, ENTIRE, result, y) for (y, z), (result,) in vectors("mulRev")]
    rows += [(z, x, result, y) for (y, z, x), (result,) in vectors("mulRevTen")]
    for (y, z), pieces in vectors("mulRevToPair"):
        # Each piece is what remains of the half-line that it lies on.
        if not np.isnan(pieces[1][0]) and pieces[0][1] < 0 < pieces[1][0]:
            rows += [(z, (-np.inf, 0), pieces[0], y), (z, (0, np.inf), pieces[1], y)]
        else:
            rows += [(z, piece, piece, y) for piece in pieces]
    report("mul", check(lambda x, y: x * y, rows))


def test_powers(x64):
    cases = [((z, ENTIRE, result), n) for (z, n), (result,) in vectors("pownRev")]
    cases += [((z, x, result), n) for (z, x, n), (result,) in vectors("pownRevBin")]
    tight = [
        check(lambda x, n=n: x**n, [row for row, k in cases if k == n])
        for n in sorted({n for _, n in cases})
    ]
    report("pown", np.concatenate(tight))

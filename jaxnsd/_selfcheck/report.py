"""`selfcheck`."""

import operator

import jax
import numpy as np

from jaxnsd._program import host
from jaxnsd._selfcheck import arithmetic, functions, half, measure, sums


def selfcheck(samples: int = 100_000) -> bool:
    """Test all that intervals assume of the current device, and print a table.

    The bounds were measured on a CPU. Run this once before trusting another device or a new JAX.
    It compares arithmetic, casts, sums, matrix products, convolutions, half precision and each
    elementary function with the host's, computed in higher precision where NumPy has it. It does so
    in float32, and also in float64 if that is turned on. On a CPU two more columns have the
    worst errors of NumPy, which runs small eager calls, and of the functions inside a small loop. A
    sample can refute a bound but not prove it. docs/rounding.md explains the rows.

    Args:
        samples: The number of arguments to try for each elementwise operation and dtype.

    Returns:
        Whether every bound held.

    >>> selfcheck(1000)
    Worst error in units of eps, on ...
    All bounds held.
    True
    """
    if operator.index(samples) < 1:
        raise ValueError(f"`samples` must be positive, not {samples}.")
    dtypes = [np.dtype("float32"), *[np.dtype("float64")] * jax.enable_x64.value]
    checks = arithmetic.CHECKS | sums.CHECKS | half.CHECKS | functions.CHECKS
    device = jax.numpy.zeros(()).device
    print(f"Worst error in units of eps, on {device} with JAX {jax.__version__}")
    routes = {}
    if host.is_open():
        routes["NumPy"] = measure.on_the_host, checks.keys() - half.CHECKS.keys()
        routes["in a loop"] = measure.in_a_loop, functions.CHECKS.keys()
    columns = [*(dtype.name for dtype in dtypes), *routes]
    print(f"{'operation':12}{'bound':>7}", *(f"{column:>9}" for column in columns))
    failed = []
    for name, check in checks.items():
        with np.errstate(all="ignore"), jax.numpy_dtype_promotion("standard"):
            findings = [check(dtype, int(samples)) for dtype in dtypes]
            for route in (route for route, names in routes.values() if name in names):
                with route():
                    findings.append(max(check(dtype, int(samples)) for dtype in dtypes))
        is_held = all(worst <= bound for worst, bound in findings)
        failed += [] if is_held else [name]
        errors = " ".join(f"{worst:9.3g}" for worst, _ in findings).ljust(10 * len(columns))
        print(f"{name:12}{findings[0].bound:7.3g}", errors, "ok" if is_held else "FAILED")
    print(f"Not rigorous on this device: {', '.join(failed)}." if failed else "All bounds held.")
    return not failed

"""Measure the error of each floating-point function that intervals trust.

    python -m benchmarks.accuracy [--stride 1] [--samples 10000000] [function ...]

float32 is swept through its bit patterns: stride 1 tries every number, and takes about an hour.
Both dtypes are also sampled. The exit status is 1 if a bound is under twice the worst error.
"""

import argparse
import sys

import jax
import numpy as np

from jaxnsd._interval.arithmetic.kernels import KERNELS
from jaxnsd._interval.selfcheck import BINARY, REFERENCES, errors, sample

CHUNK = 2**18
MARGIN = 2


def swept(name, stride):
    """Every `stride`-th normal float32 in the domain of a function of one argument."""
    reference = REFERENCES[name]
    for start in range(0, 2**32, stride * CHUNK):
        patterns = np.arange(start, min(start + stride * CHUNK, 2**32), stride)
        x = patterns.astype(np.uint32).view(np.float32)
        is_normal = np.isfinite(x) & (abs(x) >= np.finfo(np.float32).tiny)
        x = x[is_normal & (x >= reference.lowest) & (x <= reference.highest)]
        if x.size:
            yield [np.resize(x, CHUNK)]


def sampled(name, dtype, count):
    return (sample(name, dtype, CHUNK, seed) for seed in range(-(-count // CHUNK)))


def worst(name, batches):
    return max((float(errors(name, *args).max()) for args in batches), default=0.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("functions", nargs="*", default=list(KERNELS))
    parser.add_argument("--stride", type=int, default=101)
    parser.add_argument("--samples", type=int, default=2**20)
    options = parser.parse_args()
    print(f"JAX {jax.__version__}, {jax.default_backend()}; errors in units of eps")
    print("| function | bound | float32 | float64 |\n| --- | --- | --- | --- |")
    is_safe = True
    for name in options.functions:
        single, double = (worst(name, sampled(name, t, options.samples)) for t in ("f4", "f8"))
        if name not in BINARY:
            single = max(single, worst(name, swept(name, options.stride)))
        print(f"| {name} | {KERNELS[name].error:g} | {single:.2f} | {double:.2f} |", flush=True)
        is_safe &= MARGIN * max(single, double) <= KERNELS[name].error
    return 0 if is_safe else 1


if __name__ == "__main__":
    sys.exit(main())

"""`find_minimum` on published problems, at `tol=1e-6`, beside SCIP if `pyscipopt` is there."""

import statistics

import jax
import jax.numpy as jnp

from benchmarks.harness import PeerUnavailable, Row, skipped
from benchmarks.peers import scip
from benchmarks.problems.programs import PROGRAMS, arguments
from benchmarks.suites.search import minimum
from jaxnsd import Interval

PEER_SECONDS = 30


def run(quick):
    ratios = []
    for name in ["ex2_1_1"] if quick else PROGRAMS:
        program = PROGRAMS[name]
        with jax.enable_x64(True):
            f, options = arguments(program, jnp)
            yield (row := minimum(name, f, Interval(program.lo, program.hi), **options))
        try:
            found = [scip.solve(program, 1e-6, PEER_SECONDS)]
        except PeerUnavailable as why:
            yield skipped(f"{name}, SCIP", why)
            continue
        found += [
            scip.solve(program, 1e-6, PEER_SECONDS) for _ in range(4 * (found[0]["seconds"] < 1))
        ]
        middle = sorted(found, key=lambda x: x["seconds"])[len(found) // 2]
        ratios.append(row.value / middle["seconds"])
        yield Row(f"{name}, SCIP", ratios[-1], "x SCIP", None, middle)
    if ratios:
        yield Row("Median, where SCIP finishes", statistics.median(ratios), "x SCIP")

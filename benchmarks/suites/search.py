"""`find_roots` on the systems of Kubica's paper, beside its counts and IBEX; and `find_minimum`.

Each is held to the compiled tier, and timed without compiling. `first_search` has the first calls.

IBEX is optional. `JAXNSD_PEER_PYTHON` names an interpreter that has `codac==1.5.7`, if this one
does not. It is timed where the roots are isolated: it verifies nothing, so on a curve it would have
to cut every box down to the tolerance. It gets a coarser one on the hippopede.
"""

import os
import statistics
import sys
from unittest import mock

import jax
import jax.numpy as jnp

from benchmarks.harness import PeerUnavailable, Row, run_peer, skipped
from benchmarks.problems.objectives import barnes, network
from benchmarks.problems.systems import SYSTEMS
from jaxnsd import Interval, find_minimum, find_roots
from jaxnsd._program.host import meter

PEER_SECONDS = 60


def timed(case, search, describe):
    """Held to the compiled tier. The first run compiles. One of under a second is repeated."""
    with mock.patch.object(meter, "SHARE", 0):
        first = search()
        results = [first, *(search() for _ in range(4 if first.stats.seconds < 1 else 0))]
    seconds = sorted(result.stats.seconds for result in results)
    details = describe(first) | {"complete": first.complete, "bisections": first.stats.bisections}
    details["compile_s"] = first.stats.compile_seconds
    spread = (seconds[1], seconds[-2]) if len(seconds) > 1 else None
    return Row(case, statistics.median(seconds), "s", spread, details)


def against_ibex(name, tol, seconds):
    case, python = f"{name}, IBEX", os.environ.get("JAXNSD_PEER_PYTHON", sys.executable)
    command = [python, "-m", "benchmarks.peers.ibex_search", name, str(tol), str(PEER_SECONDS)]
    try:
        found = run_peer(command, 2 * PEER_SECONDS)
    except PeerUnavailable as why:
        return skipped(case, why)
    return Row(case, found["seconds"] / seconds, "x our time", None, found | {"tol": tol})


def roots(name):
    system = SYSTEMS[name]
    f, box = lambda x: system.equations(x, jnp), Interval(system.lo, system.hi)
    counts = lambda result: {"verified": len(result.verified), "possible": len(result.possible)}
    row = timed(name, lambda: find_roots(f, box, tol=system.tol, progress=False), counts)
    if system.paper:
        row.details["paper"] = "/".join(map(str, system.paper))
    yield row
    if system.paper and not name.startswith("Arm"):
        yield against_ibex(name, 1e-4 if name == "Hippopede" else system.tol, row.value)


def minima():
    relu_network = network([2, 32, 32, 1], jax.nn.relu)
    return {
        "Barnes on [29, 31] x [39, 41]": (barnes, Interval([29, 39], [31, 41]), None),
        "Barnes on [0, 80]^2": (barnes, Interval([0, 0], [80, 80]), None),
        "ReLU network 2-32-32-1": (relu_network, Interval([-1, -1], [1, 1]), None),
        "Rosenbrock, n = 8": (
            lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
            Interval([-5] * 8, [10] * 8),
            None,
        ),
        "Linear on a ball, n = 4": (
            lambda x: x @ jnp.arange(1.0, 5),
            Interval([-2] * 4, [2] * 4),
            lambda x: x @ x - 1,
        ),
    }


def minimum(name, f, box, constraints, equalities=None):
    options = {"constraints": constraints, "equalities": equalities, "progress": False}
    search = lambda: find_minimum(f, box, tol=1e-6, **options)
    describe = lambda result: {"value": f"{result.value:.10}", "width": float(result.value.width)}
    return timed(f"minimum: {name}", search, describe)


def run(quick):
    with jax.enable_x64(True):
        for name in ["Brent-5"] if quick else SYSTEMS:
            yield from roots(name)
        for name, problem in list(minima().items())[: 1 if quick else None]:
            yield minimum(name, *problem)

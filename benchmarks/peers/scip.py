"""SCIP on a `Program`, by `pyscipopt`. It works to tolerances, and proves nothing."""

import time

from benchmarks.harness import PeerUnavailable


def solve(program, tol, seconds):
    """The minimum, and the time of the solve alone."""
    try:
        import pyscipopt
    except ImportError:
        raise PeerUnavailable("pyscipopt is not installed") from None
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/absgap": tol, "limits/time": seconds})
    x = [model.addVar(lb=lo, ub=hi) for lo, hi in zip(program.lo, program.hi, strict=True)]
    objective, at_most_zero, zero = program.formulas(x, pyscipopt)
    value = model.addVar(lb=None)
    model.addConss([objective <= value, *(g <= 0 for g in at_most_zero), *(h == 0 for h in zero)])
    model.setObjective(value)
    start = time.perf_counter()
    model.optimize()
    taken = time.perf_counter() - start
    if model.getStatus() not in ("optimal", "gaplimit"):
        raise PeerUnavailable(f"unfinished after {seconds:g} s")
    return {"seconds": taken, "value": model.getObjVal(), "nodes": model.getNNodes()}

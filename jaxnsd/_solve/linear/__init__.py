"""Square linear systems given by their products.

- `system` says when one counts as solved, and `scaling` takes the units out of it.
- `dense` factors the whole matrix.
- `matrix_free` iterates, by `krylov`.
- `sparse` factors the non-zeros, by `superlu` through a `callback`. `detection` finds their
  pattern, and `structure` plans how to compute them.
- `choice` picks among these.
"""

from jaxnsd._solve.linear.choice import (
    MAX_DIRECT,
    LinearSolver,
    Method,
    choose,
    impatient,
    is_dense,
    system_of,
)
from jaxnsd._solve.linear.detection import detect, guess
from jaxnsd._solve.linear.scaling import Scales, of_matrix, probed
from jaxnsd._solve.linear.structure import Structure
from jaxnsd._solve.linear.system import Solved, System, precision

__all__ = [
    "MAX_DIRECT",
    "LinearSolver",
    "Method",
    "Scales",
    "Solved",
    "Structure",
    "System",
    "choose",
    "detect",
    "guess",
    "impatient",
    "is_dense",
    "of_matrix",
    "precision",
    "probed",
    "system_of",
]

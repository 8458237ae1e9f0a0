"""Which entries of a Jacobian may be non-zero, and how to get them all in a few sweeps.

If two columns have no such entry in the same row, one forward sweep seeded with both gives both,
since each output then depends on at most one of them. So a tridiagonal Jacobian takes three sweeps,
whatever its size.

- `pattern` runs the program on `sets` of variables, by `rules`, and `scans` does so for long loops.
- `budget` gives that up if the pattern is dense.
- `colouring` groups the columns or rows.
"""

from jaxnsd._sparsity.budget import OverBudget, limited_to
from jaxnsd._sparsity.colouring import colours, long_rows
from jaxnsd._sparsity.pattern import index_operands, pattern
from jaxnsd._sparsity.sets import Matrix, incidence

__all__ = [
    "Matrix",
    "OverBudget",
    "colours",
    "incidence",
    "index_operands",
    "limited_to",
    "long_rows",
    "pattern",
]

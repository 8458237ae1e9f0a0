"""What is known of each operation, stated once, in a `Record` that every transform reads.

The records are grouped by family, a file each, and `table.py` gathers them. A transform builds its
rule for an operation from the record, unless it has a faster or tighter one of its own. An
operation without a record is refused. The one exception is `clarke_grad`, which takes all that
`jax.grad` takes, and has JAX's derivative for whatever is smooth.
"""

from jaxnsd._operations.arrays import product_by_halves
from jaxnsd._operations.kinks import Vocabulary
from jaxnsd._operations.linear_algebra import eigenvalues, projectors, small_det
from jaxnsd._operations.primitives import (
    batch_elementwise,
    impulse,
    intersect,
    meet,
    nearby,
    positive,
    signed_impulse,
    step,
    total,
)
from jaxnsd._operations.record import NOT_NEGATIVE, POSITIVE, REALS, Kind, Record
from jaxnsd._operations.shapes import (
    SHORT,
    flattened,
    padded,
    shifts,
    unstacked,
    window_along,
    windows,
)
from jaxnsd._operations.storage import chain_ends, worth_storing
from jaxnsd._operations.table import (
    ELEMENTWISE,
    FORMULAS,
    KERNELS,
    OURS,
    RECORDS,
    is_total,
    lowered_to,
    names,
    record_of,
)

__all__ = [
    "ELEMENTWISE",
    "FORMULAS",
    "KERNELS",
    "NOT_NEGATIVE",
    "OURS",
    "POSITIVE",
    "REALS",
    "RECORDS",
    "SHORT",
    "Kind",
    "Record",
    "Vocabulary",
    "batch_elementwise",
    "chain_ends",
    "eigenvalues",
    "flattened",
    "impulse",
    "intersect",
    "is_total",
    "lowered_to",
    "meet",
    "names",
    "nearby",
    "padded",
    "positive",
    "product_by_halves",
    "projectors",
    "record_of",
    "shifts",
    "signed_impulse",
    "small_det",
    "step",
    "total",
    "unstacked",
    "window_along",
    "windows",
    "worth_storing",
]

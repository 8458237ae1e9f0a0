"""Programs rewritten so that their true kinks show.

JAX's formula for a function often hides what it is: softplus is smooth but written with `max` and
`abs`, and leaky ReLU is continuous but written with a comparison, which jumps. `normalise` gives
the same real function with two operations that say more: `Known`, a call of one of JAX's functions,
and `Where`, a choice by one comparison, with its branches as programs.

- `rewriter`: rebuilding a program by rules.
- `known`, `softmax`, `log_beta`: finding JAX's functions.
- `selects`, `cases`, `sorting`: the many spellings of a choice, each reduced to one.
- `choice`, `where`: making a `Where` of it.
- `continuity`, `meeting`: whether its branches meet.
- `domains`: the alternative formulas of an `intersect`.
"""

from jaxnsd._kinks.continuity import branch_ends, gap, jumps, provably_meet
from jaxnsd._kinks.domains import first_formulas, has_alternatives
from jaxnsd._kinks.known import KNOWN, Known
from jaxnsd._kinks.log_beta import on_aligned_operands
from jaxnsd._kinks.normalise import normalise
from jaxnsd._kinks.rewriter import (
    Atoms,
    Rewriter,
    Rule,
    folded,
    is_stretch,
    literal,
    traced,
    unstretched,
    without_dead_code,
)
from jaxnsd._kinks.where import Where, is_elementwise

__all__ = [
    "KNOWN",
    "Atoms",
    "Known",
    "Rewriter",
    "Rule",
    "Where",
    "branch_ends",
    "first_formulas",
    "folded",
    "gap",
    "has_alternatives",
    "is_elementwise",
    "is_stretch",
    "jumps",
    "literal",
    "normalise",
    "on_aligned_operands",
    "provably_meet",
    "traced",
    "unstretched",
    "without_dead_code",
]

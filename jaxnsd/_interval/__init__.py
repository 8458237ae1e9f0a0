"""Rigorous intervals: the type, its arithmetic, and the transform `interval`.

Each operation of a program is replaced by one on intervals, whose result holds the exact result for
all members of its operands. By induction the outputs then enclose the function on the whole box. An
operation does not know that its operands are related, so an enclosure can be wider than the range:
`x * (1 - x)` on `[0, 1]` gives `[0, 1]`, not `[0, 1/4]`.

Each interval also carries the flag `is_continuous`, which stays true only while every operation
behind it is proved defined and continuous on its operands. Whatever uses the mean value theorem
depends on that flag.

- `type` is `Interval`, with `endpoints` to build one, `methods` for its operators and `printing`
  for its text.
- `transform` is `interval`, which runs the `interpreter`. That leaves `exact` operations on plain
  arrays, and sends undecided branches and loops to `control`. `ceilings` bounds `x / norm(x)`.
- `arithmetic/` has the elementwise rules, `rules/` those for arrays, and `hooks` the user's own.
- `complex/` rewrites a complex program as a real one.
"""

from jaxnsd._interval import endpoints, exact, hooks, methods
from jaxnsd._interval.complex import methods as complex_methods
from jaxnsd._interval.complex.lowering import is_complex
from jaxnsd._interval.complex.rectangles import imag, real, rectangle
from jaxnsd._interval.endpoints import is_concrete, is_integer
from jaxnsd._interval.hooks import USER_RULES, monotone, register_interval_rule
from jaxnsd._interval.interpreter import (
    ArrayInterpreter,
    IntervalInterpreter,
    finishing,
    prepare,
    stored,
)
from jaxnsd._interval.methods import as_interval
from jaxnsd._interval.rules.convolutions import Geometry, convolve
from jaxnsd._interval.rules.movement import per_element
from jaxnsd._interval.rules.products import aligners, dot
from jaxnsd._interval.rules.sums import growth, sum_over
from jaxnsd._interval.rules.table import rule_for
from jaxnsd._interval.rules.values import broadcast, each, flagged, lift, working_dtype
from jaxnsd._interval.transform import (
    Boxed,
    evaluate,
    interval,
    is_interval,
    is_variable,
    user_rules,
)
from jaxnsd._interval.type import Interval, empty, entire, point, set_operators, unchecked

set_operators(real=methods, complex=complex_methods)

__all__ = [
    "USER_RULES",
    "ArrayInterpreter",
    "Boxed",
    "Geometry",
    "Interval",
    "IntervalInterpreter",
    "aligners",
    "as_interval",
    "broadcast",
    "convolve",
    "dot",
    "each",
    "empty",
    "endpoints",
    "entire",
    "evaluate",
    "exact",
    "finishing",
    "flagged",
    "growth",
    "hooks",
    "imag",
    "interval",
    "is_complex",
    "is_concrete",
    "is_integer",
    "is_interval",
    "is_variable",
    "lift",
    "monotone",
    "per_element",
    "point",
    "prepare",
    "real",
    "rectangle",
    "register_interval_rule",
    "rule_for",
    "stored",
    "sum_over",
    "unchecked",
    "user_rules",
    "working_dtype",
]

"""Linear relaxations: affine functions of the box, below and above a function (CROWN).

Each elementwise operation lies between two planes in its operands, on their ranges. To bound
`a @ y` from below, replace each element of `y` by its lower plane where `a` is positive, and by its
upper one elsewhere. That leaves coefficients on the operands. Repeated back to the box, it gives an
affine function, in which whatever the paths through the program have in common has cancelled. The
planes are only as good as the ranges, so those come from such passes too (Zhang and others, 2018).

- `api` has `linear_bounds`, and `cost` says when `bound` can afford it.
- `relaxer` runs the program on `values`, and builds the `graph`, which also covers rounding.
- `table` gives each operation a rule, from `elementwise`, `maps` or `loops`. Their planes are in
  `planes`, and for any other function in `curves`. `chains` finds such functions in a program,
  and `phases` speeds up convolutions.
- `backward` makes one pass, `tuning` chooses its planes, `blocks` bounds its memory, and `affine`
  keeps its coefficients.
- `parts` serves branch and bound, which chooses a side by `cuts` or a kink by `splits`.
  `fans` serves its linear programs.
"""

from jaxnsd._linear.api import Affine, LinearBounds, check_steps, linear_bounds, ranges
from jaxnsd._linear.backward import Rows
from jaxnsd._linear.cost import is_worthwhile
from jaxnsd._linear.cuts import CutPart
from jaxnsd._linear.fans import fan
from jaxnsd._linear.relaxer import dtype_of, promoting_freely
from jaxnsd._linear.splits import SplitPart

__all__ = [
    "Affine",
    "LinearBounds",
    "SplitPart",
    "CutPart",
    "Rows",
    "check_steps",
    "dtype_of",
    "fan",
    "is_worthwhile",
    "linear_bounds",
    "promoting_freely",
    "ranges",
]

"""Local solvers for equations and minima with kinks, built on abs-linearization.

- `pieces`, `fixed_point`: two ways to solve a piecewise-linear equation, offered by `abs_normal`.
- `newton`: a piecewise-smooth equation. Its `iteration` solves the piecewise-linear model at each
  step, and runs in `stages`, one of them in better `units`.
- `complementarity`: a problem with bounds, as such an equation.
- `minimum`: a local minimum. `bounds` reads the bounds of these two.
- `linear`: the linear systems underneath.
- `tolerance`, `solution`, `implicit`: when a point is a root, what is returned, and its derivative.
"""

from jaxnsd._solve.abs_normal import solve_abs_normal
from jaxnsd._solve.complementarity import solve_complementarity
from jaxnsd._solve.minimum import minimize
from jaxnsd._solve.newton import newton
from jaxnsd._solve.solution import RESULTS, Solution

__all__ = ["RESULTS", "Solution", "minimize", "newton", "solve_abs_normal", "solve_complementarity"]

"""`find_minimum`: branch and bound.

The value at any feasible point bounds the minimum from above. A box whose lower bound exceeds that
holds no minimiser, and is dropped. The others are cut, lowest first, until the two bounds are
within the tolerance.

- `search` is one round on a `state`. `bounds` is its first step, which takes its multipliers for
  the constraints from `lagrangian`.
- `refinement` adds the linear `programs` and the tests by `curvature`. Their points, and those of
  `local` searches, give upper bounds once `repair` has moved them and they are proved `feasible`.
- `separable` first searches the terms of a sum one by one.
"""

"""Rewriting f, so that JAX's derivative of it has the right limit.

The limit is taken by settling the comparisons in the derivative's program. So that program must
have a comparison for every kink of f, no comparison that is not a kink, and a finite formula
wherever the limit is finite. `explicit` sees to that, and leaves every plain value as it was. It
uses:

| Module | For | Example |
| --- | --- | --- |
| `degrees`, `norms`, `norm_hessians` | A norm at zero | `sqrt(sum(x**2))` |
| `quotients` | A guarded 0 / 0 that has a limit | `where(x == 0, 1, sin(x) / x)` |
| `guards` | Any other guarded singularity | `v / where(r == 0, 1, r)` |
| `doubts` | Where none of these may find the limit | `eigh`, `x * x > 0` |
| `diagonals` | An element less itself | `x[:, None] - x` |
| `log_beta` | A smooth function with hundreds of comparisons | `betaln` |
| `platforms` | Another platform's branch, without a derivative | A GPU kernel |
"""

"""Clarke subgradients: the limit of the gradient along a generic direction.

1. `explicit` rewrites f so that every kink is an ordinary comparison.
2. JAX differentiates it, custom rules and all, and `untaken` guards the result against NaNs.
3. `limit` evaluates that program, with each comparison that ties settled by the direction.
"""

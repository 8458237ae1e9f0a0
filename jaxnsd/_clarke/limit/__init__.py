"""Evaluating a program at `x + t d`, as t falls to zero.

This is forward-mode differentiation in which the tangents serve only to settle ties. Each value is
`u + t u' + o(t)`, so for small t > 0

    u(t) > v(t)    if    u > v,  or  u == v and u' > v'.

If the tangents tie too, the next direction is asked, and after the last one the plain outcome
stands. Along a generic direction that happens only where `u - v` has the gradient zero. Applied to
the program of a gradient, this gives the limit of the gradient.

| Module | Its job |
| --- | --- |
| `direction` | Draws d |
| `inlining` | Prepares the program |
| `roles` | Finds the choices, and the values whose tangents they need |
| `interpreter` | Runs the program |
| `choices`, `rankings`, `rays` | Settle a tie: of two values, of many, of a norm with zero |
| `tangents`, `rules` | Carry tangents through a smooth operation, and through a custom rule |
| `staged`, `crossing` | Skip all the tangents when there is no tie |
"""

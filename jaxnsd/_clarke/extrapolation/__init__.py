"""The limit at a singular point, by extrapolation.

Tangents find the limit where it is the gradient of one piece at x. At a 0 / 0, a repeated
eigenvalue or a test that ties to second order, it is not. There the gradient g(t) at `x + t d` is
still a power series in t, or in its root, if it has a limit. So it is evaluated at a few small
steps, in float64, and extrapolated to t = 0. That needs no rule for any operation.

Three things could make the samples converge to a wrong number, and each is ruled out:

- A kink between x and the steps. So every choice is locked at its outcome for the smallest t.
- A smooth feature that is narrower than the steps. So the *reach* of a step, how far it moves any
  operand in units of the distance over which its operation bends, is measured and kept small.
- Rounding that swallows the step, as in `1 - cos(t)`. So errors of one ulp are put in on purpose,
  with alternating signs, and such samples do not converge. Steps so short that it hides the sign of
  a difference are not used.

| Module | Its job |
| --- | --- |
| `ladder` | Chooses the steps, and decides when to stop |
| `richardson`, `packing` | Extrapolate, and test for convergence |
| `lanes` | Evaluates a program at the point and three steps at once |
| `locks`, `origin` | The outcomes of choices, and the values at the point itself |
| `wide` | Runs float32 code in float64 |
"""

"""Abs-linearization and the abs-normal form.

`rewrite` expresses a function's kinks through one `switch`. `jax.linearize` then computes all that
is independent of the increment, and leaves a `tape`: linear operations and switches. The model
and the form's operators are sweeps over that tape.
"""

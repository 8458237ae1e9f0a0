"""Solvers for piecewise-linear and piecewise-smooth equations."""

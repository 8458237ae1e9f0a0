"""Subgradients, intervals, slopes and abs-linearization for non-smooth JAX code."""

"""Solvers, built on the transforms."""

"""Derivatives as ordinary JAX programs whose interval extensions enclose them, kinks included.

On a neighbourhood of the box, a Lipschitz function has a derivative almost everywhere, and Clarke's
subdifferential is the convex hull of its limits. So it is enough to write a program that is right
almost everywhere, and to evaluate it on that neighbourhood. A jump adds an `impulse`.
"""

"""Verified searches of a box: all roots, and the global minimum.

The host keeps the boxes in NumPy arrays, and sends them through compiled steps in batches. A box is
a flat real vector, whatever the user's pytree. An array of boxes has the shape `(2, n, count)`,
lower and then upper endpoints. Every array has the axis of boxes last, where it vectorises best.
"""

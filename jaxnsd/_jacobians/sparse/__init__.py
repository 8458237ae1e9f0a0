"""Sparse derivatives: one sweep for each colour of the pattern that `_sparsity` finds.

`compression` builds the program that sweeps them. `blocks` encloses that program, and gives the
user a `type.SparseInterval` for each block.
"""

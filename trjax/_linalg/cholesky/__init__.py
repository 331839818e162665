"""Sparse Cholesky factorisation: NumPy analyses the pattern once, and JAX does the arithmetic.

`ordering` numbers the variables, `supernodes` finds the factor's dense column blocks, `stages` cuts
those into panels of a few fixed shapes, `program` writes the index tables, and `numeric` runs them.
`schur` first eliminates many like leaves, where there are such. `inverse` gives entries of
the inverse from the factor. An accelerator gets stages of its own, which take the tree a level
at a time. Their tables are written only if the program is lowered for one.
"""

"""Levels of precision. `eps**LEVEL` is a relative error that leaves this share of the digits.

A test on a squared quantity, such as a curvature or a sum of squares, doubles the exponent.

| Level | float64 | float32 |
| --- | --- | --- |
| `ROUNDING` | 5e-14 | 1e-6 |
| `TIGHT` | 2e-12 | 6e-6 |
| `FINE` | 4e-10 | 7e-5 |
| `HALF` | 1e-8 | 3e-4 |
| `COARSE` | 5e-7 | 2e-3 |
| `ROUGH` | 1e-4 | 2e-2 |
"""

ROUNDING = 0.85
"""What rounding leaves in a sum of a few terms."""
TIGHT = 0.75
"""What a long computation can still deliver, such as an iterative solve."""
FINE = 0.6
"""Clear of the errors of such a computation."""
HALF = 0.5
"""An error whose square is lost in rounding, as that of x is in the value at a minimiser."""
COARSE = 0.4
"""An error that one more Newton step would take below `TIGHT`."""
ROUGH = 0.25
"""Small enough to tell one case from another, and no more."""

NOISE = 20
"""The rounding units by which the value of a user's function is assumed to be wrong."""

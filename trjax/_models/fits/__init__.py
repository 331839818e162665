"""Sums of squares, and the Gauss-Newton model."""

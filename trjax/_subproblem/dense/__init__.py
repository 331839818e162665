"""Solvers for a Hessian that is held as a matrix or a factor."""

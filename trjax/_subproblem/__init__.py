"""Solvers of the trust-region subproblem, one a file."""

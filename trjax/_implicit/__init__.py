"""Derivatives of solutions, from their optimality conditions."""

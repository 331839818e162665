"""The user's objective, residual and constraints, each traced once."""

"""Bounds, linear equalities, and general constraints by multiplier methods."""

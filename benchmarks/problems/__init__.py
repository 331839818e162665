"""Whole solves, on sets of problems."""

"""Patterns, and tridiagonal, banded and scattered matrices with their factors."""

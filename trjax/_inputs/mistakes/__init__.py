"""Checks, warnings and error messages."""

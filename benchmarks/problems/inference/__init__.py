"""Errors, intervals and sparse estimates, beside the tools that scientists use."""

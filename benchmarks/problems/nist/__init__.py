"""Certified accuracy on the nonlinear regression sets of NIST."""

"""Covariances and likelihood intervals at a minimiser."""

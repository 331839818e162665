"""Quasi-Newton models."""

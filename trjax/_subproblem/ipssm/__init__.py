"""Erway and Gill's solver."""

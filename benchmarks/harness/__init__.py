"""Timing, workers, stored results and reports."""

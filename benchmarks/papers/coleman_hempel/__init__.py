"""Penalty steps on the random problems of Coleman and Hempel (1990)."""

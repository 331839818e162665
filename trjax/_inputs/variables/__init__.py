"""The user's variables and their bounds, as lists of real arrays."""

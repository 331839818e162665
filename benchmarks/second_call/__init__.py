"""The time of a small solve as a script or a notebook makes it."""

"""One command that checks and times the main jobs on a device."""

"""From Python functions and objects to traced programs and their cache."""

"""Many small fits and subproblems at once."""

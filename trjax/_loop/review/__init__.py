"""The default optimality test, for a point that the loop's own model has not proved."""

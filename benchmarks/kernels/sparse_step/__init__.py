"""One large sparse subproblem, against GALAHAD."""

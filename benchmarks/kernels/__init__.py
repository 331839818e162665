"""The cost of a subproblem, a step or a call."""

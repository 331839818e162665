"""The Newton system of one iterate: its matrices, scaling and factor, and the step from it."""

"""The memory of the matrix-free solvers on a very large subproblem."""

"""Steps from a sparse Cholesky factor."""

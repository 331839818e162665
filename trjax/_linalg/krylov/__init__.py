"""Methods that need only products with a matrix."""

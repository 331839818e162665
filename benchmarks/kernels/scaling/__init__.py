"""The time and memory of a step at two sizes, on whatever device JAX finds."""

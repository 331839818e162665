"""Linear algebra that knows nothing of objectives or methods."""

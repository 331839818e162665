"""Small problems in batches and in loops, beside the specialists."""

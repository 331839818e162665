"""What the first and the second call of a small solve cost."""

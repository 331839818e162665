"""One solve from end to end."""

"""The trust-region loop, and its rules as separate pure pieces."""

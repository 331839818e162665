"""What users write, made regular."""

"""The record that a solve leaves so that a later call can go on, and its formats."""

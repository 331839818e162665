"""The equation for a trust-region step's multiplier."""

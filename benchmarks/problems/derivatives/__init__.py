"""The cost of differentiating through a solve."""

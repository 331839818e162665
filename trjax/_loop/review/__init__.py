"""The default optimality test, which reviews the point where a solve's progress has ended."""

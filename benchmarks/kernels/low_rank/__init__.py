"""`LowRankExact`: its accuracy beside the dense solver, and how its cost grows with n."""

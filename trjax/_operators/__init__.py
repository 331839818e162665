"""The forms of Hessian, and norms and projections as changes of variable."""

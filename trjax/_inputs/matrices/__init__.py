"""The user's Hessians, norms and preconditioners, as operators."""

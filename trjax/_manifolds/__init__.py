"""Sets that variables live on, and the charts in which the solvers see them."""

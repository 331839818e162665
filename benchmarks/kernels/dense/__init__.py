"""Accuracy and speed of `trjax.solve_subproblem` on dense Hessians."""

"""What trjax chooses where the user has not: the sizes at which it switches, and the solvers."""

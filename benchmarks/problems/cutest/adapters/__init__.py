"""One module for each library, fitting its solvers to the interface in `task`."""

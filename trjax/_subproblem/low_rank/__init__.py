"""Lu and Monteiro's solver, for each kind of diagonal plus low rank."""

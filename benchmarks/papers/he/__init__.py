"""Tables 1, 1.2 and 2 of He (1996), on the CG-PC method."""

"""Table 2 of Yang et al. (2013), and what their secant equation gains over plain L-BFGS."""

"""Optimal control by collocation, against IPOPT through CasADi."""

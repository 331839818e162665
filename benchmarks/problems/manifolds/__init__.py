"""Closed-form problems on manifolds, against Pymanopt."""

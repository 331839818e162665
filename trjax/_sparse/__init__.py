"""Sparse Hessians: their patterns, their recovery from products, and their factors."""

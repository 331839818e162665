"""The five papers' tables."""

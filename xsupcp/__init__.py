"""Supervised CP factorization (SupCP) for xarray."""

"""Penalties and constraints on one mode's loadings. To add one, start in `kinds.py`."""

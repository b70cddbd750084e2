"""Inference that needs no formula for the whole model: clusters, permutations, the bootstrap."""

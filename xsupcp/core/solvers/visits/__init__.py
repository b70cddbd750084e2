"""The solver for samples that each have visits of their own along a continuous mode."""

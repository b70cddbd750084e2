"""Statistics of a fitted model: of its components, its coefficients and each sample."""

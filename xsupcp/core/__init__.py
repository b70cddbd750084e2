"""The numbers: tensor algebra, the likelihood and the solvers, on NumPy and SciPy alone."""

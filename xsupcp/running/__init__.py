"""From a call's arguments to solvers that run on its data."""

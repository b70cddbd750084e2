"""From tables and coordinates to a design matrix."""

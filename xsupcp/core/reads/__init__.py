"""What a solver can ask of the data."""

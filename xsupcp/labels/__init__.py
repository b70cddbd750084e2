"""Dimensions, modes and grids: taking labels off an array, and putting them back."""

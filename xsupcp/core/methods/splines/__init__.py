"""For sparse visits along a continuous mode."""

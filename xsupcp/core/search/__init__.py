"""Maximising on a sketch, in memory."""

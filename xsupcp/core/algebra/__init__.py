"""Formulas on arrays in memory."""

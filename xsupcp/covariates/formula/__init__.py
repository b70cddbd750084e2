"""Formulas over the covariates."""

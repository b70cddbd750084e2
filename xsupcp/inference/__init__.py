"""What the covariates do, and how sure that is."""

"""From the rows of a second table to covariates."""

"""Step-forward selection of covariates."""

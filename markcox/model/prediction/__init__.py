"""What the model says about a given profile of covariates."""

"""Ways of fitting an engine and of judging the fit, on arrays."""

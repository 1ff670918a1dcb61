"""How random effects covary, and the parameters of that."""

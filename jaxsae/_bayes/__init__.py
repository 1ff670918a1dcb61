"""Posteriors of the variance parameters: priors, quadrature and NUTS."""

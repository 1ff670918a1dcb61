"""Estimating the variance parameters: the one optimiser and its starts."""

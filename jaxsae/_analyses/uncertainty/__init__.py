"""Estimators of MSE, and intervals."""

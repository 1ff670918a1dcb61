"""Samples and censuses of units, as arrays."""

"""Keeping compiled programs between runs. Nothing here imports JAX."""

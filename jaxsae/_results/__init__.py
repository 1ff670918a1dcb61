"""Fits: their states, tables, summaries and files."""

"""Direct estimates from microdata."""

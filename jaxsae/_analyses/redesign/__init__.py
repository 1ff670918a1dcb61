"""Survey redesigns: direct estimates from microdata, discontinuities and planning."""

"""Survey redesigns: discontinuities and planning."""

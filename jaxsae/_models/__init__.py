"""The constructors of the named models."""

"""Optax transformations. They are exported from the top of the package."""

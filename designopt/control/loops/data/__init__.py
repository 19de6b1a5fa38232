"""Measurements: reading them, judging their quality, and fitting models to them."""

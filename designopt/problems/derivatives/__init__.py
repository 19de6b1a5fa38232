"""Derivatives by differences, and the check of hand-written ones."""

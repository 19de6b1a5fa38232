"""Try to refute a point. This package knows problems, and nothing of how they are solved."""

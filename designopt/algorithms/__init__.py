"""How it is minimised: algorithms, direction solvers, step rules and metrics."""

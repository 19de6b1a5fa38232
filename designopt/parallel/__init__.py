"""The `workers` argument: maps over processes, threads and clusters."""

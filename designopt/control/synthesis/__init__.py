"""The search for a controller: the problem to minimise, its starts, and the race among them."""

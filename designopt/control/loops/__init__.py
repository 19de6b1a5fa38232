"""Plants, how they are connected to the controller, and the loops that it closes."""

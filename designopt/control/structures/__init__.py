"""Controller structures: named parameters, and the map from them to a controller's matrices."""

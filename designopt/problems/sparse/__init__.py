"""What problems with many variables and sparse Jacobians need in place of dense algebra."""

"""What is minimised: the kinds of MaxFunction, index sets, constraints and derivatives."""

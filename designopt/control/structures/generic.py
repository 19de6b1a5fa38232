"""What holds for a structure whatever its parameters."""

import numpy as np

from designopt._arrays import Array
from designopt.control.structures.variables import Variables

_SHIFT = 0.05  # of each scale: off the special values of a start, such as a zero gain


def generic_point(variables: Variables) -> Array:
    """Return a point at which every zero entry and integrator is the structure's own."""
    shift = _SHIFT * np.random.default_rng(0).uniform(0.5, 1, variables.scale.size)
    return variables.inside(variables.initial + shift * variables.scale)

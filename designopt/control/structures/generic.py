"""What holds for a structure whatever its parameters."""

import numpy as np

from designopt.control.linsys.matrices import Matrices
from designopt.control.structures.variables import Variables

_SHIFT = 0.05  # of each scale: off the special values of a start, such as a zero gain


def generic_controller(variables: Variables) -> Matrices:
    """Return a controller whose zero entries and integrators are those of the structure itself."""
    shift = _SHIFT * np.random.default_rng(0).uniform(0.5, 1, variables.scale.size)
    return variables.matrices(variables.inside(variables.initial + shift * variables.scale))

"""Bounds that keep integral action alive where there are no poles for a barrier to act on.

A loop turns unstable as an integral gain passes zero, and no goal shows that coming. A run that
wants less of it would shorten every step there, in all the other parameters too.
"""

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.time_scales import integrators
from designopt.control.loops.plant_model import Capability
from designopt.control.synthesis.closed_loops import ClosedLoops

_FLOOR = 1e-3  # of a gain's present size; its term then has no effect at the crossover
_VANISHED = 1e-9


def floors(loops: ClosedLoops, x: Array) -> Array:
    """Return the value that each variable should not pass on its way to zero; 0 where none."""
    variables, found = loops.variables, np.zeros_like(x)
    plant, a = variables.plant, variables.matrices(x).a
    if all(model.offers(Capability.POLES) for model in loops.models) or plant.nmeas != plant.ncon:
        return found
    if not integrators(np.linalg.eigvals(a), plant.dt).any():
        return found

    def log_gain(point: Array) -> float:
        """The determinant that vanishes when a zero cancels the integrator."""
        system = variables.matrices(point)
        pencil = system._replace(a=system.a - bool(plant.dt) * np.eye(len(a))).packed()
        return np.linalg.slogdet(pencil)[1] if np.isfinite(pencil).all() else np.nan

    level = log_gain(x) + np.log(_VANISHED)
    for index in np.flatnonzero((variables.lower <= 0) & (variables.upper >= 0)):
        if log_gain(np.where(np.arange(x.size) == index, 0.0, x)) < level:
            found[index] = _FLOOR * x[index]
    return found


def bounds_with(loops: ClosedLoops, least: Array) -> list[tuple[float, float]] | None:
    """Return the variables' bounds, tightened by their `floors`."""
    variables = loops.variables
    if not least.any():
        return variables.bounds
    lower, upper = (
        np.where(least > 0, least, variables.lower),
        np.where(least < 0, least, variables.upper),
    )
    return list(zip(lower, upper, strict=True))

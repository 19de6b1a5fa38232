"""Bounds that keep integral action alive where there are no poles for a barrier to act on.

A loop turns unstable as an integral gain passes zero, and no goal shows that coming. A run that
wants less of it would shorten every step there, in all the other parameters too.
"""

import contextlib
from itertools import compress

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.time_scales import integrators
from designopt.control.loops.plant_model import Capability
from designopt.control.structures.slots import Slots
from designopt.control.synthesis.closed_loops import ClosedLoops

_FLOOR = 1e-3  # of a gain's present size; its term then has no effect at the crossover
# A variable is an integral gain if, cut to the first share of itself, it cuts the determinant below
# the second. At zero itself a transfer function would lose its integrator.
_PROBE, _VANISHED = 1e-12, 1e-9


def floors(loops: ClosedLoops, x: Array) -> Array:
    """Return the value that each variable should not pass on its way to zero; 0 where none."""
    variables, found = loops.variables, np.zeros_like(x)
    plant, slots = variables.plant, variables.structure
    if all(model.offers(Capability.POLES) for model in loops.models):
        return found
    if plant.nmeas != plant.ncon and not isinstance(slots, Slots):
        return found

    def controllers(point: Array) -> list[Matrices]:
        if isinstance(slots, Slots):
            return slots.systems(plant, variables.named(point))
        return [variables.matrices(point)]

    acting = [integrators(np.linalg.eigvals(each.a), plant.dt).any() for each in controllers(x)]
    if not any(acting):
        return found

    def log_gain(point: Array) -> float:
        return sum(_log_gain(each, plant.dt) for each in compress(controllers(point), acting))

    level = log_gain(x) + np.log(_VANISHED)
    for index in np.flatnonzero((variables.lower <= 0) & (variables.upper >= 0)):
        with contextlib.suppress(ZeroDivisionError, OverflowError):
            if log_gain(np.where(np.arange(x.size) == index, _PROBE * x, x)) < level:
                found[index] = _FLOOR * x[index]
    return found


def _log_gain(system: Matrices, dt: float) -> float:
    """Return the logarithm of the determinant that vanishes when a zero cancels an integrator."""
    pencil = system._replace(a=system.a - bool(dt) * np.eye(len(system.a))).packed()
    if not np.isfinite(pencil).all():
        return np.nan
    if len(pencil) == pencil.shape[1]:
        return np.linalg.slogdet(pencil)[1]
    wide = min(pencil, pencil.T, key=len)
    return np.linalg.slogdet(wide @ wide.T)[1] / 2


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

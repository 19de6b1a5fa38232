"""A state-space controller with one more state, which changes its response a little."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg

from designopt.control.linsys.matrices import Matrices, diagonal
from designopt.control.linsys.response import points
from designopt.control.structures.structure import Sizing

Values: TypeAlias = dict[str, Any]

# The new state's part in the response at its own frequency. With none, its pole and its direction
# would have no gradient.
_PART = 0.1
_MOST_CONDITION = 1e6  # of the eigenvectors, beyond which the states are left as they are


def with_further_state(
    values: Values, omega: float, rng: np.random.Generator, *, plant: Sizing
) -> tuple[Values, Values]:
    """Return A, B, C and D with a pole at `omega` in random directions, and their scales."""
    a, b, c, d = system = _modal(Matrices(*(values[name] for name in "ABCD")))
    point = points(np.array([omega]), plant.dt)
    pole = np.exp(-omega * plant.dt) if plant.dt else -omega
    # The signals have the units that the plant suggests, and the gain is the controller's own.
    units = np.abs(plant.gain)
    inputs, outputs = units[0] / np.sqrt(units[0, 0]), units[:, 0] / np.sqrt(units[0, 0])
    gain = np.linalg.norm(system.at(point)[0] / np.outer(outputs, inputs), 2)
    size = np.sqrt(abs(point[0] - pole) * (gain if gain > 0 else 1.0))
    sizes = np.linalg.norm(b / inputs, axis=1), np.linalg.norm(c.T / outputs, axis=1)
    # Each mode is driven as strongly as it is read.
    used = (sizes[0] > 0) & (sizes[1] > 0)
    ratios = np.sqrt(np.divide(*sizes, out=np.ones(len(a)), where=used))
    strengths = np.append(np.where(used, sizes[0] / ratios, size), size)
    a = diagonal([a * ratios / ratios[:, None], np.array([[pole]])])
    b = np.vstack([b / ratios[:, None], size * inputs * rng.standard_normal(plant.nmeas)])
    c = np.column_stack([c * ratios, _PART * size * outputs * rng.standard_normal(plant.ncon)])
    speeds = np.linalg.norm(a - bool(plant.dt) * np.eye(len(a)), axis=1)
    roots = np.sqrt(np.where(speeds > 0, speeds, plant.omega * (plant.dt or 1.0)))
    scales = {
        "A": 0.5 * np.outer(roots, roots),
        "B": np.outer(strengths, inputs),
        "C": np.outer(outputs, strengths),
        "D": (gain if gain > 0 else 1.0) * np.outer(outputs, inputs),
    }
    return {"A": a, "B": b, "C": c, "D": d}, scales


def _modal(system: Matrices) -> Matrices:
    """Separate the modes, so that a step which moves a fast pole leaves an integrator alone."""
    if not len(system.a):
        return system
    poles, vectors = np.linalg.eig(system.a)
    if not np.linalg.cond(vectors) < _MOST_CONDITION:
        return system
    a, basis = scipy.linalg.cdf2rdf(poles, vectors)
    return Matrices(a, np.linalg.solve(basis, system.b), system.c @ basis, system.d)

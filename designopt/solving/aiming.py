"""Adjust a direction so that its step ends just inside the constraints."""

import attrs
import numpy as np

from designopt.algorithms.base import Algorithm
from designopt.algorithms.model import Direction, Model


def with_margin(
    algorithm: Algorithm, state: object, model: Model, direction: Direction, scale: float
) -> Direction:
    """Return a direction that aims slightly inside the constraints, so that steps stay feasible.

    The margin shrinks faster than the decrease does, which keeps convergence superlinear.
    """
    nonlinear = slice(model.count, model._linear)
    binding = (direction.rows >= model.count) & (direction.rows < model._linear)
    decrease, length = -direction.theta, float(np.abs(direction.step / model.sizes).max())
    margin = min(0.1 * length, length**1.5)
    if (price := direction.multipliers[binding].sum()) > 0:
        margin = min(
            margin, 0.2 * decrease / price * min(1.0, decrease / (scale + decrease)) ** 0.25
        )
    for _ in range(5):
        values = model.values.copy()
        values[nonlinear] += margin
        warm = direction.rows, direction.multipliers
        inside = algorithm.direction(model._with(values, warm), state)
        if inside is not None and inside.theta <= direction.theta / 2:
            model._margin = margin
            return inside
        margin /= 10
    return direction


def without_overshoot(direction: Direction, violation: float) -> Direction:
    """Shorten a step towards feasibility that would run far past it, and so far from the start."""
    wanted = 2 * max(violation, 1e-12)
    if not wanted < -direction.slope:
        return direction
    share = wanted / -direction.slope
    return attrs.evolve(
        direction,
        step=share * direction.step,
        scaled_step=share * direction.scaled_step,
        slope=-wanted,
        theta=share * direction.theta,
    )

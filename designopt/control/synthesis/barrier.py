"""A logarithmic barrier on the closed-loop poles."""

from functools import cached_property, reduce
from math import log

import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.linsys.response import continuous_poles
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability


class Barrier:
    """log(1 + sum of (r - 1)^2 / r) over the poles that decay r > 1 times slower than `slow`.

    A mode that the goals barely see can drift to the boundary. There it blocks every step without
    showing in any gradient, unless the objective carries a little of this. Loops must be stable.
    """

    def __init__(self, loops: list[Loop], slow: float) -> None:
        self.slow, self.total = slow, 1.0
        self._near: list[tuple[Loop, Rows, Array]] = []
        for loop in loops:
            if loop.model.offers(Capability.POLES):
                decay = -continuous_poles(loop.poles, loop.dt).real
                if (which := np.flatnonzero(decay < slow)).size:
                    ratios = slow / decay[which]
                    self.total += float(((ratios - 1) ** 2 / ratios).sum())
                    self._near.append((loop, which, ratios))
        self.value = log(self.total)

    @cached_property
    def _derivatives(self) -> list[tuple[Array, Array]]:
        """For each loop, the barrier's slope in each pole's real part, and their gradients."""
        return [
            ((ratios**2 - 1) / (self.slow * self.total), loop.chained(loop.pole_derivatives(which)))
            for loop, which, ratios in self._near
        ]

    @cached_property
    def gradient(self) -> Array:
        """The gradient in x."""
        return reduce(np.add, (slopes @ gradients for slopes, gradients in self._derivatives))

    @cached_property
    def hessian(self) -> Array:
        """The Hessian in x, for a controller that is affine in x."""
        total = -self.gradient[:, None] * self.gradient
        for (loop, which, ratios), (slopes, gradients) in zip(
            self._near, self._derivatives, strict=True
        ):
            total += (gradients.T * (2 * ratios**3 / (self.slow**2 * self.total))) @ gradients
            total += loop.pole_hessian(which, slopes)
        return total

"""The bound on mu as a curve over frequency, and as pieces for the solver."""

from functools import cached_property
from typing import Any

import numpy as np

from designopt import Context
from designopt._arrays import Array, Rows
from designopt.control.goals.meter import LoopPieces
from designopt.control.goals.singular import SingularPieces
from designopt.control.linsys.curvature import Expansion
from designopt.control.linsys.mu import Blocks, Bound, closed_form, derivative, upper_bound
from designopt.control.linsys.mu_curvature import bound_hessians
from designopt.control.linsys.mu_lower import aligned, perturbed_gains
from designopt.control.linsys.peaks import Band, Curve
from designopt.control.linsys.response import INFINITE
from designopt.control.loops.loop import Loop

# During the search, kinks where singular values meet are rounded off from above, by about 0.02%.
SEARCH_EXPONENT = 4000.0
# Cuts model those kinks, so the curvature is that of a far rounder norm.
_CURVATURE_EXPONENT = 40.0
_TOLERANCE = 1e-9  # of the scalings at the pieces, whose gradients have the square root of it


class BoundCurve:
    """The bound as a function of frequency, shape (N, 1, 1).

    The scalings start from those at the frequencies next door, or at first from those which the
    last such curve left in `memory`.
    """

    def __init__(
        self, structured: Curve, blocks: Blocks, tolerance: float, exponent: float, memory: Any
    ) -> None:
        self.structured, self.blocks, self.memory = structured, blocks, memory
        self.tolerance, self.exponent = tolerance, exponent
        self.places, self.offsets = np.zeros(0), np.zeros((0, len(blocks.rows)))

    def __call__(self, omega: Array) -> Array:
        m = self.structured(omega)
        if (values := closed_form(m, self.blocks)) is None:
            bound = _bound_near(m, omega, self.blocks, self.tolerance, self.exponent, self.memory)
            values, finite = bound.values, bound.values < np.inf
            places = np.concatenate([self.places, _place(omega[finite])])
            self.places, order = np.unique(places, return_index=True)
            self.offsets = np.concatenate([self.offsets, bound.offsets[finite]])[order]
            if self.places.size:
                self.memory["scalings"] = self.places, self.offsets
        return values[:, None, None]


def _place(omega: Array) -> Array:
    return np.log(omega + 1 / INFINITE)


def _bound_near(
    m: Array, omega: Array, blocks: Blocks, tolerance: float, exponent: float, memory: Any
) -> Bound:
    if "scalings" not in memory:
        return upper_bound(m, blocks, tolerance, exponent)
    places, known = memory["scalings"]
    offsets = np.stack([np.interp(_place(omega), places, each) for each in known.T], axis=1)
    return upper_bound(m, blocks, tolerance, exponent, offsets)


class MuPieces(SingularPieces):
    """The bound at each of some frequencies, with its scalings kept optimal.

    For a worst-case gain there are cuts too, where other singular values of the scaled matrix come
    close. Each is the gain of one perturbed loop. A cut at fixed scalings would not lie under the
    bound, and would stall the search as D-K iteration stalls.
    """

    fixed = False

    def __init__(
        self, meter: Any, loop: Loop, context: Context, omega: Array, peaks: int, ends: Band
    ) -> None:
        self.meter, self.omega, self.peaks, self.ends = meter, omega, peaks, ends
        self.sites, self.frames, self.context = np.arange(len(omega)), {}, context
        self._padding = meter.padding
        self.blocks, self.m = meter.blocks, meter.structured(loop)(omega)
        tops = closed_form(self.m, self.blocks)
        self.gains = self._bound.values if tops is None else tops
        if tops is None and self.blocks.skewed and 0 < self.gains.max() < np.inf:
            scaled = self._scaled(self.m)
            remembered = context.memory.get("frames", ())
            self.vectors = self._singular_vectors(self.gains[:, None, None] * scaled, remembered)
            cuts = slice(len(omega), None)
            self._cuts = aligned(scaled[self.sites[cuts]], self.vectors[cuts], self.blocks)
            self.gains = np.r_[self.gains, self._cut_gains(self.m)[0]]
        LoopPieces.__init__(self, loop, self._oriented(self.gains), context)

    @cached_property
    def _bound(self) -> Bound:
        return self._bound_of(self.m)

    def _oriented(self, gains: Array) -> Array:
        return super()._oriented(self._padding * gains)

    def _bound_of(self, m: Array) -> Bound:
        memory = self.context.memory
        return _bound_near(m, self.omega, self.blocks, _TOLERANCE, SEARCH_EXPONENT, memory)

    def _scaled(self, m: Array) -> Array:
        return self._bound.left[:, :, None] * m * self._bound.right[:, None]

    def _cut_gains(self, m: Array) -> tuple[Array, Array]:
        """Return the cuts for some matrices, and their derivatives in those."""
        if not self.frames:
            return np.zeros(0), m[:0]
        sites = self.sites[len(self.omega) :]
        gains, duals = perturbed_gains(self._scaled(m)[sites], *self._cuts)
        levels, factors = self._bound.values[sites], self._scaled(np.ones(m.shape))[sites]
        return levels * gains, levels[:, None, None] * factors * duals

    def values_on(self, loop: Loop) -> Array:
        m = self.meter.structured(loop)(self.omega)  # type: ignore[attr-defined]
        tops = closed_form(m, self.blocks)
        tops = self._bound_of(m).values if tops is None else tops
        return self._oriented(np.r_[tops, self._cut_gains(m)[0]])

    def differentiate(self) -> Array:
        duals = derivative(self.m, self.blocks, self._bound, SEARCH_EXPONENT)
        duals = self._padding * np.concatenate([duals, self._cut_gains(self.m)[1]])
        if self.meter.reciprocal:
            duals = duals / ((self._padding * self.gains[:, None, None]) ** 2 + 1e-300)
        left, right = (each[self.sites] for each in self.meter.factors(self.loop, self.omega))
        return self.without_round_off(self.loop.chained(left.mT @ duals @ right.mT))

    def _peak_hessians(self, terms: Expansion, rows: Rows, moving: Array) -> Array:
        bound = Bound(*(each[self.sites[rows]] for each in self._bound))
        jacobian = self.loop.controller_jacobian
        return bound_hessians(terms, self.blocks, bound, _CURVATURE_EXPONENT, jacobian, moving)

"""The peak over frequency of the bound on mu, or on a worst-case gain.

The scalings are optimised at each frequency, inside the meter, so they need no order and no fit.
The bound then is a curve like any other gain, and the search sees nothing but the controller.
"""

from typing import Any

import numpy as np

from designopt import Context, Pieces
from designopt._arrays import Array
from designopt.control.goals.gain_meter import GainMeter
from designopt.control.goals.meter import Measurement
from designopt.control.goals.mu_pieces import SEARCH_EXPONENT, BoundCurve, MuPieces
from designopt.control.goals.singular import SingularPieces
from designopt.control.goals.weights import Weighting
from designopt.control.linsys.mu import SHARPEST, Blocks
from designopt.control.linsys.mu_lower import lower_bound
from designopt.control.linsys.mu_sweep import sweep
from designopt.control.linsys.peaks import Band, Curve, highest
from designopt.control.linsys.response import INFINITE, gains
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, PlantModel

_ON_GRID, _THOROUGH = 1e-5, 1e-8  # tolerances of the scalings
CONFIRMED = 1e-4
# The shares that are added to the peak in turn until it is shown to be a bound at all frequencies,
# each with the most level-set tests that it is worth. The first fails where singular values meet.
_SHARES = {1e-7: 200, CONFIRMED: 3000, 1e-3: 3000, 1e-2: 3000, 1e-1: 3000}
_ROUGHLY = {5e-2: 3000}  # for the end of a run
_MOST_PEAKS = 20  # that the grid has missed, each higher than the last


class MuMeter(GainMeter):
    """Finds the peaks of the bound for a weighted channel whose signals form `blocks`."""

    def __init__(
        self,
        model: PlantModel,
        channel: Channel,
        weighting: Weighting,
        band: Band | None,
        blocks: Blocks,
    ) -> None:
        super().__init__(model, channel, weighting, band)
        self.blocks, self.trusted = blocks, False
        self.padding = 1.0  # of the pieces, which leaves room under a limit for the verdict's share
        if sum(blocks.rows) + sum(blocks.columns) > 4:  # there is no closed form
            self.accuracy, self.padding = 1 / SEARCH_EXPONENT, 1 + CONFIRMED

    def structured(self, loop: Loop, raw: Curve | None = None) -> Curve:
        """Return the weighted channel M, whose bound is the `curve`."""
        return super().curve(loop, raw)

    def _raw(self, loop: Loop) -> Curve:
        if not self.blocks.skewed or self.model.network or self.model.offers(Capability.POLES):
            return super()._raw(loop)
        # Apart, the goal's own inputs keep the formulas that are accurate for a small sensitivity.
        own = self.channel.columns.size - self.weighting.inputs[-1].size
        parts = np.split(self.channel.columns, [own])
        curves = [loop.curve(self.channel._replace(columns=each)) for each in parts]
        return lambda omega: np.concatenate([each(omega) for each in curves], axis=2)

    def curve(self, loop: Loop, raw: Curve | None = None) -> Curve:
        return BoundCurve(self.structured(loop, raw), self.blocks, _THOROUGH, SHARPEST, {})

    def searched_curve(self, loop: Loop, context: Context) -> Curve:
        structured = self.structured(loop)
        return BoundCurve(structured, self.blocks, _ON_GRID, SEARCH_EXPONENT, context.memory)

    def matrices(self, loop: Loop, omega: Array) -> Array:
        return self.searched_curve(loop, Context.unbounded(loop.x.size))(omega)

    def nominal(self, loop: Loop, omega: Array) -> Array:
        """Return the gain of the last block alone, which is the goal's without perturbations."""
        rows, columns = self.blocks.rows[-1], self.blocks.columns[-1]
        return gains(self.structured(loop)(omega)[:, -rows:, -columns:])

    def pieces_at(
        self, loop: Loop, context: Context, omega: Array, peaks: int, ends: Band = (0.0, 0.0)
    ) -> SingularPieces:
        return MuPieces(self, loop, context, omega, peaks, ends)

    def grid(self, loop: Loop, thorough: bool, hints: Any = (), reached: float = 0.0) -> Array:
        missed = loop.memo.get((self, "missed"), ()) if thorough else ()
        return super().grid(loop, thorough, [*hints, *missed])

    def _require_proper(self, loop: Loop, grid: Array, values: Array) -> None:
        if np.isfinite(values).all():
            super()._require_proper(loop, grid, values)

    def _system(self, loop: Loop) -> None:
        return None  # the bound is not the gain of any one system

    def refined(self, pieces: SingularPieces) -> Pieces:
        self._confirmed(pieces.loop, _ROUGHLY)
        return super().refined(pieces)

    def measurement(self, loop: Loop) -> Measurement:
        excess = self._confirmed(loop, _SHARES)
        value, omega = self.verified(loop)
        if not abs(value) < np.inf:
            return Measurement(value, None if np.isnan(omega) else omega)
        peak = min(self._highest(loop)[1], INFINITE)
        attained = lower_bound(self.structured(loop)(np.array([peak]))[0], self.blocks)[0]
        if self.reciprocal:
            return Measurement(value / excess, omega, min(-1 / (attained + 1e-300), value))
        return Measurement(value * excess, omega, min(attained, value))

    def _confirmed(self, loop: Loop, shares: dict[float, int]) -> float:
        """Add to the grid any peak that it misses. Return the factor that makes its top a bound."""
        if loop.resolution is None:
            return 1.0
        for share, tests in shares.items():
            for _ in range(_MOST_PEAKS):
                if not 0 < (value := self._highest(loop)[0]) < np.inf:
                    return 1.0
                above, covered = self._swept(loop, value * (1 + share), tests)
                if covered:
                    return 1 + share
                if not above.size:
                    break
                loop.memo[self, "missed"] = [*loop.memo.get((self, "missed"), ()), *above]
                loop.memo.pop((self, True))
                loop.memo.pop((self, False), None)
        return np.inf

    def _swept(self, loop: Loop, level: float, tests: int) -> tuple[Array, bool]:
        """Return frequencies where the bound is above a level, and whether there are none.

        Near instability a worst-case gain has sharp peaks of its own. With the level divided out
        the test is one on plain mu, which is as smooth as the nominal responses.
        """
        columns, structured = self.blocks.columns, self.structured(loop)
        kept = sum(columns[:-1]) * self.blocks.skewed
        factors = np.where(np.arange(sum(columns)) < kept, 1.0, 1 / level)
        blocks, grid = self.blocks._replace(skewed=False), self.grid(loop, True)

        def curve(omega: Array) -> Array:
            return structured(omega) * factors

        if (system := super()._system(loop)) is not None:
            system = system._replace(b=system.b * factors, d=system.d * factors)
            return sweep(curve, system, loop.dt, blocks, grid, tests)
        if not self.blocks.skewed:
            return np.zeros(0), True
        bound = BoundCurve(curve, blocks, _THOROUGH, SHARPEST, {})
        top, omega = highest(bound, grid, None, loop.dt, loop.resolution)
        return np.array([omega] if top >= 1 else []), top < 1

"""The crossover frequency, and the band of high gain that it is meant to end."""

from typing import Any

import numpy as np

from designopt._arrays import Array
from designopt.control.goals.loop_scan import LoopScan
from designopt.control.goals.margin_meter import LARGEST_FACTOR, TOUCHING, MarginMeter, Sites
from designopt.control.linsys.crossovers import Boundary, log_gain
from designopt.control.linsys.response import INFINITE
from designopt.control.loops.loop import Loop

_SLACK = 1e-6  # in log gain, as for any limit


class CrossoverMeter(MarginMeter):
    """Measures the frequency where |L| falls through 1.

    Where the gain starts below 1, the search sees no crossover until the gain is above 1 for some
    `decades` below it. Until then the gain down there is the slope that it follows.
    """

    decades = 1.0

    def typical(self) -> float:
        return self.model.sizing().omega

    def measure(self, logarithm: Array, omega: Array) -> Array:
        return omega

    def slopes(self, logarithm: Array, omega: Array) -> tuple[Any, Any]:
        return 0.0, 1.0

    def counts(self, sites: Sites) -> Array:
        return (sites.direction <= 0) & (sites.omega < INFINITE)

    def at_the_ends(self, scan: LoopScan, index: int, inner: Sites) -> list[Sites]:
        logarithms = log_gain(scan.values[:, index])
        gains, crossings = logarithms.real, inner.where(inner.rate == 0)
        ends = super().at_the_ends(scan, index, inner)
        if gains[0] > TOUCHING or (crossings.omega.size and not self.decades):
            return ends
        # The way to a crossover is to raise the gain, but not a negative steady gain: that would
        # reach -1, which is the edge of stability.
        steady = gains[0] >= gains.max() - np.log(LARGEST_FACTOR)
        negative = steady and abs(logarithms[0].imag) < np.pi / 2
        if crossings.omega.size:
            first = crossings.where([crossings.omega.argmin()])
            foot = self._below(scan, first, self.decades)
            if negative and foot.logarithm.real[0] < -_SLACK:
                return [*ends, self.without_margin(self._below(scan, first, np.inf), 1, sign=-1)]
            return [*ends, self.without_margin(foot, rate=1)]
        position = 0 if negative or gains.max() >= 0 else int(gains.argmax())
        peak = self.on_grid(scan, index, [position])
        found = [self.without_margin(peak, rate=1, sign=-1 if negative else 1)]
        if self.decades and 0 < position < len(gains) - 1:
            # Led by its peak alone, a resonance would stop where it touches 1.
            turns = inner.where(inner.logarithm.real >= gains.max() - TOUCHING)
            peak = turns.where([0]) if turns.omega.size else peak
            found.append(self.without_margin(self._below(scan, peak, self.decades), rate=1))
        return found

    def _below(self, scan: LoopScan, site: Sites, decades: float) -> Sites:
        """Return the site with the gain some decades lower, or at the lowest that is known."""
        share, least = np.full(1, 10.0**-decades), scan.grid[0] / site.omega * (1 + 1e-12)
        if share[0] < 2 * least[0]:  # a site can move down by half
            share, site = least, site._replace(spacing=np.zeros(1))
        logarithm = log_gain(scan.at(share * site.omega)[:, site.index[0]])
        return site._replace(share=share, logarithm=logarithm)

    def _bands(self, loop: Loop) -> list[tuple[float, float, float]]:
        """For each loop that starts below 1: that gain, and where it rises and falls through 1."""
        scan, sites, found = LoopScan.of(loop, self.channel, True), self.thorough(loop), []
        crossings = sites.where((sites.rate == 0) & (sites.omega > scan.grid[0]))
        for index in np.unique(crossings.index).tolist():
            if (start := log_gain(scan.values[:1, index]).real[0]) < -_SLACK:
                falls = crossings.omega[crossings.index == index].min()
                omega, _, direction = scan.encounters(index, Boundary.CIRCLE)
                found.append((np.exp(start), omega[direction > 0].min(initial=falls), falls))
        return found

    def shortfall(self, loop: Loop) -> str:
        for _, rises, falls in self._bands(loop):
            if np.log10(falls / rises) < self.decades - _SLACK:
                return (
                    f"The loop gain is above 1 only from {rises:.4g} to {falls:.4g} rad/s, and "
                    f"Crossover asks for decades={self.decades:g} of that. Add integral action "
                    "or, if the loop is only to damp a resonance, use Crossover(decades=0)."
                )
        return ""

    def cautions(self, loop: Loop) -> list[str]:
        return [
            f"The loop gain is below 1 up to {rises:.4g} rad/s, and "
            f"{start if start * LARGEST_FACTOR > 1 else 0:.2g} at the lowest frequency, so the "
            "loop does not hold against slow disturbances: if it should, add integral action, or "
            'limit PeakGain("S") on a low band.'
            for start, rises, _ in self._bands(loop)
        ]

"""The search for the peaks of a weighted channel."""

from typing import Any

import numpy as np
from numpy.linalg import eigvals

from designopt import Context, Pieces
from designopt._arrays import Array
from designopt.control.goals.singular import SingularMeter, SingularPieces
from designopt.control.goals.weights import Weighting
from designopt.control.linsys.crossovers import divided
from designopt.control.linsys.curvature import STEP, Expansion
from designopt.control.linsys.matrices import Matrices, series
from designopt.control.linsys.peaks import Band, Curve, find_peaks, gains_on_grid, highest, within
from designopt.control.linsys.response import (
    INFINITE,
    gains,
    per_decade,
    points,
    pole_distances,
    search_grid,
)
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, PlantModel

_NEIGHBOURS = np.arange(-3, 4)  # of a peak in data, which may move to them in one step
_FINE, _ROUGH = 1e-10, 1e-5  # the accuracy of a peak's height, near an optimum and far from it
_SHOULDER = 0.9  # grid points above this share of the highest are pieces too
# An improper weight magnifies the round-off that is left of a channel at high frequency, so the
# search ends this far past the fastest pole, or sooner where that noise would outweigh the rest.
_FARTHEST, _ROUND_OFF = 1e4, 1e-14
_LEVELLED = 2e3  # times a weight's corner; at half of that it is within 1e-6 of its limit
_GROWING = 5.0  # the rise over a decade and a half that shows an improper product
_VISIBLE = 1e-3  # of the peak; growth that stays below this may be round-off


class GainMeter(SingularMeter):
    """Finds the peaks of a weighted channel."""

    unit = "rad/s"
    offset: Array | None = None

    def __init__(
        self, model: PlantModel, channel: Channel, weighting: Weighting, band: Band | None
    ) -> None:
        self.model, self.channel, self.weighting = model, channel, weighting
        self.band = band or (0.0, INFINITE)
        self.trusted = model.frequencies is None and not model.offers(Capability.STATE_SPACE)
        if weighting.of_another_time and model.plant.system.dt is True:
            raise ValueError(
                f"a continuous {weighting.of_another_time[0]} needs the plant's sampling period, "
                "got dt=True"
            )
        low, high = model.band
        data = model.frequencies
        if self.band[0] > high or (data is not None and not self._inside(data).size):
            raise ValueError(
                f"band must include some of the plant's frequencies, {low:g} to {high:g}, "
                f"got {band}"
            )

    def _inside(self, omega: Array) -> Array:
        return omega[(omega >= self.band[0]) & (omega <= self.band[1])]

    def frequencies(self) -> Array:
        """Return the ends of the band, and where a weight passes through one."""
        found = [each for each in self.band if 0 < each < INFINITE]
        low, high = self.model.span
        omega = np.geomspace(low / 100, min(high * 100, self.model.band[1]), 60)
        for weight in self.weighting.outputs:
            if weight.poles.size or weight.singular or weight.excess:
                found += omega[np.flatnonzero(np.diff(gains(weight.at(omega)) > 1))].tolist()
        return np.array(found)

    def curve(self, loop: Loop, raw: Curve | None = None) -> Curve:
        """Return the weighted response, by default from the loop's own factorisation."""
        if raw is None:
            if self not in loop.memo:
                loop.memo[self] = self._raw(loop)
            raw = loop.memo[self]
        return lambda omega: self._weighted(omega, raw(omega))

    def _raw(self, loop: Loop) -> Curve:
        return loop.curve(self.channel)

    def searched_curve(self, loop: Loop, context: Context) -> Curve:
        """Return the `curve` as the search follows it."""
        return self.curve(loop)

    def _weighted(self, omega: Array, response: Array) -> Array:
        if self.offset is not None:
            return response + self.offset
        return self.weighting.right(omega, self.weighting.left(omega, response))

    def _weighted_factors(self, omega: Array, left: Array, right: Array) -> tuple[Array, Array]:
        return self.weighting.left(omega, left), self.weighting.right(omega, right)

    def matrices(self, loop: Loop, omega: Array) -> Array:
        return self.curve(loop)(omega)

    def factors(self, loop: Loop, omega: Array) -> tuple[Array, Array]:
        return self._weighted_factors(omega, *loop.sensitivities(self.channel, omega))

    def stencil(self, loop: Loop, omega: Array) -> Array | None:
        """Return the frequencies of an `Expansion`, if the loop has second derivatives."""
        if (widths := loop.widths(omega)) is None:
            return None
        widths = np.minimum(widths, pole_distances(omega, self.weighting.poles, loop.dt))
        step = STEP * np.minimum(widths, 10 * omega)
        return np.concatenate([omega, omega - step, omega + step])

    def expansion(self, loop: Loop, omega: Array) -> Expansion | None:
        if (three := self.stencil(loop, omega)) is None:
            return None
        t, left, right, middle = loop.with_ports(self.channel, three)
        parts = self._weighted(three, t), *self._weighted_factors(three, left, right)
        t, left, right = (each.reshape(3, len(omega), *each.shape[1:]) for each in parts)
        return Expansion(t, left, middle[: len(omega)], right)

    def grid(self, loop: Loop, thorough: bool, hints: Any = (), reached: float = 0.0) -> Array:
        """Return the sorted frequencies to search, from one end of the band to the other."""
        omega = loop.frequencies(True) if thorough else self._quick(loop)[0]
        weighting = self.weighting
        if loop.resolution is None:
            return self._inside(omega)
        (low, high), features = loop.band, [np.zeros(0)]
        if weighting.poles.size:
            features.append(search_grid(weighting.poles, loop.dt, per_decade(thorough)))
            # With delays the search ends at a finite frequency, which must be past the weights too.
            if (level := min(_LEVELLED * weighting.corner, self.model.band[1])) > high:
                high = level
                features.append(high / np.array([2.0, 20.0]))
        if weighting.singular:
            # The ends themselves may be 0 times infinity, so they are only approached.
            known = np.concatenate([omega, *features])
            first, last = np.log10([known.min(), known.max()]).round()
            low = max(low, 10.0 ** (first - 3))
            if weighting.opaque:
                high = min(max(high, self.model.band[1]), 10.0 ** (last + 3))
                density = 300 if thorough else 12
                spread = 10.0 ** (np.arange((first - 3) * density, (last + 3) * density) / density)
                omega = np.concatenate([omega, spread])
                features.append(spread[:: density // per_decade(thorough)])
        if weighting.excess:
            high = self._far_end(loop)
            features.append(high / np.geomspace(1, 100 * _FARTHEST, 25))
        # A band's own ends are always searched, even where the loop's grid stops short of them.
        if self.band[1] < INFINITE:
            high = min(self.band[1], self.model.band[1])
        low = self.band[0] or min(low, high)
        if loop.resolution < np.inf:  # the ripple of a delay is not resolved all the way
            if self.band[1] == INFINITE:
                high = max(high, min(2 * low, self.model.band[1]))
            own = np.concatenate([*features, [each for each in self.band if each < INFINITE]])
            features.append(loop.far_peaks(self.curve(loop), thorough, own[own <= high], reached))
        omega = np.concatenate([omega, *features])
        if not weighting.rational and not weighting.opaque and thorough:
            # Without the level-set test, a dense grid stands guard.
            omega = divided(np.unique(omega), 8 if loop.resolution == np.inf else 1)
        return within(np.concatenate([omega, hints]), (low, max(low, high)))

    def _quick(self, loop: Loop) -> tuple[Array, float | None]:
        if "gain frequencies" not in loop.memo:
            loop.memo["gain frequencies"] = loop.gain_frequencies()
        return loop.memo["gain frequencies"]

    def _far_end(self, loop: Loop) -> float:
        """Return the frequency that stands for infinity under an improper weight."""
        poles = loop.poles if self.model.offers(Capability.POLES) else eigvals(loop.matrices.a)
        fastest = max(np.abs(poles).max(initial=self.model.span[1]), self.weighting.corner)
        return fastest * min(_FARTHEST, _ROUND_OFF ** (-1 / (self.weighting.excess + 1)))

    def _require_proper(self, loop: Loop, grid: Array, values: Array) -> None:
        if not self.weighting.excess or self.band[1] < INFINITE or loop.resolution is None:
            return
        outer = values[grid > grid[-1] / 3].max()
        inner = values[(grid > grid[-1] / 100) & (grid < grid[-1] / 30)].max(initial=0.0)
        if outer > _GROWING * inner and outer > _VISIBLE * values.max():
            raise ValueError(
                f"{self.weighting.product} must be proper, but it grows without limit at high "
                f"frequency; make the {self.weighting.outputs[0].what} level off there, or the "
                "controller roll off"
            )

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        grid = self.grid(loop, False, context.memory.get("hints", ()))
        curve = self.searched_curve(loop, context)
        grid, values = gains_on_grid(curve, grid, loop.resolution is not None)
        if self.weighting.excess:
            self._require_proper(loop, grid, gains(curve(grid)))
        tolerance = _FINE if context.accurate else _ROUGH
        omega = find_peaks(
            curve, grid, values, tolerance, 20 + loop.x.size, self._quick(loop)[1], quick=True
        )
        if not omega.size:
            return self.pieces_at(loop, context, grid[[np.isfinite(values).argmin()]], 1)
        peaks = len(omega)
        if loop.resolution is None:
            near = np.clip(grid.searchsorted(omega)[:, None] + _NEIGHBOURS, 0, len(grid) - 1)
            omega, peaks = grid[np.unique(near)], 0
        else:
            # A flat response can rise anywhere, so some of its high grid points are pieces too.
            high = np.flatnonzero(values > _SHOULDER * values.max())
            shoulders = grid[high[:: 1 + len(high) // max(8, loop.x.size // 2)]]
            omega = np.concatenate([omega, shoulders[(shoulders[:, None] != omega).all(axis=1)]])
        return self.pieces_at(loop, context, omega, peaks, (grid[0], grid[-1]))

    def _system(self, loop: Loop) -> Matrices | None:
        system = loop.realisation(self.channel) if self.weighting.rational else None
        if system is None:
            return None
        if self.offset is not None:
            return system._replace(d=system.d + self.offset)
        before, after = self.weighting.matrices()
        return series(series(before, system), after)

    def _highest(
        self, loop: Loop, raw: Curve | None = None, reached: float = 0.0
    ) -> tuple[float, float]:
        key = (self, raw is None, reached) if reached else (self, raw is None)
        if key not in loop.memo:
            curve, grid = self.curve(loop, raw), self.grid(loop, True, (), reached)
            loop.memo[self, "grid"] = grid
            if self.weighting.excess:
                self._require_proper(loop, grid, gains(curve(grid)))
            system, first = self._system(loop), None if raw else self._searched_first(loop, grid)
            loop.memo[key] = highest(curve, grid, system, loop.dt, loop.resolution, first)
        return loop.memo[key]

    def _searched_first(self, loop: Loop, grid: Array) -> tuple[float, float] | None:
        """Return the highest gain on a grid and its frequency, if there is a faster way to them."""
        return None

    def refined(self, pieces: SingularPieces) -> Pieces:
        value, omega = self._highest(pieces.loop, None, pieces.gains.max() * self.trusted)
        if not pieces.gains.max() * (1 + 1e-8) < value < np.inf:
            return pieces
        loop, context = pieces.loop, pieces.context
        context.memory["hints"] = [*context.memory.get("hints", [])[-20:], omega]
        more = np.append(omega, pieces.omega)
        return self.pieces_at(loop, context, more, pieces.peaks + 1, pieces.ends)

    def verified(self, loop: Loop) -> tuple[float, Any]:
        value, omega = self._highest(loop)
        if (system := loop.realisation(self.channel)) is not None and value < np.inf:
            # Only plain solves keep their accuracy on a stiff loop, so they have the last word.
            def exact(omega: Array) -> Array:
                return system.at(points(omega, loop.dt))

            if abs(gains(self.curve(loop, exact)(np.array([omega])))[0] - value) > 1e-8 * value:
                value, omega = self._highest(loop, exact)
        if loop.resolution is not None:
            value, omega = self._at_the_ends(loop, value, omega)
        return -1 / value if self.reciprocal else value, np.inf if omega == INFINITE else omega

    def _at_the_ends(self, loop: Loop, value: float, omega: float) -> tuple[float, float]:
        """Where the search only approaches zero or infinite frequency, read the limit there."""
        reached = not self.weighting.singular and not self.weighting.excess
        if reached and self.model.offers(Capability.STATE_SPACE):
            return value, omega
        grid = loop.memo[self, "grid"]  # of the search that found the value
        ends = [(grid[0], 10.0, 0.0)] if self.band[0] == 0 else []
        if self.band[1] == INFINITE and grid[-1] < INFINITE and not loop.dt:
            ends.append((grid[-1], 0.1, INFINITE))
        for end, inwards, limit in ends:
            outer, inner = gains(self.curve(loop)(np.array([end, end * inwards])))
            if self.weighting.singular and outer > max(2 * inner, _VISIBLE * value):
                # The two may only be the top and the bottom of a delay's ripple.
                further = grid[np.abs(np.log10(grid / (end * inwards**1.5))) < 0.5]
                if outer > 2 * gains(self.curve(loop)(further)).max(initial=0.0):
                    return np.inf, limit
            if end / 20 < omega < end * 20 or abs(outer - value) < 1e-9 * value:
                omega = limit
        return value, omega

    def coverage(self, loop: Loop) -> str:
        if (data := self.model.frequencies) is not None:
            return f"the {len(self._inside(data)):,} frequencies of the data, and between them"
        if self.model.offers(Capability.STATE_SPACE) and self.weighting.rational:
            return "all frequencies, by the level-set test"
        return "a dense adaptive grid of frequencies, with the peaks polished"

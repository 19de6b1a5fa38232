"""The search of a broken loop for its crossovers, one loop at a time."""

from collections.abc import Sequence

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.crossovers import (
    Boundary,
    Encounters,
    distinct,
    divided,
    encounters,
    graded,
    log_gain,
    separators,
)
from designopt.control.linsys.peaks import find_peaks, whole_band
from designopt.control.linsys.response import INFINITE, points
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import TURNING

# Past the poles S nears its limit as a square, so a crossing yet further out is one at the end.
_BEYOND = 10.0 ** np.arange(0.5, 4.1, 0.5)
REACH = 1.0  # in log gain or radians: a turning point further off cannot cross in one step
_MOST_THOROUGH = 400  # of the turning points and phase crossovers that are nearest to -1
_PERIODS = np.arange(-12, 12.1, 0.4)  # in resolutions: some turns of a delay around a frequency
_AROUND = np.linspace(-2, 2, 8)  # in spacings, around a crossover that a search once missed


class LoopScan:
    """The diagonal of a sensitivity on a grid that resolves it.

    With the other loops closed, loop i has the gain 1 / S_ii - 1.

    Attributes
    ----------
    grid : ndarray
        Sorted, from one end of the loop's frequencies to the other.
    values : ndarray, shape (len(grid), loops)
    last_known : int or None
        The position of the last frequency of data, if the grid ends there and the loop does not.
    real_at_top : bool
        Whether the grid ends at infinite frequency or at Nyquist's.
    """

    def __init__(
        self,
        loop: Loop,
        channel: Channel,
        thorough: bool,
        hints: Sequence[tuple[float, float]] = (),
        plain_solves: bool = False,
    ) -> None:
        self.loop, self.channel, self.thorough = loop, channel, thorough
        self.system = loop.realisation(channel) if thorough else None
        self._response, self._plain_solves = loop.curve(channel), plain_solves
        self._widest = loop.resolution or np.inf
        self._found: dict[tuple[int, Boundary], Encounters] = {}
        self.grid = self._grid(hints)
        self.values = self.at(self.grid)
        top, known = whole_band(loop.dt)[1] * (1 - 1e-9), loop.model.band[1]
        self.real_at_top = bool(self.grid[-1] > top)
        # A diagram goes on above its data, and gives them every phase there itself.
        goes_on = known > top or self.grid[-1] > known * TURNING[-1]
        self.last_known = None if goes_on else int(np.abs(self.grid - known).argmin())

    @classmethod
    def of(
        cls, loop: Loop, channel: Channel, thorough: bool, hints: Sequence[tuple[float, float]] = ()
    ) -> "LoopScan":
        """Return the scan, which all the goals at one break point share."""
        key = cls, channel.rows.tobytes(), channel.columns.tobytes(), thorough, *hints
        if key not in loop.memo:
            loop.memo[key] = cls(loop, channel, thorough, hints)
        return loop.memo[key]

    def matrices(self, omega: Array) -> Array:
        """Return the whole sensitivity, shape (len(omega), loops, loops)."""
        if self._plain_solves and self.system is not None:
            return self.system.at(points(omega, self.loop.dt))
        return self._response(omega)

    def at(self, omega: Array) -> Array:
        """Return its diagonal, shape (len(omega), loops)."""
        return self.matrices(omega).diagonal(0, 1, 2)

    def _grid(self, hints: Sequence[tuple[float, float]]) -> Array:
        loop, (low, high) = self.loop, self.loop.band
        omega = distinct(loop.frequencies(self.thorough))
        if loop.resolution is None:
            # Data that are continued below their first point can be followed further down.
            continued = omega[0] < loop.model.band[0]
            low, high = omega[0] / (10 * _BEYOND[-1] if continued else 1), omega[-1]
        omega = omega[omega <= high]
        if loop.dt and high > omega[-1]:
            omega = np.append(omega, high)
        omega = graded(omega, self._widest)
        if loop.resolution == np.inf or self.thorough:
            omega = divided(omega, 3 if loop.resolution == np.inf else 2)
        parts = [omega, omega[0] / _BEYOND, *(at + spacing * _AROUND for at, spacing in hints)]
        if high == INFINITE:
            parts.append(omega[-1] * _BEYOND)
        omega = np.concatenate(parts)
        return distinct(np.append(omega[(omega > low) & (omega < high * (1 - 1e-12))], [low, high]))

    def encounters(self, index: int, boundary: Boundary) -> Encounters:
        """Return where loop `index` crosses or approaches a boundary, between the ends."""
        if (index, boundary) not in self._found:
            # Where the response is real by symmetry, the sign of its imaginary part is noise.
            axis = boundary is Boundary.AXIS
            first = int(axis and self.grid[0] == 0)
            last = len(self.grid) - int(self.real_at_top and (axis or not self.loop.dt))
            grid, values = self.grid[first:last], self.values[first:last, index]
            if self.thorough and (extra := self._more(index, boundary)).size:
                grid = distinct(np.append(grid, extra[(extra > grid[0]) & (extra < grid[-1])]))
                values = self.at(grid)[:, index]
            self._found[index, boundary] = encounters(
                lambda omega: self.at(omega)[:, index],
                grid,
                values,
                boundary,
                reach=np.pi if self.thorough else REACH,
                most=_MOST_THOROUGH if self.thorough else 8 + self.loop.x.size,
                widest=self._widest,
            )
        return self._found[index, boundary]

    def _more(self, index: int, boundary: Boundary) -> Array:
        """Return frequencies that show the crossings which the grid may have missed."""
        if self.system is not None:
            return separators(self.system.part([index], [index]), self.loop.dt, boundary)
        wide = np.flatnonzero(np.diff(self.grid) > self._widest)
        if boundary is Boundary.CIRCLE or not wide.size:
            return np.zeros(0)

        # Where the grid skips turns of a delay, the worst crossings are beside the gain's peaks.
        def gain(omega: Array) -> Array:
            return np.exp(log_gain(self.at(omega)[:, index]).real)[:, None, None]

        grid = self.grid[wide[0] :]
        peaks = find_peaks(gain, grid, gain(grid).ravel(), 1e-12, _MOST_THOROUGH, np.inf)
        return (peaks[:, None] + self._widest * _PERIODS).ravel()

"""Loops around continuous-time models with exact delays."""

from functools import cached_property
from typing import ClassVar, TypeAlias

import attrs
import numpy as np
import scipy.fft
import scipy.linalg

from designopt._arrays import Array
from designopt.control.linsys.delays import pade, separated, with_lags
from designopt.control.linsys.matrices import Matrices, from_entries
from designopt.control.linsys.minimal import minimal
from designopt.control.linsys.nyquist import (
    phase_steps,
    pole_phase,
    remaining_phase,
    unstable_zeros,
)
from designopt.control.linsys.peaks import Band, Curve
from designopt.control.linsys.recent import Recent
from designopt.control.linsys.response import (
    INFINITE,
    Factorised,
    gains,
    pole_distances,
    search_grid,
)
from designopt.control.linsys.time_scales import (
    ON_BOUNDARY,
    count_unstable,
    integrator_scatter,
    pole_span,
    survey_grid,
)
from designopt.control.loops.frequency_domain import FrequencyDomainLoop
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.loops.rational import RationalModel
from designopt.control.loops.simulated_steps import simulated_steps
from designopt.control.loops.slow_delays import SlowDelays
from designopt.control.loops.steps import StepResponse
from designopt.problems.search.parabolas import polished_peaks, summits

# Phase must be followed without ambiguity, so neighbouring frequencies may differ by well under pi.
TURN = 0.5  # radians that the longest delay turns between them
_MOST_TURN = 1.5 * TURN  # the same for the characteristic function; a wider interval is divided
_DIVISIONS = np.array([0.25, 0.5, 0.75])
_MOST_DIVISIONS = 16  # rounds, which resolve a closed-loop damping of about 1e-10
_MOST_POINTS = 50_000  # a loop with more turns than these allow is not shown to be stable
_MANY_POINTS = 5_000  # beyond these it pays to leave long delays out where they carry no gain
_FIRST_STEP = 3.1  # of the even steps; below it the logarithmic grid is the finer one

# The logarithmic grid, on which the loop gain is first looked at
_PER_DECADE = 8
_MARGIN = 10.0  # by which it reaches past the slowest and the fastest pole
_FURTHER = np.logspace(0, 12, 12 * _PER_DECADE + 1)[1:]  # more than any two loops are apart
_TOWARDS_ZERO = 10.0 ** np.arange(-7, -2, 0.5)  # of the slowest pole, to see the phase settle
_INTEGRATOR = 1e-3  # of the slowest pole: one below it is at zero, but for round-off
_CLEAR = 10.0  # times the scatter of integrators, where it changes the response by little
_LEAST_DAMPING = 1e-5  # an undamped pole is given this, so that it has a width to sample
OFF_ROUND = 1 + 3.7e-7  # keeps the grid off poles on the axis, which like round numbers

# A loop gain below one encircles nothing. This leaves room for its peaks between grid points.
_SAFE_GAIN = 0.7
# Past the last frequency that can encircle, the delay still leaves a ripple in which a channel may
# peak. It is followed for over a period, and for up to 24 while the loop gain makes it visible.
_FEWEST_BEYOND, _MOST_BEYOND = 20, 300
_VISIBLE_GAIN = 0.02
_FIRST_ORDER_GAIN = 0.3  # below it, paths that pass two delays add under a tenth to a channel
_PERIOD = 15  # steps that cover one period of the ripple
_FEW_RIPPLES = 2  # periods that are sampled during the search, where there are several delays
_MOST_FAR_PEAKS, _HUMP = 4, 1e-3
_FAR_BELOW = 0.85  # samples of a ripple of the first order miss its peaks by much less
_ENVELOPE = 1e-9  # the relative accuracy of such a peak
POLISHED = 2.5  # a peak is polished if its neighbours are at most this many steps apart


Reach: TypeAlias = tuple[float, float]
TOO_MANY_TURNS = (
    "the loop gain stays high over more turns of the delays than can be followed. If a fast loop "
    "lies inside a slow one, tune each in a diagram of its own, or replace the delays by "
    "control.pade"
)


def _end_of_contour(reach: Reach, spacing: float) -> float:
    """Return how far to follow the phase, in steps of this size."""
    safe, visible = reach
    return float(np.clip(visible, safe + spacing * _FEWEST_BEYOND, safe + spacing * _MOST_BEYOND))


def longest_term(delay: Array, path: tuple[slice, slice]) -> float:
    """Return the most that a term of det(I + G K), or of a closed-loop entry, is delayed."""
    around = min(delay[path].max(axis=0).sum(), delay[path].max(axis=1).sum())
    return float(around + np.ptp(delay) or delay.max())


class DelayedModel(PlantModel):
    """A rational part whose entries are each multiplied by exp(-s delay)."""

    lacks: ClassVar = dict.fromkeys(
        (Capability.POLES, Capability.STATE_SPACE),
        "a continuous-time delay has infinitely many states; sample the plant, where delays are "
        "exact, or use control.pade",
    )
    ripples = 1  # periods of the fastest ripple in one of the slowest
    last_grid: tuple[tuple[bytes, float], Array] | None = None  # with the poles that it is for

    def __init__(self, plant: Plant, matrices: Matrices) -> None:
        super().__init__(plant)
        self.matrices = matrices
        self.open_loop = Factorised(matrices, 0.0)
        self.rational_at = self.open_loop.part()  # at complex points, without the delays
        self._recent: Recent[Array] = Recent(self.delay.size)
        self.poles = self._poles()
        self.unstable_count = count_unstable(self.poles, 0.0, self.open_loop.size)
        self.longest = longest_term(self.delay, self.path)
        span = pole_span(self.poles, 0.0, (1 / float(self.delay.max()),), self.open_loop.size)
        assert span is not None
        self.own_span = span

    @cached_property
    def slow_delays(self) -> SlowDelays:
        """The delays that the Nyquist criterion meets, by their lengths."""
        return SlowDelays([self.delay[self.path]], self.longest)

    @cached_property
    def scatter(self) -> float:
        """How far round-off can have moved the integrators."""
        return integrator_scatter(self.open_loop)

    def _poles(self) -> Array:
        """Unequal delays along a shared unstable mode make it count more than once."""
        a, b, c, _ = self.open_loop.system
        if self.open_loop.stable or separated(self.delay) is not None:
            return self.open_loop.poles
        if not self.interconnection.plant_in_loop:
            raise ValueError(
                "a generalised plant that is not stable needs delays that belong to its inputs "
                "and outputs, delay[i, j] = output[i] + input[j]"
            )
        edge = -ON_BOUNDARY * np.abs(self.open_loop.poles).max()
        a, basis, stable = scipy.linalg.schur(a, sort=lambda real, _: real < edge)
        loose, held = a[stable:, stable:], a[:stable, :stable]
        b, c = (basis.T @ b)[stable:], c @ basis
        if stable:  # decouple the stable modes from the others
            mixing = scipy.linalg.solve_sylvester(held, -loose, -a[:stable, stable:])
            c = c[:, stable:] + c[:, :stable] @ mixing
        table = [
            [
                Matrices(
                    loose, scipy.linalg.expm(-loose * each) @ b[:, [j]], c[[i]], np.zeros((1, 1))
                )
                for j, each in enumerate(row)
            ]
            for i, row in enumerate(self.delay)
        ]
        shared = minimal(from_entries(table)).a
        kept = shared if len(shared) > len(loose) else loose
        return np.concatenate([np.linalg.eigvals(held), np.linalg.eigvals(kept)])

    def at(self, omega: Array) -> Array:
        return self._recent.at(omega, self._at)

    def _at(self, omega: Array) -> Array:
        return self.rational_at(1j * omega) * np.exp(-1j * omega[:, None, None] * self.delay)

    def survey(self) -> tuple[Array, tuple[float, float]]:
        return survey_grid(self.own_span, 0.0), self.own_span

    def rational_approximation(self) -> PlantModel | None:
        return self._approximation

    @cached_property
    def _approximation(self) -> PlantModel | None:
        undelayed = attrs.evolve(self.plant, delay=0.0)
        return RationalModel(undelayed, with_lags(self.matrices, self.delay, pade))


class DelayedLoop(FrequencyDomainLoop):
    """A loop with delays. Its grid follows the characteristic function into each resonance."""

    model: DelayedModel
    _grid: Array  # set only if the phase could be followed
    _has_fast_part = False  # whether a loop still acts where the longest delay is not resolved

    def _decide(self) -> bool:
        poles = np.concatenate([self.model.poles, self.rest.poles])
        self._spacing = TURN / self.model.longest
        self.resolution = POLISHED * self._spacing
        key, known = (poles.tobytes(), integrator_scatter(self.rest)), self.model.last_grid
        if known is None or known[0] != key:  # most controllers keep their poles
            known = self.model.last_grid = key, self._logarithmic_grid(poles, key[1])
        self._coarse = known[1]
        reach = self._reach(poles)
        if reach is None and self.model.slow_delays.splits:
            # A loop with a short delay can cross over far above every pole and the long delay.
            self._coarse = np.append(self._coarse, self._coarse[-1] * _FURTHER)
            if (reach := self._reach(poles)) is not None:
                self._coarse = self._coarse[self._coarse <= _MARGIN * max(reach)]
        if reach is None:
            return False
        followed = None
        if reach[0] > _MANY_POINTS * self._spacing and self.model.slow_delays.splits:
            followed = self._followed_by_parts(reach, poles)
            self._has_fast_part = followed is not None
        if (followed := followed or self._followed_evenly(reach, poles)) is None:
            return False
        omega, phases = followed
        self._grid, top = omega[omega <= self._resolved], omega[-1:]
        last = remaining_phase(self.around(top).difference[0]) + pole_phase(top, poles, 0.0)[0]
        return unstable_zeros(phases, last, len(poles), 0.0) == 0

    def _logarithmic_grid(self, poles: Array, scatter: float) -> Array:
        """Return frequencies that show every feature of the loop gain's size."""
        low, high = pole_span(self.rest.poles, 0.0, self.model.own_span) or (1.0, 1.0)
        moving = poles[np.abs(poles) > _INTEGRATOR * low]
        damped = 1j * moving.imag - np.maximum(np.abs(moving.real), _LEAST_DAMPING * np.abs(moving))
        grid = search_grid(np.append(damped, [-low / _MARGIN, -high * _MARGIN]), 0.0, _PER_DECADE)
        # Among scattered integrators the response is round-off. Starting above them is safe, since
        # each closed-loop pole that is left below counts as half an unstable one.
        grid = np.concatenate([grid, low * _TOWARDS_ZERO])
        return OFF_ROUND * np.unique(np.maximum(grid, _CLEAR * max(self.model.scatter, scatter)))

    def _reach(self, poles: Array) -> Reach | None:
        """Return how far the loop gain can encircle, and is visible; None if it never falls."""
        coarse = self._coarse
        gain = self.around(np.append(coarse, INFINITE)).loop_gain()
        gain, at_infinity = gain[:-1], gain[-1]
        if not at_infinity < 1:
            return None
        # An undamped pole that the loop hardly sees may be left on the axis.
        undamped = np.abs(poles[np.abs(poles.real) < ON_BOUNDARY * np.abs(poles)])
        small = gain < max(_SAFE_GAIN, (1 + at_infinity) / 2)
        large = np.flatnonzero(~small | (coarse < undamped.max(initial=0.0)))
        safe = large[-1] + 1 if large.size else 0
        if safe == len(coarse):
            return None
        high = coarse[1:][np.maximum(gain[1:], gain[:-1]) > _FIRST_ORDER_GAIN]
        self._first_order = high.max(initial=coarse[safe])
        return coarse[safe], coarse[gain > _VISIBLE_GAIN].max(initial=0.0)

    def _even_grid(self, end: float, spacing: float) -> Array:
        even = spacing * np.arange(_FIRST_STEP, end / spacing)
        return np.union1d(self._coarse[self._coarse <= end], even)

    def _followed_evenly(self, reach: Reach, poles: Array) -> tuple[Array, Array] | None:
        """Follow every turn of the longest delay."""
        if reach[0] > _MOST_POINTS * self._spacing:
            if self.model.slow_delays.splits:  # a fast loop may well be stable
                self.doubt = TOO_MANY_TURNS
            return None
        self._resolved = _end_of_contour(reach, self._spacing)
        return self._followed(self._even_grid(self._resolved, self._spacing), poles)

    def _followed_by_parts(self, reach: Reach, poles: Array) -> tuple[Array, Array] | None:
        """Follow each delay only as far as the gain through it counts.

        That gain peaks where the fast loops resonate, which only their phase shows. So the grid is
        extended until it holds no more such frequencies.
        """
        delays = self.model.slow_delays
        lengths = np.array([delays.longest, *(left for _, left in delays.splits)])
        # An undelayed loop is given as many steps as one that turns once on its way.
        spacings, ends = TURN / np.where(lengths > 0, lengths, 1 / reach[0]), 0 * lengths
        # Past the last turn of the longer delays, the shortest is followed as a single one is.
        ends[-1] = _end_of_contour(reach, spacings[-1])
        omega, followed = self._coarse[self._coarse <= ends[-1]], None
        for _ in range(_MOST_DIVISIONS):
            felt = delays.felt(self.around(omega))[:-1]
            needed = np.array([omega[1:][felt >= each].max(initial=0.0) for each in lengths])
            if followed is not None and (needed <= ends).all():
                self._resolved = ends[0]
                self._coarse = np.union1d(self._coarse, omega[omega > ends[0]])
                return followed
            wanted = needed + _FEWEST_BEYOND * spacings
            ends = np.maximum(ends, np.minimum(wanted, ends[-1]))
            ends[0] = max(ends[0], min(_MOST_BEYOND * spacings[0], ends[-1]))
            if (ends / spacings).sum() > _MOST_POINTS:
                break
            grid = np.unique(np.concatenate([*map(self._even_grid, ends, spacings)]))
            if (followed := self._followed(grid, poles)) is None:
                break
            omega = followed[0]
        return None

    def _followed(self, omega: Array, poles: Array) -> tuple[Array, Array] | None:
        """Return a grid that resolves the characteristic function's phase, and that phase."""
        phases = self._phases(omega, poles)
        for _ in range(_MOST_DIVISIONS):
            wide = np.flatnonzero(~(np.abs(phase_steps(phases)) < _MOST_TURN))
            if not wide.size:
                return omega, phases
            if len(omega) > 2 * _MOST_POINTS:
                break
            extra = (omega[wide, None] + np.diff(omega)[wide, None] * _DIVISIONS).ravel()
            places = np.repeat(wide + 1, len(_DIVISIONS))
            omega = np.insert(omega, places, extra)
            phases = np.insert(phases, places, self._phases(extra, poles))
        return None

    def _phases(self, omega: Array, poles: Array) -> Array:
        return np.angle(self.around(omega).determinant()) + pole_phase(omega, poles, self.dt)

    @property
    def band(self) -> Band:
        return self._grid[0], 100 * self._coarse[-1]

    def frequencies(self, thorough: bool = False) -> Array:
        # Far out the ripple is much faster than its envelope, so whole periods of it are sampled.
        far = self._coarse[self._coarse > self._resolved]
        far = np.append(far if thorough else far[::3], 50 * self._coarse[-1])
        parts = [self._grid, self._periods(far, thorough).ravel()]
        if thorough:
            count = min(self._coarse[-1] / self._spacing, _MOST_POINTS / 4)
            parts += [
                self._spacing * np.arange(0.6, count),
                np.sqrt(self._grid[1:] * self._grid[:-1]),
            ]
        return np.concatenate(parts)

    def gain_frequencies(self) -> tuple[Array, float | None]:
        """Under a small loop gain the ripple is that of single delays, and not of their sums."""
        omega, stride = self.frequencies(), int(self.model.longest / self.model.longest_delay)
        if stride < 2 or self._has_fast_part:
            return omega, self.resolution
        steps = omega / self._spacing - _FIRST_STEP
        even = (np.abs(steps - np.rint(steps)) < 1e-6) & (omega > self._first_order)
        return omega[~even | (np.rint(steps) % stride == 0)], stride * POLISHED * self._spacing

    def widths(self, omega: Array) -> Array | None:
        if self.model.network is not None:
            return None
        # A robust loop has sharp resonances only beside those of the plant or the controller.
        poles = np.concatenate([self.model.poles, self.rest.poles])
        return np.minimum(pole_distances(omega, poles, self.dt), 1 / self.model.longest_delay)

    def _periods(self, omega: Array, thorough: bool) -> Array:
        """Return a row of frequencies for each, which covers the ripple there."""
        return omega[:, None] + self._spacing * np.arange(_PERIOD * self._ripples(thorough))

    def _ripples(self, thorough: bool) -> int:
        return self.model.ripples if thorough else min(self.model.ripples, _FEW_RIPPLES)

    def far_peaks(
        self, curve: Curve, thorough: bool, features: Array, reached: float = 0.0
    ) -> Array:
        """Cover the ripple at the far `features`, and at the peaks of its envelope."""
        features = np.unique(features[features > self._resolved])
        # The last may be the end of a band, so it is covered from below too.
        width = self._spacing * _PERIOD * self._ripples(thorough)
        sides = np.concatenate([features, features[-1:] - width])
        peaks = self._envelope_peaks(curve, thorough, features, reached)
        return self._periods(np.concatenate([sides, peaks]), thorough).ravel()

    def _envelope_peaks(
        self, curve: Curve, thorough: bool, features: Array, reached: float
    ) -> Array:
        """Polish the peaks of the ripple's envelope, as of a fast loop inside a delayed one."""
        far = self._coarse[max(self._coarse.searchsorted(self._resolved) - 2, 0) :]
        far = np.union1d(far, features)
        # The loop around a plain plant has fallen off by then, so only a last look is needed.
        nested = self.model.network or self._has_fast_part
        if len(far) < 3 or not (thorough or nested):
            return np.zeros(0)

        def height(omega: Array) -> Array:
            return gains(curve(omega))

        def envelope(omega: Array) -> Array:
            rows = self._periods(omega, thorough)
            values = height(rows.ravel()).reshape(rows.shape)
            if not thorough or not np.isfinite(values).all():
                return values.max(axis=1)
            tops = rows.shape[1] * np.arange(len(rows)) + 1 + values[:, 1:-1].argmax(axis=1)
            tolerance = _ENVELOPE * values.max()
            return height(polished_peaks(height, rows.ravel(), values.ravel(), tops, tolerance))

        if reached and not nested and self._first_order < self._resolved:
            sampled = height(self._periods(far, thorough).ravel())
            if sampled.max() < _FAR_BELOW * reached:
                return np.zeros(0)
        heights = envelope(far)
        peaks = summits(heights)
        peaks = peaks[(peaks > 0) & (peaks < len(far) - 1)]
        # Sampling the ripple leaves small humps on a flat envelope.
        peaks = peaks[heights[peaks] > (1 + _HUMP) * np.minimum(heights[0], heights[-1])]
        peaks = peaks[np.argsort(heights[peaks])[-_MOST_FAR_PEAKS:]]
        if not peaks.size or not np.isfinite(heights).all():
            return np.zeros(0)
        return polished_peaks(envelope, far, heights, peaks, _ENVELOPE * heights.max())

    def steps(self, channel: Channel, horizon: float) -> StepResponse:
        return simulated_steps(self, self.model.rational_at, channel, horizon)

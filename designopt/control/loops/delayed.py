"""Loops around continuous-time models with exact delays."""

from typing import ClassVar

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
from designopt.control.linsys.peaks import Band
from designopt.control.linsys.response import INFINITE, Factorised, search_grid
from designopt.control.linsys.time_scales import count_unstable, pole_span, survey_grid
from designopt.control.loops.frequency_domain import FrequencyDomainLoop
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.loops.rational import RationalModel
from designopt.control.loops.simulated_steps import simulated_steps
from designopt.control.loops.steps import StepResponse

_TURN = 0.5  # radians of phase between neighbouring frequencies, at most
_MOST_POINTS = 50_000


class DelayedModel(PlantModel):
    """A rational part whose entries are each multiplied by exp(-s delay)."""

    lacks: ClassVar = dict.fromkeys(
        (Capability.POLES, Capability.STATE_SPACE),
        "a continuous-time delay has infinitely many states; sample the plant, where delays are "
        "exact, or use control.pade",
    )

    def __init__(self, plant: Plant, matrices: Matrices) -> None:
        super().__init__(plant)
        self.matrices = matrices
        self.open_loop = Factorised(matrices, 0.0)
        self.rational_at = self.open_loop.part()  # at complex points, without the delays
        self.poles = self._poles()
        self.unstable_count = count_unstable(self.poles, 0.0)
        path = self.delay[self.path]
        # The most that a term of det(I + G K), or of a closed-loop entry, is delayed
        self.longest = float(min(path.max(axis=0).sum(), path.max(axis=1).sum()))
        self.longest += float(np.ptp(self.delay))
        self.longest = self.longest or float(self.delay.max())
        span = pole_span(self.poles, 0.0, (1 / float(self.delay.max()),))
        assert span is not None
        self.own_span = span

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
        edge = -1e-7 * np.abs(self.open_loop.poles).max()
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
        return self.rational_at(1j * omega) * np.exp(-1j * omega[:, None, None] * self.delay)

    def survey(self) -> tuple[Array, tuple[float, float]]:
        return survey_grid(self.own_span, 0.0), self.own_span

    def rational_approximation(self) -> PlantModel:
        undelayed = attrs.evolve(self.plant, delay=0.0)
        return RationalModel(undelayed, with_lags(self.matrices, self.delay, pade))


class DelayedLoop(FrequencyDomainLoop):
    """A loop with delays. Its grid follows the characteristic function into each resonance."""

    model: DelayedModel

    def _decide(self) -> bool:
        poles = np.concatenate([self.model.poles, self.factorised.poles])
        low, high = pole_span(self.factorised.poles, 0.0, self.model.own_span) or (1.0, 1.0)
        self._spacing = _TURN / self.model.longest
        self.resolution = 2.5 * self._spacing
        at_infinity = self.snapshot(np.array([INFINITE])).loop_gain()[0]
        if not at_infinity < 1:
            return False

        moving = poles[np.abs(poles) > 1e-3 * low]
        blurred = 1j * moving.imag - np.maximum(np.abs(moving.real), 1e-5 * np.abs(moving))
        coarse = search_grid(np.concatenate([blurred, [-low / 10, -high * 10]]), 0.0, 8)
        # The factor keeps the grid off poles on the axis, which like round numbers.
        coarse = np.unique(np.concatenate([coarse, low * 10.0 ** np.arange(-7, -2, 0.5)]))
        coarse *= 1 + 3.7e-7
        gain = self.snapshot(coarse).loop_gain()
        hot = np.flatnonzero(~(gain < max(0.7, (1 + at_infinity) / 2)))
        if hot.size and hot[-1] + 1 == len(coarse):
            return False
        cut = coarse[hot[-1] + 1 if hot.size else 0]
        if cut > _MOST_POINTS * self._spacing:
            return False
        warm = coarse[gain > 0.02].max(initial=0.0)
        self._resolved = max(cut + 20 * self._spacing, min(warm, cut + 300 * self._spacing))
        self._coarse = coarse

        linear = self._spacing * np.arange(3.1, self._resolved / self._spacing)
        omega = np.unique(np.concatenate([coarse[coarse <= self._resolved], linear]))
        phases = self._phases(omega, poles)
        for _ in range(16):
            wide = np.flatnonzero(~(np.abs(phase_steps(phases)) < 1.5 * _TURN))
            if not wide.size or len(omega) > 2 * _MOST_POINTS:
                break
            extra = (omega[wide, None] + np.diff(omega)[wide, None] * [0.25, 0.5, 0.75]).ravel()
            omega = np.insert(omega, np.repeat(wide + 1, 3), extra)
            phases = np.insert(phases, np.repeat(wide + 1, 3), self._phases(extra, poles))
        self._grid = omega
        if wide.size:
            return False
        end = omega[-1:]
        last = remaining_phase(self.snapshot(end).difference[0]) + pole_phase(end, poles, 0.0)[0]
        return unstable_zeros(phases, last, len(poles), 0.0) == 0

    def _phases(self, omega: Array, poles: Array) -> Array:
        return np.angle(self.snapshot(omega).determinant()) + pole_phase(omega, poles, 0.0)

    @property
    def band(self) -> Band:
        return self._grid[0], 100 * self._coarse[-1]

    def frequencies(self, thorough: bool = False) -> Array:
        # Far out the ripple is much faster than its envelope, so whole periods of it are sampled.
        far = self._coarse[self._coarse > self._resolved]
        far = np.append(far if thorough else far[::3], 50 * self._coarse[-1])
        parts = [self._grid, (far[:, None] + self._spacing * np.arange(15)).ravel()]
        if thorough:
            count = min(self._coarse[-1] / self._spacing, _MOST_POINTS / 4)
            parts += [
                self._spacing * np.arange(0.6, count),
                np.sqrt(self._grid[1:] * self._grid[:-1]),
            ]
        return np.concatenate(parts)

    def steps(self, channel: Channel, horizon: float) -> StepResponse:
        return simulated_steps(self, self.model.rational_at, channel, horizon)

"""Discrete models with delays: a state for each sample, or for the search a factor z^-k."""

from functools import cached_property
from typing import ClassVar

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.delays import separated, shift_register, with_lags
from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.nyquist import unstable_zeros
from designopt.control.linsys.peaks import Band, Curve
from designopt.control.linsys.response import Factorised, points, search_grid
from designopt.control.linsys.time_scales import integrators, pole_span
from designopt.control.loops.delayed import OFF_ROUND, POLISHED, TURN, DelayedLoop, longest_term
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.loops.rational import RationalModel

_LONG = 30  # states of delay, from which the poles cost more than the Nyquist criterion
_PER_DECADE = 8
_SETTLED = 1e-7  # of the slowest pole: where the phase has its value at zero frequency


class LaggedModel(RationalModel):
    """The `undelayed` system, each of whose entries is delayed by so many `samples`."""

    def __init__(self, plant: Plant, undelayed: Matrices, samples: Array) -> None:
        super().__init__(plant, with_lags(undelayed, samples, shift_register))
        self.undelayed, self.samples = undelayed, samples

    def stand_in(self, keeping: Array) -> PlantModel:
        return self._response or self

    @cached_property
    def _response(self) -> "LagResponse | None":
        if self.states - len(self.undelayed.a) < _LONG:
            return None
        response = LagResponse(self)
        # Unequal delays along a shared unstable mode make it count more than once.
        counted = response.open_loop.stable or separated(self.samples) is not None
        return response if counted else None


class LagResponse(PlantModel):
    """A `LaggedModel` as a frequency response."""

    lacks: ClassVar = dict.fromkeys(Capability, "the search leaves out the states of the delays")
    provisional = True

    def __init__(self, exact: LaggedModel) -> None:
        super().__init__(exact.plant)
        self.exact, self.unstable_count = exact, exact.unstable_count
        self.open_loop = Factorised(exact.undelayed, self.dt)
        self.poles, self._rational_at = self.open_loop.poles, self.open_loop.part()
        self.longest = longest_term(self.delay, self.path)

    def at(self, omega: Array) -> Array:
        lag = np.exp(-1j * omega[:, None, None] * self.delay)
        return self._rational_at(points(omega, self.dt)) * lag

    def survey(self) -> tuple[Array, tuple[float, float]]:
        return self.exact.survey()

    def rational_approximation(self) -> PlantModel:
        return self.exact


class LagResponseLoop(DelayedLoop):
    """A `DelayedLoop` whose contour ends at the Nyquist frequency, and is resolved all the way."""

    model: LagResponse  # type: ignore[assignment]

    def _decide(self) -> bool:
        poles, dt = np.concatenate([self.model.poles, self.rest.poles]), self.dt
        top, spacing = np.pi / dt, TURN / self.model.longest
        self.resolution = POLISHED * spacing
        low, _ = pole_span(poles, dt, (spacing,)) or (spacing, top)
        moving = np.append(poles[~integrators(poles, dt)], np.exp(-low * dt / 10))
        parts = (
            search_grid(moving, dt, _PER_DECADE),
            np.geomspace(_SETTLED * low, low / 100, 11),
            np.arange(spacing, top, spacing),
        )
        omega = OFF_ROUND * np.unique(np.concatenate(parts))
        followed = self._followed(np.append(omega[(omega > 0) & (omega < top)], top), poles)
        if followed is None:
            return False
        self._grid, phases = followed
        return unstable_zeros(phases, 0.0, len(poles), dt) == 0

    @property
    def band(self) -> Band:
        return self._grid[0], self._grid[-1]

    def frequencies(self, thorough: bool = False) -> Array:
        grid = self._grid
        return np.concatenate([grid, np.sqrt(grid[1:] * grid[:-1])]) if thorough else grid

    def gain_frequencies(self) -> tuple[Array, float | None]:
        return self._grid, self.resolution

    def far_peaks(
        self, curve: Curve, thorough: bool, features: Array, reached: float = 0.0
    ) -> Array:
        return np.zeros(0)

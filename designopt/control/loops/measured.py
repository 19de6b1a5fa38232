"""Loops around frequency-response data. Nothing is interpolated between the points."""

from typing import ClassVar

import control
import numpy as np
from scipy.optimize import linear_sum_assignment

from designopt._arrays import Array
from designopt.control.linsys.loewner import loewner_fit
from designopt.control.linsys.nyquist import (
    phase_steps,
    pole_phase,
    remaining_phase,
    unstable_zeros,
)
from designopt.control.linsys.response import points
from designopt.control.loops.frequency_domain import FrequencyDomainLoop, Snapshot
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.loops.rational import RationalModel

COARSE = "the data are too coarse to count encirclements"

# Loop gains. Between points the true one may be larger, so these are well below one.
_MAY_ENCIRCLE = 0.5
# At a resonance that lies between points it may be a hundred times larger, and at a mild one five.
_AT_SHARP_RESONANCE, _AT_MILD_RESONANCE = 0.01, 0.2

# Turns of the phase from one point to the next, in radians
_ROUGH = np.radians(40)  # the chord then misses a resonance's peak by 6%
_UNRESOLVED = np.pi / 2
_AMBIGUOUS = 0.9 * np.pi  # it could as well have gone the other way round
_SHARP = 2.0  # most of the half turn of a resonance
_STEADY = 0.7
_SETTLED = 1.1  # from a multiple of 90 degrees, at the lowest frequency

_JUMP = 1.2  # a change of the response by this multiple of its size is a turn of over 70 degrees
_RISE = 1.2  # of the gain from one point to the next, on the flank of a resonance
_PROMINENCE = 1.5  # of a resonance over the points beside it
_NOTABLE = 0.3  # entries below this share of the largest may be mostly noise


class MeasuredModel(PlantModel):
    """Frequency-response data, continued to zero frequency for the Nyquist criterion."""

    lacks: ClassVar = dict.fromkeys(
        Capability, "frequency-response data give none; fit a model first"
    )
    advice = "Check unstable_poles and integrators, or measure more frequencies."

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        self.omega, data = _sorted_data(plant.system, self.dt)
        self.data = data * np.exp(-1j * self.omega[:, None, None] * self.delay)
        self.frequencies, self.band = self.omega, (self.omega[0], self.omega[-1])
        self.unstable_count = plant.unstable_poles
        self.complete = bool(self.dt) and self.omega[-1] * self.dt > np.pi * (1 - 1e-9)
        path = self.data[:, *self.path]
        size = np.linalg.norm(path, axis=(1, 2))
        change = np.linalg.norm(np.diff(path, axis=0), axis=(1, 2))
        self.jumps = change > _JUMP * np.maximum(size[1:], size[:-1])
        self.resonances = _resonant_turns(path)
        self._continue_downwards()

    def _continue_downwards(self) -> None:
        """Below the data each entry keeps its slope, and its phase settles."""
        omega, data = self.omega, self.data
        octave = min(int(omega.searchsorted(2 * omega[0])), len(omega) - 1)
        ends = data[[0, octave]]

        def slopes(sizes: Array) -> Array:
            rise = np.log(sizes[0] + 1e-300) - np.log(sizes[1] + 1e-300)
            return np.rint(rise / np.log(omega[octave] / omega[0]))

        singular = np.linalg.svd(ends[:, *self.path], compute_uv=False)
        seen = slopes(singular[:, singular[0] > 1e-12 * singular[0, 0]])
        given = self.plant.integrators
        integrators = int(np.maximum(seen, 0).sum()) if given is None else given
        self.poles = np.full(integrators, 1.0 + 0j if self.dt else 0j)

        powers = slopes(np.abs(ends))
        if integrators == 0:
            powers = np.minimum(powers, 0)
        elif powers[self.path].size == 1:
            powers[self.path] = integrators
        counts = np.maximum(powers[self.path], 0)
        unsettled = (np.angle(data[0]) + (powers + 1) * np.pi / 2) % np.pi - np.pi / 2
        sizes = np.abs(data[0][self.path])
        notable = sizes >= _NOTABLE * sizes.max()
        self.settled = bool((np.abs(unsettled[self.path])[notable] < _SETTLED).all())
        # Integrators shared between entries would be counted twice, so such data stand alone.
        shared = counts[linear_sum_assignment(counts, maximize=True)].sum() != integrators
        shares = np.zeros(0) if shared else 10.0 ** np.arange(-6, -0.01, 0.125)
        share = shares[:, None, None]
        below = data[0] * share**-powers * np.exp(-1j * unsettled * (1 - share))
        self.contour = np.concatenate([omega[0] * shares, omega])
        self.on_contour = np.concatenate([below, data])

    def at(self, omega: Array) -> Array:
        """Return the data at some of their own frequencies."""
        index = np.minimum(self.omega.searchsorted(omega * (1 - 1e-12)), len(self.omega) - 1)
        absent = np.abs(self.omega[index] - omega) > 1e-12 * omega
        if absent.any():
            raise ValueError(f"omega must be frequencies of the data, got {omega[absent][0]}")
        return self.data[index]

    def survey(self) -> tuple[Array, tuple[float, float]]:
        omega, path = self.omega, self.data[:, *self.path].reshape(len(self.omega), -1)
        margin = min(10.0, (omega[-1] / omega[0]) ** 0.25)
        # Data often reach far below the first corner, which is where the phase begins to move.
        moved = np.abs(np.angle(np.vecdot(path[0], path))) > 0.6
        high = omega[-1] / margin
        low = omega[moved.argmax()] if moved.any() else omega[0] * margin
        return omega, (min(low, high), high)

    def rational_approximation(self) -> PlantModel | None:
        path = self.interconnection.process(self.data)
        upto = self.omega <= 4 * self.sizing().fastest
        if upto.sum() < 6:
            return None
        fit = loewner_fit(self.omega[upto], path[upto], self.dt, self.unstable_count)
        if fit is None:
            return None
        return RationalModel(Plant(control.ss(*fit, self.plant.system.dt)), fit)


def _resonant_turns(data: Array) -> Array:
    """Return the turn of the phase across each interval towards which the gain climbs from both
    sides. A large one is a resonance whose peak lies unseen between the two points."""
    size = np.abs(data)
    if len(data) < 4:
        return np.zeros(len(data) - 1)
    rising, falling = size[1:-2] > _RISE * size[:-3], size[2:-1] > _RISE * size[3:]
    notable = size[1:-2] >= _NOTABLE * size[1:-2].max(axis=(1, 2), keepdims=True)
    turns = np.abs(np.angle(data[1:] * data[:-1].conj()))
    # Noise jumps too, but not between two stretches of steady phase.
    steady = np.pad(turns < _STEADY, ((1, 1), (0, 0), (0, 0)), constant_values=True)
    flanked = steady[:-4] & steady[4:] & (steady[1:-3] | steady[3:-1])
    # A point on the resonance itself shares the turn between two intervals, and breaks the climb.
    rising, falling = rising | ~steady[1:-3], falling | ~steady[3:-1]
    flanked &= np.maximum(size[1:-2], size[2:-1]) > _PROMINENCE * np.maximum(size[:-3], size[3:])
    return np.pad((turns[1:-1] * (rising & falling & notable & flanked)).max(axis=(1, 2)), 1)


def _sorted_data(system: control.FrequencyResponseData, dt: float) -> tuple[Array, Array]:
    order = np.argsort(system.omega)
    omega, data = np.asarray(system.omega, float)[order], np.moveaxis(system.frdata, -1, 0)[order]
    if not (np.isfinite(omega).all() and np.isfinite(data).all()):
        raise ValueError("frequency-response data must be finite, got NaN or inf")
    if len(omega) < 3 or omega[0] < 0 or not np.diff(omega).all():
        raise ValueError(
            "frequency-response data must have at least 3 distinct frequencies, none negative "
            f"and none repeated, got {omega!r:.60}"
        )
    if omega[-1] * dt > np.pi * (1 + 1e-9):
        raise ValueError(
            f"discrete-time data must end at the Nyquist frequency, {np.pi / dt:g}, or before, "
            f"got {omega[-1]:g}"
        )
    # An integrator in the controller cannot be evaluated at zero itself.
    omega[0] = omega[0] or 1e-6 * omega[1]
    return omega, data.astype(complex)


class MeasuredLoop(FrequencyDomainLoop):
    """A loop around data. It counts as stable only if the data can show that it is."""

    model: MeasuredModel
    resolution = None

    def _decide(self) -> bool:
        model, dt = self.model, self.dt
        omega, poles = model.contour, np.concatenate([model.poles, self.factorised.poles])
        snapshot = Snapshot(
            model.interconnection, model.on_contour, self.controller_at(points(omega, dt))
        )
        known = pole_phase(omega, poles, dt)
        phases = np.angle(snapshot.determinant()) + known
        gain = snapshot.loop_gain()
        if not np.isfinite(phases).all():
            return False
        large = np.maximum(gain[1:], gain[:-1]) > _MAY_ENCIRCLE
        turns = np.abs(phase_steps(phases)) * large
        measured = slice(len(omega) - len(model.omega), None)
        roughness = float(turns[measured].max())
        unresolved = turns[measured] > _UNRESOLVED
        unresolved |= model.jumps & large[measured]
        beside = np.maximum(gain[1:], gain[:-1])[measured]
        unresolved |= (model.resonances > _SHARP) & (beside > _AT_SHARP_RESONANCE)
        roughness = max(roughness, (model.resonances * (beside > _AT_MILD_RESONANCE)).max())
        if roughness > _ROUGH:
            self.reservation = (
                f"{COARSE} with confidence, or to show the peaks: the phase turns by "
                f"{np.degrees(roughness):.0f} degrees between points. Measure more of them"
            )
        if unresolved.any():
            self.doubt = f"{COARSE} near {model.omega[unresolved.argmax()]:.3g} rad/s"
        elif not (model.complete or gain[-1] < 1):
            self.doubt = (
                f"the data end at {omega[-1]:.3g} rad/s, before the loop gain falls below 1"
            )
        elif not model.settled and gain[0] > _MAY_ENCIRCLE:
            self.doubt = f"the data begin at {model.omega[0]:.3g} rad/s, before the phase settles"
        if self.doubt or turns.max() > _AMBIGUOUS:
            return False
        # Where the loop gain is small nothing can be encircled, however the phase jumps about.
        wound = np.where(large, phase_steps(phases), np.diff(known) + phase_steps(phases - known))
        last = 0.0 if model.complete else remaining_phase(snapshot.difference[-1]) + known[-1]
        last -= wound.sum() - phase_steps(phases).sum()
        return unstable_zeros(phases, last, len(poles), dt) + model.unstable_count == 0

    def frequencies(self, thorough: bool = False) -> Array:
        return self.model.omega

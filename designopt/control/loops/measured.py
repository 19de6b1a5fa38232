"""Frequency-response data as a plant."""

import copy
from typing import ClassVar

import control
import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.loewner import loewner_fit
from designopt.control.loops.data.errors import Errors
from designopt.control.loops.data.measurement import Measurement
from designopt.control.loops.data.rows import tidied
from designopt.control.loops.data.thinning import DENSE, thinned
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import TURNING, Capability, PlantModel
from designopt.control.loops.rational import RationalModel
from designopt.report import counted

# The contour, as multiples of the first and of the last frequency. Goals see its last decade below.
_BELOW = 10.0 ** np.r_[np.arange(-6, -1, 0.125), np.arange(-1, -0.01, 0.025)]
SEEN_BELOW = 0.099
_FADING = 2  # the power by which data in a diagram fall faster than their trend, after `TURNING`

_FIRST_CORNER = 0.6  # radians by which the phase has moved there
_BELOW_LAG = 50  # how far below its fastest frequency an integrating plant's crossover may lie


class MeasuredModel(PlantModel):
    """Frequency-response data, continued to zero frequency for the Nyquist criterion."""

    lacks: ClassVar = dict.fromkeys(
        Capability, "frequency-response data give none; fit a model first"
    )
    advice = (
        "Check unstable_poles, integrators and the units of the data (control.frd takes rad/s), "
        "or try a richer structure."
    )

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant)
        rows = tidied(plant.system, self.dt)
        self.data = data = Measurement(rows, plant, self.path)
        omega = self.frequencies = data.omega
        self.band, self.unstable_count = (omega[0], omega[-1]), plant.unstable_poles
        self.unlisted = plant.unstable_poles  # those that are not among `poles`
        self.complete = bool(self.dt) and omega[-1] * self.dt > np.pi * (1 - 1e-9)
        self.poles = np.full(data.integrators, 1.0 + 0j if self.dt else 0j)
        self.contradiction = data.contradiction()
        if self.unstable_count and data.seen and plant.integrators is None:
            self.advice = (
                f"The data must begin below every unstable pole, or it is taken for an integrator. "
                f"{self.advice}"
            )
        # Integrators shared between entries would be counted twice, so such data stand alone.
        below = omega[0] * _BELOW if data.continuable else omega[:0]
        self.contour = np.concatenate([below, data.refined_grid()])
        self.on_contour = data.at(self.contour)
        self.errors = self.errors_at(self.contour, self.on_contour)

    def at(self, omega: Array) -> Array:
        """Return the data, interpolated between their points and continued below them."""
        if (outside := ~((omega > 0) & (omega <= self.band[1] * (1 + 1e-12)))).any():
            raise ValueError(
                f"omega must be positive and at most the last of the frequencies of the data, "
                f"{self.band[1]:g}, got {omega[outside][0]}"
            )
        if omega is self.contour:
            return self.on_contour.copy()
        index = np.minimum(self.contour.searchsorted(omega), len(self.contour) - 1)
        response = self.on_contour[index]
        if (new := self.contour[index] != omega).any():
            response[new] = self.data.at(omega[new])
        return response

    def stand_in(self, keeping: Array) -> PlantModel:
        if self.network is not None or len(self.contour) < DENSE:
            return self
        errors, noisy = self.errors
        first = int(self.contour.searchsorted(self.data.omega[1])) + 1
        kept = thinned(self.contour, self.on_contour, errors, first, keeping)
        if 2 * len(kept) > len(self.contour):
            return self
        model = copy.copy(self)
        vars(model).pop("_survey", None)
        model.provisional = True
        model.contour, model.on_contour = self.contour[kept], self.on_contour[kept]
        model.errors = Errors(*(each[kept] for each in errors)), noisy[kept]
        return model

    def continued(self, omega: Array, fading: int = _FADING) -> Array:
        """Above their end the data could have any phase, so they take each, and then die away."""
        inside, last = np.minimum(omega, self.band[1]), self.band[1]
        response = self.at(np.maximum(inside, _BELOW[0] ** 2 * self.band[0]))
        if (above := omega > last * (1 + 1e-12)).any():
            beyond, end = omega[above, None, None] / last, TURNING[-1]
            turn = np.exp(-2j * np.pi * np.minimum((beyond - 1) / (end - 1), 1))
            response[above] *= turn * np.minimum(end / beyond, 1) ** (self.data.falls + fading)
        return response

    def errors_at(self, omega: Array, response: Array) -> tuple[Errors, Array]:
        """Return the errors of the loop's entries at each frequency, and where they are noisy."""
        data, last = self.data, len(self.data.omega) - 1
        after = np.minimum(data.omega.searchsorted(omega), last)
        before = np.maximum(data.omega.searchsorted(omega, "right") - 1, 0)
        left, right = np.maximum(after - 1, 0), np.minimum(before, last - 1)
        between = np.maximum(data.between[left], data.between[right])
        ambiguous = data.ambiguous[left] | data.ambiguous[right]
        noise = np.maximum(data.noise[before], data.noise[after])
        noisy = data.noisy[before] & data.noisy[after]
        below = omega < data.omega[0]
        noise[below] = data.noise_below * np.abs(response[below])
        between[below] = ambiguous[below] = noisy[below] = 0
        parts = (each[:, *self.path] for each in (noise, between, ambiguous))
        return Errors(*parts), noisy[:, *self.path]

    def survey(self) -> tuple[Array, tuple[float, float]]:
        first, last = self.band[0], self.data.last_sound()
        kept = (self.contour >= first) & (self.contour <= last)
        omega, path = self.contour[kept], self.on_contour[kept][:, *self.path]
        path = path.reshape(len(omega), -1)
        margin = min(10.0, (self.band[1] / first) ** 0.25)
        high = max(min(self.band[1] / margin, last), first)
        # Data often reach far below the first corner, which is where the phase begins to move.
        moved = np.abs(np.angle(np.vecdot(path[0], path))) > _FIRST_CORNER
        low = omega[moved.argmax()] if moved.any() else first * margin
        if self.data.seen:
            low = min(low, max(min(low, high) / _BELOW_LAG, 2 * first))
        return omega, (min(low, high), high)

    def gain_signs(self) -> Array:
        orders, start = self.data.orders[self.path], self.data.at(self.data.omega[:1] * 0.999)
        return np.where((self.interconnection.process(start)[0] * 1j**orders).real < 0, -1.0, 1.0)

    def rational_approximation(self) -> PlantModel | None:
        data = self.data
        upto = data.omega <= min(4 * self.sizing().fastest, data.last_sound())
        if upto.sum() < 6 or self.contradiction:
            return None
        path = self.interconnection.process(data.response)
        fit = loewner_fit(data.omega[upto], path[upto], self.dt, self.unstable_count)
        if fit is None:
            return None
        return RationalModel(Plant(control.ss(*fit, self.plant.system.dt)), fit)

    def assumptions(self) -> list[str]:
        data, (first, last) = self.data, self.band
        used = f"The data are used from {first:.3g} to {last:.3g} rad/s"
        if (sound := data.last_sound()) < data.omega[-3]:
            used += f", and above {sound:.3g} rad/s, where they are mostly noise, as a bound"
        source = "as given" if self.plant.integrators is not None else "read from the lowest points"
        sentences = [
            f"{used}; no resonance lies unseen between their points.",
            f"The plant has {counted(self.unstable_count, 'unstable pole')} and "
            f"{counted(data.integrators, 'integrator')} ({source}).",
            f"Below {first:.3g} rad/s it has no further zero or resonance.",
        ]
        if not self.complete:
            sentences.append(f"Above {last:.3g} rad/s its gain keeps to the trend of the data.")
        if data.left_out:
            sentences.append(f"The design leaves out {', '.join(data.left_out)}.")
        return sentences

"""Loops around frequency-response data."""

from functools import cached_property
from typing import ClassVar, NamedTuple

import control
import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.loewner import loewner_fit
from designopt.control.linsys.matrices import products
from designopt.control.linsys.nyquist import (
    phase_steps,
    pole_phase,
    remaining_phase,
    unstable_zeros,
)
from designopt.control.linsys.response import continuous_poles, points
from designopt.control.loops.data.errors import Errors
from designopt.control.loops.data.measurement import Measurement
from designopt.control.loops.data.rows import everywhere, tidied
from designopt.control.loops.frequency_domain import FrequencyDomainLoop, Snapshot, perron_bound
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.loops.rational import RationalModel
from designopt.report import counted

# The contour, as multiples of the first and of the last frequency. Goals see its last decade below.
_BELOW = 10.0 ** np.r_[np.arange(-6, -1, 0.125), np.arange(-1, -0.01, 0.025)]
_SEEN_BELOW = 0.099
_ABOVE = 10.0 ** np.arange(0, 6, 0.125)
_ACROSS = np.array([-16, -8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8, 16])  # widths of a resonance
_NARROW = 0.1  # the damping below which a controller's mode gets points of its own
_LEAST_DAMPING = 1e-7  # an undamped one is given this, so that it has a width to sample

_MAY_ENCIRCLE = 0.5  # a loop gain well below one, since between points the true one may be larger
# Turns of the characteristic function from one point to the next, in radians
_MOST_TURN = 0.75  # a wider interval is divided
_HIDES_A_PEAK = 0.1  # the ends of the interval then miss a closed-loop peak by up to 0.1%
_DIVISIONS = np.array([0.25, 0.5, 0.75])
_MOST_DIVISIONS = 8

_SIGMAS = 2.0  # multiples of the noise that must not bring the loop to -1
# By which the true peak of S may exceed the one seen. Noise also raises the one seen.
_MOST_HIDDEN, _MOST_NOISE = 1.1, 1.3
_FALLEN = 0.25  # a loop gain above the data that no longer counts as part of the crossover

_FIRST_CORNER = 0.6  # radians by which the phase has moved there
_BELOW_LAG = 50  # how far below its fastest frequency an integrating plant's crossover may lie


class Risks(NamedTuple):
    """The share of the distance to instability that errors take up, along the contour.

    Where the phase is lost, that distance is counted from zero, and S can reach 1 / (1 - risk).
    Elsewhere it is counted from the loop's own response, and S can grow by that factor.
    """

    noise: Array
    coarseness: Array
    lost: Array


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
        index = np.minimum(self.contour.searchsorted(omega), len(self.contour) - 1)
        response = self.on_contour[index]
        if (new := self.contour[index] != omega).any():
            response[new] = self.data.at(omega[new])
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
        noise[below] = data.error_below * np.abs(response[below])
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


class Contour(NamedTuple):
    """The loop along the imaginary axis."""

    omega: Array
    snapshot: Snapshot
    gain: Array
    known: Array  # the phase of the open loop's poles
    phases: Array  # that of the characteristic function

    @property
    def large(self) -> Array:
        """The intervals in which the loop may encircle -1."""
        return np.maximum(self.gain[1:], self.gain[:-1]) > _MAY_ENCIRCLE


class MeasuredLoop(FrequencyDomainLoop):
    """A loop around data. It counts as stable only if the data can show that it is."""

    model: MeasuredModel
    resolution = None

    def _decide(self) -> bool:
        model = self.model
        if model.contradiction:
            self.doubt = model.contradiction
            return False
        if not np.isfinite(self._contour.phases).all():
            return False
        self.doubt = self._doubt_below() or self._doubt_within() or self._doubt_above()
        contour, count = self._contour, len(model.poles) + len(self.factorised.poles)
        steps = phase_steps(contour.phases)
        if self.doubt or (np.abs(steps) * contour.large).max() > np.pi / 2:
            return False
        # Where the loop gain is small nothing can be encircled, however the phase jumps about.
        plain = np.diff(contour.known) + phase_steps(contour.phases - contour.known)
        last = steps.sum() - np.where(contour.large, steps, plain).sum()
        if not model.complete:
            last += remaining_phase(contour.snapshot.difference[-1]) + contour.known[-1]
        return unstable_zeros(contour.phases, last, count, self.dt) + model.unstable_count == 0

    @cached_property
    def _controller_modes(self) -> Array:
        """Frequencies across each sharp resonance of the controller, which the data may skip."""
        roots = continuous_poles(self.factorised.poles, self.dt)
        roots = roots[_NARROW * roots.imag > np.abs(roots.real)]
        widths = np.maximum(np.abs(roots.real), _LEAST_DAMPING * roots.imag)
        omega = (roots.imag[:, None] + widths[:, None] * (_ACROSS + 0.01)).ravel()
        return omega[omega > 0]

    @cached_property
    def _contour(self) -> Contour:
        """The model's contour, with more points wherever the closed loop changes faster."""
        omega, modes = self.model.contour, self._controller_modes
        if (modes := modes[(modes > omega[0]) & (modes < omega[-1])]).size:
            omega = np.union1d(omega, modes)
        contour = self._along(omega)
        for _ in range(_MOST_DIVISIONS):
            wide = (np.abs(phase_steps(contour.phases)) > _MOST_TURN) & contour.large
            # So many turns are noise, which more points would not resolve.
            if not 0 < wide.sum() <= 2 * (len(self.factorised.poles) + 5):
                break
            extra = omega[:-1][wide, None] + np.diff(omega)[wide, None] * _DIVISIONS
            contour = self._along(omega := np.union1d(omega, extra))
        return contour

    def _along(self, omega: Array) -> Contour:
        snapshot, poles = self.snapshot(omega), np.r_[self.model.poles, self.factorised.poles]
        known = pole_phase(omega, poles, self.dt)
        phases = np.angle(snapshot.determinant()) + known
        return Contour(omega, snapshot, snapshot.loop_gain(), known, phases)

    @cached_property
    def _risks(self) -> Risks:
        """By the small-gain theorem an error E leaves the count of encirclements alone while the
        spectral radius of |E| |K S| is below one."""
        model, (omega, snapshot, *_) = self.model, self._contour
        (noise, between, ambiguous), noisy = (
            model.errors if omega is model.contour else model.errors_at(omega, snapshot.plant)
        )
        size, unknown = np.abs(snapshot.process), noisy | ambiguous
        # Where no entry has a phase, the loop gain itself has to be below one.
        lost = everywhere(unknown)
        effort = products(snapshot.controller, snapshot.sensitivity)
        effort = np.abs(np.where(lost[:, None, None], snapshot.controller, effort))
        beyond = np.where(ambiguous, np.maximum(between - size, 0), between)
        return Risks(
            perron_bound(noise + size * noisy, effort),
            perron_bound(beyond + size * (ambiguous & ~noisy), effort),
            lost,
        )

    def _doubt_within(self) -> str:
        omega, (noise, coarseness, lost) = self._contour.omega, self._risks
        total = (np.where(lost, 1, _SIGMAS) * noise + coarseness) * (omega >= self.model.band[0])
        if total[worst := total.argmax()] < 1:
            return ""
        if coarseness[worst] > total[worst] / 2:
            return self._too_coarse(omega[worst], "count encirclements")
        return self._too_noisy(omega[worst], "count encirclements")

    def _too_coarse(self, omega: float, purpose: str) -> str:
        data = self.model.data
        if data.noisy[np.abs(data.omega - omega).argmin()][self.model.path].all():
            return self._too_noisy(omega, purpose)  # more points would jump about just as much
        return (
            f"the data are too coarse near {omega:.3g} rad/s to {purpose}; measure more "
            "frequencies there"
        )

    def _too_noisy(self, omega: float, purpose: str) -> str:
        data = self.model.data
        nearest = np.abs(data.omega - omega).argmin()
        fault = "have too low a coherence" if data.incoherent[nearest].any() else "are too noisy"
        return (
            f"the data {fault} near {omega:.3g} rad/s to {purpose}; measure there with more "
            "excitation or averaging, or lower the controller's gain there"
        )

    @cached_property
    def _gain_above(self) -> float:
        """The largest loop gain above the data, if the plant keeps to their trend."""
        model, last = self.model, self.model.band[1]
        if model.complete:
            return 0.0
        omega = np.r_[last * _ABOVE, self._controller_modes[self._controller_modes > last]]
        omega = np.minimum(omega, np.pi / self.dt) if self.dt else omega
        controller = np.abs(self.controller_at(points(omega, self.dt)))
        beyond = perron_bound(model.data.size_above(omega)[:, *model.path], controller)
        return float(max(beyond.max(), self._contour.gain[-1]))

    def _doubt_above(self) -> str:
        if self._gain_above < 1:
            return ""
        return (
            f"the data end at {self.model.band[1]:.3g} rad/s, before the loop gain falls below 1 "
            "for good; give data up to higher frequencies"
        )

    @cached_property
    def _crosses_below(self) -> bool:
        """Whether a crossover lies below the data."""
        model, contour = self.model, self._contour
        below = contour.omega <= model.band[0]
        loops = contour.snapshot.difference[below] - np.eye(model.nmeas)
        if not model.data.continuable:
            # Each integrator takes one loop's gain past one, sooner or later.
            return bool((np.abs(np.linalg.eigvals(loops[0])) > 1).sum() < min(1, model.data.seen))
        sizes = np.abs(loops[:, 0] if model.nmeas == 1 else np.linalg.eigvals(loops))
        return bool(np.ptp((sizes > 1).sum(axis=1)))

    def _doubt_below(self) -> str:
        model, data, contour = self.model, self.model.data, self._contour
        below, first = contour.omega <= model.band[0], f"{model.band[0]:.3g} rad/s"
        speeds = np.abs(continuous_poles(self.factorised.poles, self.dt))
        integrating = (speeds < model.band[0] * _BELOW[0]).any()
        if contour.gain[below].max() <= _MAY_ENCIRCLE and not integrating:
            return ""
        if data.unsettled:
            return f"the data begin at {first}, {data.unsettled}; give data from lower frequencies"
        if integrating and data.notable_orders.max() < 0:
            return (
                f"the gain still falls towards zero frequency at {first}, and a zero at the origin "
                "would cancel the controller's integrator; give data from lower frequencies, or "
                "leave the integrator out"
            )
        # A steeper slope may come from a resonance below the data, and a rising one from a zero.
        benign = data.notable_orders.min() >= 0 and data.notable_orders.max() <= 1
        unclear = _SIGMAS * self._risks.noise[below].max() >= 1
        return self._out_of_sight() if unclear or (not benign and self._crosses_below) else ""

    def _out_of_sight(self) -> str:
        first = f"{self.model.band[0]:.3g} rad/s"
        if self._crosses_below:
            fault = f"the loop's crossover lies below the data, which begin at {first}"
        else:
            fault = f"the data begin at {first}, and do not show the loop below that well enough"
        return f"{fault}; give data from lower frequencies"

    def _reservation(self) -> str:
        model, omega, risks = self.model, self._contour.omega, self._risks
        if self._crosses_below:
            return self._out_of_sight()
        # Its spectral radius, unlike its norm, does not depend on the units of the signals.
        sensitivity = np.abs(self._contour.snapshot.sensitivity)
        seen = perron_bound(sensitivity, np.eye(model.nmeas)[None])
        peak, seen = max(seen.max(), 1.0), np.where(risks.lost, 1.0, seen)
        if (hidden := seen / (1 - risks.coarseness)).max() > _MOST_HIDDEN * peak:
            return self._too_coarse(omega[hidden.argmax()], "show the peaks")
        if (blurred := seen / (1 - risks.noise)).max() > _MOST_NOISE * peak:
            if (worst := omega[blurred.argmax()]) < model.band[0]:
                return self._out_of_sight()
            return self._too_noisy(worst, "show the peaks")
        if self._gain_above > max(_FALLEN, 1 - 1 / (_MOST_HIDDEN * peak)):
            return (
                f"the data end at {model.band[1]:.3g} rad/s, above which the loop gain may still "
                f"be {self._gain_above:.2g}; give data up to higher frequencies"
            )
        return ""

    @cached_property
    def _frequencies(self) -> Array:
        """The contour, and the point of each fast interval at which det(I + G K) is least."""
        omega, values = self._contour.omega, self._contour.snapshot.determinant()
        fast = np.flatnonzero(np.abs(np.angle(values[1:] * values[:-1].conj())) > _HIDES_A_PEAK)
        fast = fast[self._contour.large[fast]]
        shares = -(values[fast] / (values[fast + 1] - values[fast])).real
        fast, shares = fast[inside := (shares > 0) & (shares < 1)], shares[inside]
        omega = np.insert(omega, fast + 1, omega[fast] + shares * (omega[fast + 1] - omega[fast]))
        return omega[omega >= _SEEN_BELOW * self.model.band[0]]

    def frequencies(self, thorough: bool = False) -> Array:
        return self._frequencies

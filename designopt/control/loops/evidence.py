"""Whether measured data are good enough to show what a loop around them does."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import products
from designopt.control.loops.data.rows import everywhere
from designopt.control.loops.frequency_domain import Snapshot, perron_bound
from designopt.control.loops.measured import MeasuredModel

ABOVE = 10.0 ** np.arange(0, 6, 0.125)  # multiples of the last frequency
MAY_ENCIRCLE = 0.5  # a loop gain well below one, since between points the true one may be larger
SIGMAS = 2.0  # multiples of the noise that must not bring the loop to -1
# By which the true peak of S may exceed the one seen. Noise also raises the one seen.
_MOST_HIDDEN, _MOST_NOISE = 1.1, 1.3
_FALLEN = 0.25  # a loop gain above the data that no longer counts as part of the crossover


class Risks(NamedTuple):
    """The share of the distance to instability that errors take up, along the contour.

    Where the phase is lost, that distance is counted from zero, and S can reach 1 / (1 - risk).
    Elsewhere it is counted from the loop's own response, and S can grow by that factor.
    """

    noise: Array
    coarseness: Array
    lost: Array


@attrs.frozen(kw_only=True, eq=False, slots=False)
class Evidence:
    """The loop that some data see. In a diagram, all the other blocks are its controller.

    Attributes
    ----------
    omega, snapshot, gain
        The contour up to the end of the data, the loop there, and the bound on its gain.
    controller_above : callable
        The controller's response at higher frequencies.
    features : ndarray
        Frequencies at which that may peak.
    integrating : bool
        Whether the controller has an integrator.
    """

    model: MeasuredModel
    omega: Array
    snapshot: Snapshot
    gain: Array
    controller_above: Callable[[Array], Array]
    features: Array
    integrating: bool

    def doubt(self) -> str:
        """Return why the encirclements cannot be counted, if they cannot."""
        return self._doubt_below() or self._doubt_within() or self._doubt_above()

    @cached_property
    def _risks(self) -> Risks:
        """By the small-gain theorem an error E leaves the count of encirclements alone while the
        spectral radius of |E| |K S| is below one."""
        model, omega, snapshot = self.model, self.omega, self.snapshot
        (noise, between, ambiguous), noisy = (
            model.errors if omega is model.contour else model.errors_at(omega, snapshot.plant)
        )
        size, unknown = np.abs(snapshot.process), noisy | ambiguous
        # Where no entry has a phase, the loop gain itself has to be below one.
        lost = everywhere(unknown)
        effort = products(snapshot.controller, snapshot.sensitivity)
        # This error has one direction, and an ill-conditioned plant magnifies only some.
        below, unsettled = omega < model.band[0], np.zeros(len(omega))
        lead = products(snapshot.process[below] * model.data.lead_below[model.path], effort[below])
        sizes = lead[:, 0] if model.nmeas == 1 else np.linalg.eigvals(np.nan_to_num(lead))
        unsettled[below] = np.abs(sizes).max(axis=1)
        effort = np.abs(np.where(lost[:, None, None], snapshot.controller, effort))
        beyond = np.where(ambiguous, np.maximum(between - size, 0), between)
        # The entries' noises are independent, so they add in squares; an unknown phase does not.
        scattered = np.sqrt(perron_bound(noise**2, effort**2))
        partly = noisy.any(axis=(1, 2))
        scattered[partly] = perron_bound((noise + size * noisy)[partly], effort[partly])
        return Risks(
            scattered + unsettled,
            perron_bound(beyond + size * (ambiguous & ~noisy), effort),
            lost,
        )

    def _doubt_within(self) -> str:
        omega, (noise, coarseness, lost) = self.omega, self._risks
        total = (np.where(lost, 1, SIGMAS) * noise + coarseness) * (omega >= self.model.band[0])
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
        omega = np.r_[last * ABOVE, self.features[self.features > last]]
        omega = np.minimum(omega, np.pi / model.dt) if model.dt else omega
        controller = np.abs(self.controller_above(omega))
        beyond = perron_bound(model.data.size_above(omega)[:, *model.path], controller)
        return float(max(beyond.max(), self.gain[-1]))

    def _doubt_above(self) -> str:
        if self._gain_above < 1:
            return ""
        return (
            f"the data end at {self.model.band[1]:.3g} rad/s, before the loop gain falls below 1 "
            "for good; give data up to higher frequencies"
        )

    @cached_property
    def _crosses_below(self) -> bool:
        """Whether a crossover lies below the data, or rests on their first point alone.

        Nothing checks that point, and in a spectral estimate it is the one that leakage spoils.
        """
        model = self.model
        below = self.omega <= model.data.omega[:2].max()
        loops = self.snapshot.difference[below] - np.eye(model.nmeas)
        if not model.data.continuable:
            # Each integrator takes one loop's gain past one, sooner or later.
            return bool((np.abs(np.linalg.eigvals(loops[0])) > 1).sum() < min(1, model.data.seen))
        sizes = np.abs(loops[:, 0] if model.nmeas == 1 else np.linalg.eigvals(loops))
        return bool(np.ptp((sizes > 1).sum(axis=1)))

    def _doubt_below(self) -> str:
        model, data = self.model, self.model.data
        below, first = self.omega <= model.band[0], f"{model.band[0]:.3g} rad/s"
        if self.gain[below].max() <= MAY_ENCIRCLE and not self.integrating:
            return ""
        if data.unsettled:
            return f"the data begin at {first}, {data.unsettled}; give data from lower frequencies"
        if self.integrating and data.notable_orders.max() < 0:
            return (
                f"the gain still falls towards zero frequency at {first}, and a zero at the origin "
                "would cancel the controller's integrator; give data from lower frequencies, or "
                "leave the integrator out"
            )
        # A steeper slope may come from a resonance below the data, and a rising one from a zero.
        benign = data.notable_orders.min() >= 0 and data.notable_orders.max() <= 1
        if not benign and self._crosses_below:
            return self._out_of_sight()
        unclear = SIGMAS * self._risks.noise[below].max() >= 1
        return self._unclear_below("count encirclements") if unclear else ""

    def _unclear_below(self, purpose: str) -> str:
        """Lower frequencies do not help if the first point is itself about as uncertain."""
        risks = self._risks.noise[self.omega <= self.model.band[0]]
        if risks[-1] > risks.max() / 2 and not self._crosses_below:
            return self._too_noisy(self.model.band[0], purpose)
        return self._out_of_sight()

    def _out_of_sight(self) -> str:
        first = f"{self.model.band[0]:.3g} rad/s"
        if self._crosses_below:
            fault = f"the loop's crossover lies below the data, which begin at {first}"
        else:
            fault = f"the data begin at {first}, and do not show the loop below that well enough"
        return f"{fault}; give data from lower frequencies"

    def reservation(self) -> str:
        """Return why the loop, though stable, may have peaks that the data do not show."""
        model, omega, risks = self.model, self.omega, self._risks
        if self._crosses_below:
            return self._out_of_sight()
        # Its spectral radius, unlike its norm, does not depend on the units of the signals.
        sensitivity = np.abs(self.snapshot.sensitivity)
        seen = perron_bound(sensitivity, np.eye(model.nmeas)[None])
        peak, seen = max(seen.max(), 1.0), np.where(risks.lost, 1.0, seen)
        if (hidden := seen / (1 - risks.coarseness)).max() > _MOST_HIDDEN * peak:
            return self._too_coarse(omega[hidden.argmax()], "show the peaks")
        if (blurred := seen / (1 - risks.noise)).max() > _MOST_NOISE * peak:
            if (worst := omega[blurred.argmax()]) < model.band[0]:
                return self._unclear_below("show the peaks")
            return self._too_noisy(worst, "show the peaks")
        if self._gain_above > max(_FALLEN, 1 - 1 / (_MOST_HIDDEN * peak)):
            return (
                f"the data end at {model.band[1]:.3g} rad/s, above which the loop gain may still "
                f"be {self._gain_above:.2g}; give data up to higher frequencies"
            )
        return ""

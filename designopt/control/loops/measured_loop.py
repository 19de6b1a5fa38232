"""Loops around frequency-response data."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.nyquist import (
    phase_steps,
    pole_phase,
    remaining_phase,
    unstable_zeros,
)
from designopt.control.linsys.response import continuous_poles, points
from designopt.control.loops.evidence import MAY_ENCIRCLE, Evidence
from designopt.control.loops.frequency_domain import FrequencyDomainLoop, Snapshot
from designopt.control.loops.measured import SEEN_BELOW, MeasuredModel

_INTEGRATOR = 1e-6  # of the first frequency: a slower pole lies below the whole contour
_ACROSS = np.array([-16, -8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8, 16])  # widths of a resonance
_NARROW = 0.1  # the damping below which a controller's mode gets points of its own
_LEAST_DAMPING = 1e-7  # an undamped one is given this, so that it has a width to sample

# Turns of the characteristic function from one point to the next, in radians
_MOST_TURN = 0.75  # a wider interval is divided
_HIDES_A_PEAK = 0.1  # the ends of the interval then miss a closed-loop peak by up to 0.1%
_DIVISIONS = np.array([0.25, 0.5, 0.75])
_MOST_DIVISIONS = 8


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
        return np.maximum(self.gain[1:], self.gain[:-1]) > MAY_ENCIRCLE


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
        self.doubt = self._doubt()
        contour, count = self._contour, len(model.poles) + len(self.rest.poles)
        steps = phase_steps(contour.phases)
        if self.doubt or (np.abs(steps) * contour.large).max() > np.pi / 2:
            return False
        # Where the loop gain is small nothing can be encircled, however the phase jumps about.
        plain = np.diff(contour.known) + phase_steps(contour.phases - contour.known)
        last = steps.sum() - np.where(contour.large, steps, plain).sum()
        if not model.complete:
            last += remaining_phase(contour.snapshot.difference[-1]) + contour.known[-1]
        return unstable_zeros(contour.phases, last, count, self.dt) + model.unlisted == 0

    def _doubt(self) -> str:
        return next(filter(None, (each.doubt() for each in self._evidence)), "")

    def _reservation(self) -> str:
        found = (each.reservation() for each in self._evidence)
        return next(filter(None, found), "") or super()._reservation()

    @cached_property
    def _evidence(self) -> list[Evidence]:
        speeds, dt = np.abs(continuous_poles(self.rest.poles, self.dt)), self.dt
        controller = self.rest.part()  # and not the loop, whose arrays a cycle would keep alive
        evidence = Evidence(
            model=self.model,
            omega=self._contour.omega,
            snapshot=self._contour.snapshot,
            gain=self._contour.gain,
            controller_above=lambda omega: controller(points(omega, dt)),
            features=self._controller_modes,
            integrating=bool((speeds < _INTEGRATOR * self.model.band[0]).any()),
        )
        return [evidence]

    def __getstate__(self) -> dict[str, Any]:
        return {key: each for key, each in super().__getstate__().items() if key != "_evidence"}

    @cached_property
    def _controller_modes(self) -> Array:
        """Frequencies across each sharp resonance of the rest, which the data may skip."""
        roots = continuous_poles(np.r_[self.rest.poles, self.model.poles], self.dt)
        roots = roots[_NARROW * roots.imag > np.abs(roots.real)]
        widths = np.maximum(np.abs(roots.real), _LEAST_DAMPING * roots.imag)
        omega = (roots.imag[:, None] + widths[:, None] * (_ACROSS + 0.01)).ravel()
        return omega[omega > 0]

    @cached_property
    def _contour(self) -> Contour:
        """The model's contour, with more points wherever the closed loop changes faster."""
        omega, modes = self.model.contour, self._features()
        if (modes := modes[(modes > omega[0]) & (modes < omega[-1])]).size:
            omega = np.union1d(omega, modes)
        contour = self._along(omega)
        for _ in range(_MOST_DIVISIONS):
            wide = (np.abs(phase_steps(contour.phases)) > _MOST_TURN) & contour.large
            # So many turns are noise, which more points would not resolve.
            if not 0 < wide.sum() <= 2 * (len(self.rest.poles) + 5):
                break
            extra = omega[:-1][wide, None] + np.diff(omega)[wide, None] * _DIVISIONS
            contour = self._along(omega := np.union1d(omega, extra))
        return contour

    def _features(self) -> Array:
        """Return the frequencies that the model's contour may lack."""
        return self._controller_modes

    def _along(self, omega: Array) -> Contour:
        snapshot, poles = self.around(omega), np.r_[self.model.poles, self.rest.poles]
        known = pole_phase(omega, poles, self.dt)
        phases = np.angle(snapshot.determinant()) + known
        return Contour(omega, snapshot, snapshot.loop_gain(), known, phases)

    @cached_property
    def _frequencies(self) -> Array:
        """The contour, and the point of each fast interval at which det(I + G K) is least."""
        omega, values = self._contour.omega, self._contour.snapshot.determinant()
        fast = np.flatnonzero(np.abs(np.angle(values[1:] * values[:-1].conj())) > _HIDES_A_PEAK)
        fast = fast[self._contour.large[fast]]
        shares = -(values[fast] / (values[fast + 1] - values[fast])).real
        fast, shares = fast[inside := (shares > 0) & (shares < 1)], shares[inside]
        omega = np.insert(omega, fast + 1, omega[fast] + shares * (omega[fast + 1] - omega[fast]))
        return self._seen(omega)

    def _seen(self, omega: Array) -> Array:
        """Return those of the sorted frequencies at which goals look."""
        return omega[omega >= SEEN_BELOW * self.model.band[0]]

    def frequencies(self, thorough: bool = False) -> Array:
        return self._frequencies

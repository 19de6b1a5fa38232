"""All stabilising controllers, through the Youla parameter in a basis."""

from functools import lru_cache
from typing import Any

import attrs
import numpy as np
import scipy.linalg

from designopt._arrays import Array, real_array
from designopt.control.limits import MOST_ORDER, require_at_most
from designopt.control.linsys.matrices import Matrices, diagonal
from designopt.control.linsys.response import Factorised, stability_margins
from designopt.control.structures.controllers import Adjustable
from designopt.control.structures.structure import Parameter, Sizing


def _poles(value: Any) -> Array:
    poles = real_array(value, "poles").reshape(-1)
    require_at_most(poles.size, MOST_ORDER, "the number of poles")
    return poles


@attrs.define(eq=False, slots=False)
class Youla(Adjustable):
    """The stabilising controllers whose Youla parameter is Q = Q_0 + sum of Q_k phi_k.

    The closed loop is affine in the coefficients, the parameter ``Q`` of shape
    (1 + len(poles), ncon, nmeas). So peak gains, H2 norms and step envelopes are convex in them,
    and a local optimum is global. For a stable plant G the controller is Q (I - G Q)^-1, and
    T = G Q. An unstable plant gets an observer-based controller first. The plant must be a model
    without delays; of several, the first is used.

    Parameters
    ----------
    poles : array_like
        The real, stable poles of the orthonormal functions phi_k, in s or in z. Equal poles give
        the Laguerre basis, and zeros in discrete time an FIR filter.
    initial, bounds, fixed : dict, optional
        As for `StaticGain`.

    References
    ----------
    D. C. Youla, H. A. Jabr and J. J. Bongiorno, "Modern Wiener-Hopf design of optimal controllers,
    part II: the multivariable case", IEEE Transactions on Automatic Control 21 (1976).

    Examples
    --------
    >>> import control
    >>> from designopt.control import PeakGain, Youla, tune
    >>> plant, weight = control.tf([-1, 1], [1, 2]), control.tf([1, 3], [1, 1])
    >>> design = tune(plant, Youla([-3]), PeakGain("S", weight=weight))
    >>> round(design.value, 5)    # the weight at the zero s = 1, which no controller can beat
    2.0
    """

    poles: Array = attrs.field(converter=_poles)

    def defaults(self, plant: Sizing) -> dict[str, Parameter]:
        if plant.model is None:
            raise ValueError(
                "Youla holds a copy of the plant, so it needs a model without continuous-time "
                "delays, not data, and cannot be a part of another structure"
            )
        if not (stability_margins(self.poles, plant.dt) > 0).all():
            region = "inside the unit circle" if plant.dt else "negative"
            raise ValueError(f"poles must be {region}, got {self.poles}")
        states = len(plant.model.a) + len(self.poles) * plant.nmeas
        require_at_most(states, MOST_ORDER, "the controller's order")
        scale = np.broadcast_to(plant.gain, (1 + len(self.poles), *plant.gain.shape))
        return {"Q": Parameter(np.zeros(scale.shape), scale=scale)}

    def _affine_on(self, plant: Sizing) -> bool:
        own = type(self).build is Youla.build
        return own and plant.model is not None and not plant.model.d.any()

    def build(self, plant: Sizing, /, Q: Array) -> Matrices:
        assert plant.model is not None
        a, b, c, d = plant.model
        feedback, injection = _observer(plant)
        chain, entry = (np.kron(m, np.eye(plant.nmeas)) for m in _basis(self.poles, plant.dt))
        taps = np.concatenate([feedback[:, :0], *Q[1:]], 1)
        # u and the innovation y - c x - d u, as maps of the states and y
        unit, states = np.eye(plant.nmeas), len(a) + len(chain)
        residual = np.concatenate([-c, np.zeros((plant.nmeas, len(chain))), unit], 1)
        direct = np.concatenate([feedback, taps, np.zeros_like(Q[0])], 1) + Q[0] @ residual
        try:
            u = np.linalg.solve(np.eye(plant.ncon) + Q[0] @ d, direct)
        except np.linalg.LinAlgError:
            u = np.full_like(direct, np.nan)
        innovation = residual - d @ u
        rates = np.concatenate([b @ u + injection @ innovation, entry @ innovation])
        dynamics = diagonal([a, chain]) + rates[:, :states]
        return Matrices(dynamics, rates[:, states:], u[:, :states], u[:, states:])


def _basis(poles: Array, dt: float) -> tuple[Array, Array]:
    """Return a and b of a chain of all-pass sections, whose states are orthogonal functions."""
    a, b = np.diag(poles), np.zeros((len(poles), 1))
    from_states, from_input = np.zeros(len(poles)), 1.0  # the signal that enters a section
    for k, pole in enumerate(poles):
        size = np.sqrt(1 - pole**2 if dt else -2 * pole)
        a[k] += size * from_states
        b[k] = size * from_input
        through = -pole if dt else 1.0
        from_states, from_input = through * from_states, through * from_input
        from_states[k] = size if dt else -size
    # A peak gain of about one each, so that the coefficients have the units of a gain.
    sizes = np.sqrt((1 - np.abs(poles)) / (1 + np.abs(poles)) if dt else -poles / 2)
    return a * sizes[:, None] / sizes, b * sizes[:, None]


@lru_cache(maxsize=4)
def _observer(plant: Sizing) -> tuple[Array, Array]:
    """Return F and L with A + B F and A - L C stable; zero if the plant is stable."""
    assert plant.model is not None
    a, b, c, _ = plant.model
    if Factorised(plant.model, plant.dt).stable:
        return np.zeros(b.T.shape), np.zeros(c.T.shape)
    gain = np.abs(plant.gain)
    controls, measurements = gain[:, 0] / gain[0, 0], gain[0]
    b, c = b * controls, measurements[:, None] * c
    try:
        feedback, injection = _regulator(a, b, c, plant.dt), _regulator(a.T, c.T, b.T, plant.dt).T
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "Youla needs a plant that can be stabilised, got one with an unstable mode that the "
            "controls do not reach or the measurements do not show"
        ) from error
    return -controls[:, None] * feedback, injection * measurements


def _regulator(a: Array, b: Array, c: Array, dt: float) -> Array:
    unit = np.eye(b.shape[1])
    if dt:
        cost = scipy.linalg.solve_discrete_are(a, b, c.T @ c, unit)
        return np.linalg.solve(unit + b.T @ cost @ b, b.T @ cost @ a)
    return b.T @ scipy.linalg.solve_continuous_are(a, b, c.T @ c, unit)

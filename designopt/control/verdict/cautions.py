"""What a user should know of a loop that is stable and meets its goals."""

import numpy as np
import scipy.linalg

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.response import continuous_poles
from designopt.control.linsys.time_scales import integrators
from designopt.control.loops.loop import Loop
from designopt.control.verdict.stability import Feedback

_HIGH_GAIN = 1e4  # how much faster than the plant a loop is when its gains are worth a warning
_SLOW = 1e-3  # of the plant's slowest pole; a simulation would end long before such a mode does
_OWN_MODE = 0.5  # a pole that decays at this share of one of the plant's is not the design's doing
_DWARFED = 1e-10  # of the plant's fastest pole; below about this a pole passes for an integrator
_CANCELLED = 0.01  # the relative distance of a zero from a pole; few models are that accurate
_LIGHTLY_DAMPED = 0.05
_MOST_STATES = 150  # beyond this the zeros cost more than a step of the search


def cautions(loop: Loop, feedback: Feedback | None) -> list[str]:
    """Return warnings of very fast, very slow and nearly cancelled poles."""
    found = []
    if loop.stiffness > _HIGH_GAIN:
        found.append(
            "The gains are very high, or a spare pole has drifted off: bound the parameters, limit "
            "the control effort, or lower the order."
        )
    if feedback is not None and len(feedback.joined.a):
        found += [*_slow_pole(feedback, loop.model.span[0]), *_cancellation(feedback)]
    return found


def _moving_poles(system: Matrices, dt: float) -> Array:
    poles = np.linalg.eigvals(system.a).astype(complex)
    return continuous_poles(poles[~integrators(poles, dt, np.abs(system.a).max(initial=0))], dt)


def _dwarfed_poles(feedback: Feedback, decay: float) -> Array:
    """Return the plant's poles that only a parasitic lag makes look like integrators.

    The round-off in a true integrator is far smaller than the `decay` of a loop shown to be stable.
    """
    poles = continuous_poles(np.linalg.eigvals(feedback.path.a).astype(complex), feedback.dt)
    sizes = np.abs(poles)
    return poles[(sizes > _SLOW * decay) & (sizes < _DWARFED * sizes.max(initial=0.0))]


def _slow_pole(feedback: Feedback, slowest: float) -> list[str]:
    decay = np.abs(continuous_poles(feedback.poles, feedback.dt).real).min()
    if not 0 < decay < _SLOW * slowest:
        return []
    dwarfed = _dwarfed_poles(feedback, decay)
    if not decay < _SLOW * np.abs(dwarfed).min(initial=np.inf):
        return []
    own = np.concatenate([_moving_poles(feedback.path, feedback.dt), dwarfed])
    damped = -own.real[own.real < -1e-9 * np.abs(own)]
    if decay > _OWN_MODE * damped.min(initial=np.inf):
        return []
    return [
        f"A closed-loop pole is very slow, with a time constant of {1 / decay:.2g}: add a goal "
        "that sees it, such as a limit on IntegralGain or DecayRate."
    ]


def _zeros(system: Matrices, dt: float) -> Array:
    whole = system.packed()
    mass = np.diag(np.arange(len(whole)) < len(system.a)).astype(float)
    zeros = scipy.linalg.eigvals(whole, mass)
    return continuous_poles(zeros[np.isfinite(zeros)], dt)


def _cancellation(feedback: Feedback) -> list[str]:
    """Look for a pole that would ring or grow, and a zero of the other system that hides it."""
    plant, controller, dt = feedback.path, feedback.controller, feedback.dt
    if len(set(plant.d.shape)) > 1 or not len(controller.a) or len(plant.a) > _MOST_STATES:
        return []
    for owner, other, has_pole, has_zero in (
        ("plant", "controller", plant, controller),
        ("controller", "plant", controller, plant),
    ):
        poles = _moving_poles(has_pole, dt)
        if not (poles := poles[-poles.real < _LIGHTLY_DAMPED * np.abs(poles)]).size:
            continue
        gaps = np.abs(poles[:, None] - _zeros(has_zero, dt)).min(axis=1, initial=np.inf)
        if (hidden := poles[gaps < _CANCELLED * np.abs(poles)]).size:
            kind = "unstable" if hidden[0].real > 0 else "lightly damped"
            return [
                f"A zero of the {other} nearly cancels the {owner}'s {kind} pole at "
                f"{abs(hidden[0]):.4g} rad/s: tune on several plants, in case it moves."
            ]
    return []

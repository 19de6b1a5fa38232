"""Independent ways to get what designopt.control computes, and some shared problems."""

import control
import numpy as np
import scipy.linalg
from scipy.optimize import minimize_scalar

s = control.tf("s")
LAGS = 1 / (s + 1) ** 3
WOOD_BERRY = control.tf(
    [[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
)
WOOD_BERRY_DELAY = np.array([[1.0, 3], [7, 3]])


def response(system, omega):
    """Evaluate with python-control, shape (N, outputs, inputs)."""
    omega = np.atleast_1d(omega)
    points = np.exp(1j * omega * system.dt) if system.isdtime(strict=True) else 1j * omega
    return np.moveaxis(system(points, squeeze=False), -1, 0)


def peak(curve, omega):
    """The largest singular value of `curve` on a grid, its highest points polished by SciPy."""

    def gain(w):
        return np.linalg.norm(curve(np.atleast_1d(w)), 2, axis=(1, 2))

    values = gain(omega)
    summits = 1 + np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    polished = [
        -minimize_scalar(
            lambda t, i=i: -gain(omega[i] + t * (omega[i + 1] - omega[i - 1]))[0],
            bounds=(-0.5, 0.5),
            options={"xatol": 1e-8},
        ).fun
        for i in summits[np.argsort(values[summits])[-5:]]
    ]
    return max([values.max(), *polished])


def norm(system):
    """The H-infinity norm of a StateSpace, from plain solves on a grid that has the poles."""
    poles, discrete = np.linalg.eigvals(system.A), system.isdtime(strict=True)
    if (np.abs(poles).max() >= 1) if discrete else (poles.real.max() >= 0):
        return np.inf
    roots = np.log(poles[poles != 0] + 0j) / system.dt if discrete else poles
    high = np.pi / system.dt if discrete else 1e4 * np.abs(roots).max()
    near = (roots.imag[:, None] + roots.real[:, None] * np.linspace(-3, 3, 12)).ravel()
    omega = np.r_[0, np.geomspace(np.abs(roots).min() / 1e3, high, 700), near]

    def curve(w):
        points = np.exp(1j * w * system.dt) if discrete else 1j * w
        shifted = points[:, None, None] * np.eye(system.nstates) - system.A
        return system.C @ np.linalg.solve(shifted, system.B[None]) + system.D

    return peak(curve, np.unique(omega[(omega >= 0) & (omega <= high)]))


def sensitivity_peak(plant, controller, delay=0.0):
    """max |S| of a loop with delays."""

    def curve(omega):
        process = response(plant, omega) * np.exp(-1j * omega[:, None, None] * delay)
        return np.linalg.inv(np.eye(plant.noutputs) + process @ response(controller, omega))

    high = np.pi / plant.dt if plant.dt else 1e3
    return peak(curve, np.geomspace(1.1e-3, high, 1500))


def random_system(rng, states, outputs, inputs, dt=0, margin=0.3):
    """A random StateSpace whose worst pole is `margin` inside the stable region."""
    a = rng.normal(size=(states, states))
    poles = np.linalg.eigvals(a)
    if dt:
        a /= np.abs(poles).max() * (1 + margin)
    else:
        a -= (poles.real.max() + margin) * np.eye(states)
    b, c = rng.normal(size=(states, inputs)), rng.normal(size=(outputs, states))
    return control.ss(a, b, c, rng.normal(size=(outputs, inputs)), dt)


def regulator(rng, states=3, controls=2, dt=0):
    """A state-feedback problem with z = (x, u), w on every state, and an unstable plant."""
    a, b, unit = (
        rng.normal(size=(states, states)),
        rng.normal(size=(states, controls)),
        np.eye(states),
    )
    c = np.r_[unit, np.zeros((controls, states)), unit]
    d = np.zeros((2 * states + controls, states + controls))
    d[states : states + controls, states:] = np.eye(controls)
    return control.ss(a + 0.5 * unit, np.c_[unit, b], c, d, dt), a + 0.5 * unit, b


def state_feedback_optimum(a, b):
    """The least H-infinity norm of `regulator` in continuous time, by Riccati bisection."""
    low, high = 0.0, 1e3
    for _ in range(50):
        level, unit = (low + high) / 2, np.eye(len(a))
        hamiltonian = np.block([[a, unit / level**2 - b @ b.T], [-unit, -a.T]])
        feasible = np.abs(np.linalg.eigvals(hamiltonian).real).min() > 1e-7
        if feasible:
            basis = scipy.linalg.schur(hamiltonian, sort="lhp")[1][:, : len(a)]
            cost = basis[len(a) :] @ np.linalg.inv(basis[: len(a)])
            feasible = np.linalg.eigvalsh(cost + cost.T).min() >= 0
        low, high = (low, level) if feasible else (level, high)
    return high


def data(system, omega, delay=0.0):
    """Frequency-response data of a system."""
    values = response(system, omega) * np.exp(-1j * omega[:, None, None] * delay)
    return control.frd(np.moveaxis(values, 0, -1), omega, dt=system.dt)

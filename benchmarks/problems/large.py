"""Large finite problems, all convex. Each maker returns (values, jacobian, x0)."""

import numpy as np


class Case(tuple):
    """(values, jacobian, x0). `model(ops, x)` states the same pieces in a modelling language."""

    def __new__(cls, values, jacobian, x0, model):
        case = super().__new__(cls, (values, jacobian, x0))
        case.model = model
        return case


def enclosing_ball(n, p, seed=0):
    """The squared radius of the smallest ball around p points."""
    centres = np.random.default_rng(seed).normal(size=(p, n))
    squares = (centres**2).sum(axis=1)
    return Case(
        lambda x: x @ x - 2 * (centres @ x) + squares,
        lambda x: 2 * (x - centres),
        np.ones(n),
        lambda ops, x: ops.sum_squares(x) + ops.affine(-2 * centres, x, squares),
    )


def low_delay_filter(taps, points, edge=0.3):
    """Complex Chebyshev FIR design, which the Remez exchange cannot do."""
    half = points // 2
    omega = np.pi * np.r_[np.linspace(0, edge, half), np.linspace(edge + 4 / taps, 1, half)]
    desired = np.exp(-1j * omega * taps / 3) * (np.arange(points) < half)
    basis = np.exp(-1j * np.outer(omega, np.arange(taps)))

    def jacobian(x):
        error = basis @ x - desired
        return (np.exp(-1j * np.angle(error))[:, None] * basis).real

    def model(ops, x):
        real = ops.affine(basis.real, x, -desired.real)
        return ops.hypot(real, ops.affine(basis.imag, x, -desired.imag))

    return Case(lambda x: np.abs(basis @ x - desired), jacobian, np.full(taps, 1e-3), model)


def linear_fit(n, points, seed=1):
    """A Chebyshev fit to noisy data: a linear program with two pieces for each point."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(points, n))
    data = matrix @ rng.normal(size=n) + rng.uniform(-1, 1, points)
    matrix, data = np.r_[matrix, -matrix], np.r_[data, -data]
    return Case(
        lambda x: matrix @ x - data,
        lambda x: matrix,
        np.zeros(n),
        lambda ops, x: ops.affine(matrix, x, -data),
    )


def scenarios(n, p, seed=2):
    """A smooth nonlinear cost under p sampled operating conditions."""
    rng = np.random.default_rng(seed)
    gain, drift = rng.normal(size=(2, p, n)) / np.sqrt(n)
    offset = rng.normal(size=p)

    def values(x):
        return np.logaddexp(0, gain @ x + offset) + (drift @ x) ** 2 + x @ x / 100

    def jacobian(x):
        return (
            gain / (1 + np.exp(-gain @ x - offset))[:, None]
            + 2 * (drift @ x)[:, None] * drift
            + x / 50
        )

    def model(ops, x):
        smooth = ops.softplus(ops.affine(gain, x, offset))
        return smooth + ops.affine(drift, x, 0) ** 2 + ops.sum_squares(x) / 100

    return Case(values, jacobian, np.ones(n), model)


CASES = {
    "ball, 20 x 2,000": lambda: enclosing_ball(20, 2_000),
    "ball, 100 x 20,000": lambda: enclosing_ball(100, 20_000),
    "filter, 20 x 1,000": lambda: low_delay_filter(20, 1_000),
    "filter, 60 x 3,000": lambda: low_delay_filter(60, 3_000),
    "linear fit, 50 x 20,000": lambda: linear_fit(50, 10_000),
    "scenarios, 50 x 10,000": lambda: scenarios(50, 10_000),
}

"""Semi-infinite problems in one form: the published ones, approximations and filters."""

from collections.abc import Callable
from functools import partial

import attrs
import numpy as np
from numpy.polynomial.chebyshev import chebvander

from benchmarks.problems import semi_infinite
from benchmarks.problems.luksan_vlcek import jacobian as complex_step


@attrs.frozen(eq=False, kw_only=True)
class Case:
    """Minimise the worst phi (or |phi|) over some boxes, or `objective` subject to phi <= 0.

    `at(y)` returns phi at the points y and its Jacobian, as two functions of x. It does the work
    that depends on y alone, which a solver with a fixed grid pays for once.
    """

    name: str
    at: Callable
    boxes: list[np.ndarray]
    x0: np.ndarray
    absolute: bool = False
    objective: Callable | None = None
    bounds: np.ndarray | None = None
    best: float | None = None


def published(problem):
    """Restate a problem of semi_infinite.py. Its two families, if it has two, are r and -r."""
    phi, box = problem.families[0]

    def at(y):
        values = partial(_swapped, phi, y)
        return values, partial(complex_step, values)

    return Case(
        name=problem.name, at=at, boxes=[box], x0=problem.x0, objective=problem.objective,
        absolute=len(problem.families) == 2, bounds=problem.bounds, best=problem.best,
    )  # fmt: skip


def _swapped(phi, y, x):
    return phi(x, y)


def _linear(basis, target):
    return lambda x: basis @ x - target, lambda x: basis


def polynomial(degree):
    """The best polynomial, in Chebyshev's basis, for a rounded corner that lies off centre."""
    return Case(
        name=f"polynomial, degree {degree}",
        at=lambda t: _linear(chebvander(t, degree), np.hypot(t - 0.2, 0.05)),
        boxes=[np.array([[-1.0, 1.0]])],
        x0=np.zeros(degree + 1),
        absolute=True,
    )


def rational(degree):
    """The best ratio of two polynomials of one degree for sqrt(t + 1.05)."""

    def at(t):
        basis, target = chebvander(t, degree), np.sqrt(t + 1.05)

        def parts(x):
            return basis @ x[: degree + 1], 1 + basis[:, 1:] @ x[degree + 1 :]

        def jacobian(x):
            top, bottom = parts(x)
            return np.c_[basis, -(top / bottom)[:, None] * basis[:, 1:]] / bottom[:, None]

        return lambda x: np.divide(*parts(x)) - target, jacobian

    return Case(
        name=f"rational, degree {degree}",
        at=at,
        boxes=[np.array([[-1.0, 1.0]])],
        x0=np.r_[1.0, 0.5, np.zeros(2 * degree - 1)],
        absolute=True,
    )


def _low_pass(taps):
    """The pass band, the stop band, and a frequency between them, in radians a sample."""
    edges = np.pi * np.array([0, 0.3, 0.3 + 4 / taps, 1])
    return list(edges.reshape(2, 1, 2)), edges[1:3].mean()


def linear_phase(taps):
    """A low-pass filter of an odd number of symmetric taps; x holds its cosine coefficients."""
    bands, cut = _low_pass(taps)
    orders = np.arange(taps // 2 + 1)
    return Case(
        name=f"linear phase, {taps} taps",
        at=lambda omega: _linear(np.cos(np.outer(omega, orders)), omega < cut),
        boxes=bands,
        x0=np.zeros(orders.size),
        absolute=True,
    )


def low_delay(taps):
    """A low-pass filter whose delay is a third of its length."""
    bands, cut = _low_pass(taps)

    def at(omega):
        basis = np.exp(-1j * np.outer(omega, np.arange(taps)))
        error, _ = _linear(basis, np.exp(-1j * omega * taps / 3) * (omega < cut))
        return (
            lambda x: np.abs(error(x)),
            lambda x: (np.exp(-1j * np.angle(error(x)))[:, None] * basis).real,
        )

    return Case(name=f"low delay, {taps} taps", at=at, boxes=bands, x0=np.full(taps, 1e-3))


# A uniform grid in three or more dimensions is out of reach, so those problems are left out.
PUBLISHED = [published(each) for each in semi_infinite.PROBLEMS if len(each.families[0][1]) < 3]
DESIGNS = [
    polynomial(8),
    polynomial(30),
    rational(2),
    linear_phase(31),
    linear_phase(101),
    low_delay(20),
    low_delay(40),
]

"""Discrete transfer functions in the variable w = z - 1.

Fast sampling crowds the poles near z = 1. The coefficients in z then hold them in their last
digits, or not at all, while those in w show which digits are left.
"""

from fractions import Fraction
from math import comb

import numpy as np

from designopt._arrays import EPS, Array

_NOISE = 8 * EPS  # in a coefficient, which is seldom the result of just one rounding
_CROWDED = 1e4  # the digits that are lost near z = 1, as a factor, before shifting is considered
MOST_DEGREE = 40  # beyond this the binomials lose more than shifting can gain
_MOST_DOUBT = 0.01  # in the response; more, and it is another plant that would be tuned
_SUBTRACTED_BITS = 60  # after the point, in a difference of numbers of about one
_LOW_GAIN = 100.0  # a plant's gain, before it was scaled, may have been this far below one
_HIGH_GAIN_ERROR = 1e-8  # in the numerator, if a gain of up to 1e7 was sampled with the plant
_FAR_ZERO = 0.3  # of the slowest pole: a zero beyond this is not one at z = 1


def shifted(coefficients: Array) -> tuple[Array, Array]:
    """Return the coefficients of p(1 + w), and how far rounding those of p may have moved them.

    Trailing ones that are no more than that are made zero: they are roots at z = 1.
    """
    rising = [Fraction(each) for each in coefficients[::-1].tolist()]
    terms = [[comb(i, k) * a for i, a in enumerate(rising)] for k in range(len(rising))]
    values = np.array([float(sum(row)) for row in terms])
    noise = _NOISE * np.array([float(sum(map(abs, row))) for row in terms])
    values[: (np.abs(values) > noise).argmax()] = 0.0
    return values[::-1], noise[::-1]


def gains_by_shifting(denominator: Array) -> bool:
    """Return whether the coefficients in w lose fewer digits on the unit circle than those in z."""
    values, _ = shifted(denominator)
    w = np.expm1(1j * np.geomspace(1e-8, 3.1, 60))
    sizes = np.abs(np.polyval(values, w)) + 1e-300
    in_z, in_w = np.abs(denominator).sum() / sizes, np.polyval(np.abs(values), np.abs(w)) / sizes
    return bool(in_w.max() < _CROWDED**2 and max(_CROWDED, in_w.max()) < in_z.max())


def resolved(numerator: Array, denominator: Array, what: str) -> tuple[Array, Array, float]:
    """Return both polynomials in w, and the gain at z = 1 that moving a zero there has removed.

    Raise ValueError if slow poles or zeros were lost when the coefficients were rounded.
    """
    (top, _), (bottom, noise) = shifted(numerator), shifted(denominator)
    others = np.trim_zeros(bottom, "b")
    if len(others) < 2 or not top.any():
        return top, bottom, 0.0
    slowest = np.abs(np.roots(others)).min()
    error = np.polyval(noise, slowest)
    doubt = error / (abs(others[-1]) * slowest ** (len(bottom) - len(others)))
    # Sampling finds the numerator as the difference of two polynomials like the denominator, and
    # leaves their round-off in it. Its last bits show that, unless it has been scaled since.
    size = np.polyval(np.abs(top), slowest)
    if not np.any(np.ldexp(numerator, _SUBTRACTED_BITS) % 1):
        doubt = max(doubt, error / size)
    # A zero that is this close to z = 1 may be there, and would then cancel an integrator.
    nearness = abs(top[-1]) / size
    moved = len(top) > 1 and 0 < nearness < min(max(_LOW_GAIN * doubt, _HIGH_GAIN_ERROR), _FAR_ZERO)
    if doubt > _MOST_DOUBT or (moved and nearness > _MOST_DOUBT):
        raise ValueError(
            f"{what} is sampled so fast that the coefficients of a TransferFunction no longer hold "
            "its slow poles and zeros; make it a StateSpace before sampling, as in "
            "control.c2d(control.ss(G), dt)"
        )
    if not moved:
        return top, bottom, 0.0
    return np.append(top[:-1], 0.0), bottom, abs(top[-1] / others[-1])

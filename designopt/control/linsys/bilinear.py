"""The exact bilinear image of a discrete transfer function."""

from fractions import Fraction

import control
import numpy as np

from designopt._arrays import Array


def is_delicate(system: control.TransferFunction) -> bool:
    """Whether a denominator nearly cancels on the unit circle, as when poles cluster near it."""
    for denominator in (entry for row in system.den for entry in row):
        circle = np.exp(1j * np.angle(np.roots(denominator)))
        least = np.abs(np.polyval(denominator, circle)).min(initial=np.inf)
        if least < 1e-5 * np.abs(denominator).sum():
            return True
    return False


def continuous_image(system: control.TransferFunction) -> control.TransferFunction:
    """Substitute z = (1 + s) / (1 - s), which maps z = exp(j w) to s = j tan(w / 2).

    Poles that cluster near z = 1 or -1 are then spread out, so the coefficients, rounded only at
    the end, determine them far better.
    """
    tops, bottoms = [], []
    for numerators, denominators in zip(system.num, system.den, strict=True):
        pairs = zip(numerators, denominators, strict=True)
        tops.append([_substituted(top, len(bottom) - 1) for top, bottom in pairs])
        bottoms.append([_substituted(bottom, len(bottom) - 1) for bottom in denominators])
    return control.tf(tops, bottoms, 0)


def _substituted(coefficients: Array, degree: int) -> list[float]:
    """Return (1 - s)^degree p((1 + s) / (1 - s)), by Horner's rule in exact fractions."""
    padded = [0.0] * (degree + 1 - len(coefficients)) + [float(each) for each in coefficients]
    total, power = np.array([Fraction(padded[0])]), np.array([Fraction(1)])
    for coefficient in padded[1:]:
        power = np.append(-power, 0) + np.append(0, power)
        total = np.append(total, 0) + np.append(0, total) + Fraction(coefficient) * power
    return [float(each) for each in total]

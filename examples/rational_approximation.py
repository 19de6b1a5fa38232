"""The best approximation of exp(t) on [-1, 1] by a ratio of two quadratics.

The error is not linear in the coefficients, and a constraint keeps poles out of the interval.
Derivatives come from differences. Both the error and the constraint are proved for every t.
"""

import matplotlib.pyplot as plt
import numpy as np

import designopt as do
from designopt import plots


def denominator(x, t):
    return 1 + x[3] * t + x[4] * t**2


def error(x, t):
    return (x[0] + x[1] * t + x[2] * t**2) / denominator(x, t) - np.exp(t)


interval = do.Interval(-1, 1)
worst = do.semi_infinite_max(error, interval, absolute=True, name="error")
no_pole = do.semi_infinite_max(lambda x, t: 0.1 - denominator(x, t), interval, name="no pole")
result = do.minimize(worst, [1, 0, 0, 0, 0], constraints=[no_pole], certify=True)
print(result)
pade = [1, 1 / 2, 1 / 12, -1 / 2, 1 / 12]
print(f"\nThe Pade approximant of the same degrees is off by up to {worst(pade):.3g}.")

# If the error alternates in sign over 6 lobes, no such ratio beats the lowest of them
# (de la Vallee Poussin's theorem).
errors = error(result.x, np.linspace(-1, 1, 100_001))
lobes = np.split(np.abs(errors), np.flatnonzero(np.diff(errors > 0)) + 1)
heights = [lobe.max() for lobe in lobes]
print(f"The optimum lies between {min(heights):.7e} and {max(heights):.7e}.")
assert result.success
assert len(heights) == 6 and max(heights) <= result.certificate.upper
assert np.allclose(heights, result.fun, rtol=1e-6, atol=0)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plots.semi_infinite(worst, result, ax=left).set_xlabel("t")
plots.convergence(result, ax=right)
figure.suptitle("Best ratio of quadratics to exp(t)")
figure.savefig("rational_approximation.png", dpi=150)

"""Derivatives from autograd, for the side lobes of an antenna array.

A Jacobian is a plain callable, so automatic differentiation needs no adapter. With JAX, pass
``jax.jit(jax.jacfwd(pattern))`` and switch on ``jax_enable_x64``.
"""

import autograd
import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np

import designopt as do
from designopt import plots

PAIRS, BEAM = 5, 15  # pairs of elements; degrees from broadside at which the side lobes begin
POSITIONS = (np.arange(PAIRS) + 0.5) / 2  # in wavelengths from the centre


def pattern(x, degrees):
    """The field relative to broadside. x weights all pairs but the innermost, whose weight is 1."""
    weights = anp.concatenate((anp.ones(1), x))
    phases = 2 * np.pi * anp.outer(anp.sin(anp.radians(degrees)), POSITIONS)
    return anp.dot(anp.cos(phases), weights) / anp.sum(weights)


side_lobes = do.semi_infinite_max(
    pattern, do.Interval(BEAM, 90), autograd.jacobian(pattern), absolute=True, name="side lobes"
)
result = do.minimize(side_lobes, np.ones(PAIRS - 1))
print(result)

# Dolph's array is the optimum: its pattern is a Chebyshev polynomial.
dolph = 1 / np.cosh((2 * PAIRS - 1) * np.arccosh(1 / np.cos(np.pi / 2 * np.sin(np.radians(BEAM)))))
print(f"\nSide lobes at {20 * np.log10(result.fun):.4f} dB; Dolph's at {20 * np.log10(dolph):.4f}.")
assert result.success and result.njev > 0
assert abs(result.fun - dolph) <= 1e-7 * dolph

ax = plots.semi_infinite(side_lobes, result)
ax.set(xlabel="angle from broadside (degrees)", ylabel="field relative to the main beam")
plt.savefig("autograd_derivatives.png", dpi=150)

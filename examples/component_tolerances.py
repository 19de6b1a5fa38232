"""An LC low-pass filter that meets its specification with any parts within 5% of their values.

The index set is a box of four dimensions: the error of each of three parts, and frequency. The
variables are in henries and farads; they need no scaling. The loss and the rejection are proved for
every combination of parts, at every frequency.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import designopt as do

OHMS, TOLERANCE = 50, 0.05
PASS, STOP, REJECTION = 10e6, 25e6, 25  # Hz, Hz, dB
START = np.array([1e-6, 500e-12, 1.2e-6])


def loss(parts, y):
    """Insertion loss in dB of a series L, a shunt C and a series L. y[:, 3] is the frequency."""
    s = 2j * np.pi * y[:, 3]
    first, shunt, second = (parts * (1 + y[:, :3]) * [1 / OHMS, OHMS, 1 / OHMS]).T * s
    return 20 * np.log10(np.abs(2 + first + second + shunt * (1 + first) * (1 + second)) / 2)


def specifications(tolerance):
    def box(low, high):
        return do.Box([-tolerance] * 3 + [low], [tolerance] * 3 + [high])

    passing = do.semi_infinite_max(loss, box(0, PASS), name="pass-band loss")
    stopping = do.semi_infinite_max(
        lambda parts, y: -loss(parts, y), box(STOP, 4 * STOP), name="stop-band gain"
    )
    return passing, stopping


def design(tolerance):
    passing, stopping = specifications(tolerance)
    rejection = scipy.optimize.NonlinearConstraint(stopping, -np.inf, -REJECTION)
    return do.minimize(passing, START, bounds=[(0, None)] * 3, constraints=rejection, certify=True)


nominal, robust = design(0), design(TOLERANCE)
print(robust, end="\n\n")
passing, stopping = specifications(TOLERANCE)
for label, result in ("exact parts", nominal), ("5% parts", robust):
    print(
        f"Designed for {label}, built from 5% parts: loss up to {passing(result.x):.3f} dB, "
        f"rejection down to {-stopping(result.x):.2f} dB"
    )

# SLSQP, on the corners of the box and a grid of frequencies, must find the same optimum.
corners = TOLERANCE * np.array(list(itertools.product((-1, 1), repeat=3)))


def at_corners(parts, frequencies):
    y = np.c_[corners.repeat(len(frequencies), axis=0), np.tile(frequencies, len(corners))]
    return loss(parts, y).reshape(len(corners), -1)


def margins(z):
    ripple = at_corners(z[:3] * START, np.linspace(0, PASS, 400))
    return np.r_[z[3] - ripple.ravel(), at_corners(z[:3] * START, [STOP]).ravel() - REJECTION]


peer = scipy.optimize.minimize(
    lambda z: z[3], np.ones(4), constraints={"type": "ineq", "fun": margins}, tol=1e-10
)
assert nominal.success and robust.success
assert abs(robust.certificate.upper - peer.fun) <= 1e-4 * peer.fun

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for ax, f in (left, np.linspace(0, PASS, 200)), (right, np.linspace(0.9 * STOP, 1.1 * STOP, 50)):
    for label, result in ("designed for exact parts", nominal), ("designed for 5% parts", robust):
        losses = at_corners(result.x, f)
        worst = losses.max(axis=0) if ax is left else losses.min(axis=0)
        ax.plot(f / 1e6, worst, label=label)
    ax.set_xlabel("frequency (MHz)")
    ax.grid(alpha=0.3)
right.plot([STOP / 1e6, 1.1 * STOP / 1e6], [REJECTION] * 2, "k--", lw=1, label="required")
left.set(title="Pass band", ylabel="greatest loss with 5% parts (dB)")
right.set(title="Edge of the stop band", ylabel="least loss with 5% parts (dB)")
right.legend()
figure.savefig("component_tolerances.png", dpi=150)

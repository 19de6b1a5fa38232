"""A low-pass FIR filter with less delay than linear phase allows.

A symmetric filter of 31 taps delays by 15 samples. Asking for 10 makes the error complex, which
the Remez exchange cannot handle. Frequencies are in cycles per sample. The error is proved at every
frequency in the bands.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.signal

import designopt as do
from designopt import plots

TAPS, DELAY = 31, 10
PASS, STOP, STOP_WEIGHT = 0.10, 0.17, 10


def weighted(f):
    """Return the matrix that maps taps to the weighted response, and the response wanted."""
    passing = f < (PASS + STOP) / 2
    basis = np.exp(-2j * np.pi * np.outer(f, np.arange(TAPS)))
    return np.where(passing, 1, STOP_WEIGHT)[:, None] * basis, passing * basis[:, DELAY]


class Error(do.SemiInfiniteMax):
    name = "weighted error"
    index_set = do.Interval(0, PASS) | do.Interval(STOP, 0.5)

    def values(self, taps, f):
        basis, wanted = weighted(f)
        return np.abs(basis @ taps - wanted)

    def jacobian(self, taps, f):
        basis, wanted = weighted(f)
        return (np.exp(-1j * np.angle(basis @ taps - wanted))[:, None] * basis).real


result = do.minimize(Error(), np.zeros(TAPS), certify=True)
print(result)

symmetric = scipy.signal.remez(2 * DELAY + 1, [0, PASS, STOP, 0.5], [1, 0], weight=[1, STOP_WEIGHT])
padded = np.pad(symmetric, (0, TAPS - symmetric.size))
print(f"\nThe best linear-phase filter with the same delay has an error of {Error()(padded):.4f}.")

# |e| >= Re(e exp(-i angle)) for any angle, so a linear program bounds the optimum from below.
f = np.r_[np.linspace(0, PASS, 50), np.linspace(STOP, 0.5, 150), [p.point for p in result.active]]
basis, wanted = weighted(f)
angles = np.angle(basis @ result.x - wanted) + np.array([[-0.5], [-0.002], [0.002], [0.5]])
turns = np.exp(-1j * angles)
rows = (turns[..., None] * basis).real.reshape(-1, TAPS)
bound = scipy.optimize.linprog(
    np.eye(TAPS + 1)[-1],
    np.c_[rows, -np.ones(len(rows))],
    (turns * wanted).real.ravel(),
    bounds=(None, None),
).fun
print(f"No {TAPS} taps can do better than {bound:.6f}.")
assert result.success
assert abs(result.certificate.upper - bound) <= 1e-5 * bound

figure, (top, bottom) = plt.subplots(2, figsize=(7, 6), sharex=True, layout="constrained")
for taps, label in (
    (symmetric, f"{symmetric.size} taps, linear phase"),
    (result.x, f"{TAPS} taps, low delay"),
):
    f, response = scipy.signal.freqz(taps, worN=2000, fs=1)
    top.plot(f, 20 * np.log10(np.abs(response)), label=label)
top.set(
    title=f"Low-pass filters with a delay of {DELAY} samples", ylabel="gain (dB)", ylim=(-70, 5)
)
top.grid(alpha=0.3)
top.legend()
plots.semi_infinite(Error(), result, ax=bottom).set_xlabel("frequency (cycles per sample)")
figure.savefig("low_delay_filter.png", dpi=150)

"""A linear-phase band-pass filter whose gain stays bounded in the transition bands.

The Remez exchange ignores the transition bands. When one is much wider than the other, its filter
resonates there. Here the gain must be monotone in them, which keeps it between the levels of
the bands on either side. Frequencies are in cycles per sample. The ripple and the
monotony are proved at every frequency.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.signal

import designopt as do

HALF = 30  # the filter has 2 HALF + 1 taps
ORDERS = np.arange(HALF + 1)
EDGES = [0, 0.10, 0.13, 0.25, 0.36, 0.5]
lower_stop, lower_gap, passing, upper_gap, upper_stop = map(do.Interval, EDGES[:-1], EDGES[1:])


def cosines(f):
    """The amplitude at the frequencies f is cosines(f) @ x."""
    return np.cos(2 * np.pi * np.outer(f, ORDERS))


def slopes(f):
    """The amplitude's derivative by angular frequency is slopes(f) @ x."""
    return -ORDERS * np.sin(2 * np.pi * np.outer(f, ORDERS))


def deviation(target, bands, name):
    return do.semi_infinite_max(
        lambda x, f: cosines(f) @ x - target,
        bands,
        lambda x, f: cosines(f),
        absolute=True,
        name=name,
    )


def monotone(sign, band, name):
    return do.semi_infinite_max(
        lambda x, f: sign * slopes(f) @ x, band, lambda x, f: sign * slopes(f), name=name
    )


ripple = do.maximum(
    deviation(1, passing, "pass band"), deviation(0, lower_stop | upper_stop, "stop bands")
)
limits = [monotone(-1, lower_gap, "rising edge"), monotone(1, upper_gap, "falling edge")]
result = do.minimize(ripple, np.zeros(HALF + 1), constraints=limits, certify=True)
print(result)

taps = np.r_[result.x[:0:-1] / 2, result.x[0], result.x[1:] / 2]
remez = scipy.signal.remez(taps.size, EDGES, [0, 1, 0], grid_density=64)
figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
print()
for each, label in (remez, "remez"), (taps, "bounded transitions"):
    f, response = scipy.signal.freqz(each, worN=4000, fs=1)
    worst = ripple(np.r_[each[HALF], 2 * each[HALF + 1 :]])
    print(f"{label}: ripple {worst:.5f}, largest gain {np.abs(response).max():.3f}")
    ax.plot(f, 20 * np.log10(np.abs(response)), label=f"{label} (ripple {worst:.4f})")
for gap in lower_gap, upper_gap:
    ax.axvspan(gap.low, gap.high, color="0.92", zorder=0)
ax.set(xlabel="frequency (cycles per sample)", ylabel="gain (dB)", xlim=(0, 0.5))
ax.set(title=f"Band-pass filters of {taps.size} taps; transition bands shaded", ylim=(-70, None))
ax.grid(alpha=0.3)
ax.legend(loc="upper left")
figure.savefig("band_pass_filter.png", dpi=150)

# On a grid this is a linear program. Its optimum lies a little below the true one.
rows, ceilings = [], []
for band, target in (lower_stop, 0), (passing, 1), (upper_stop, 0):
    basis = cosines(np.linspace(band.low, band.high, 400))
    rows += [np.c_[basis, -np.ones(400)], np.c_[-basis, -np.ones(400)]]
    ceilings += [np.full(400, target), np.full(400, -target)]
for band, sign in (lower_gap, -1), (upper_gap, 1):
    rows.append(np.c_[sign * slopes(np.linspace(band.low, band.high, 400)), np.zeros(400)])
    ceilings.append(np.zeros(400))
bound = scipy.optimize.linprog(
    np.eye(HALF + 2)[-1], np.vstack(rows), np.concatenate(ceilings), bounds=(None, None)
).fun
print(f"A linear program on 2,000 frequencies gives the lower bound {bound:.6f}.")
assert result.success
assert bound <= result.fun <= result.certificate.upper <= 1.002 * bound

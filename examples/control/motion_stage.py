"""A PID with two notches for a motion stage, tuned on a measured frequency response.

The stage is a mass of 5 kg with two flexible modes and 0.3 ms of delay. The data are a simulated
swept-sine test with 1% noise. The tuning sees only the data; the stage itself judges the result.
"""

import matplotlib.pyplot as plt
import numpy as np

from designopt.control import PID, IntegralGain, Notch, PeakGain, Plant, Series, plots, tune


def stage(hertz):
    """Return the response from force to position, in m/N."""
    s = 2j * np.pi * hertz
    modes = [(2 * np.pi * 180, 0.02, -0.6), (2 * np.pi * 700, 0.015, 1.2)]
    flexible = sum(share / (s**2 + 2 * damping * w * s + w**2) for w, damping, share in modes)
    return (1 / s**2 + flexible) / 5 * np.exp(-3e-4 * s)


# Goals hold at the measured frequencies, so the sweep must be fine enough to show each peak.
hertz = np.r_[np.geomspace(0.5, 100, 120, endpoint=False), np.geomspace(100, 3000, 500)]
noise = np.random.default_rng(0).normal(scale=0.01, size=(2, hertz.size))
data = Plant.from_data(hertz=hertz, response=stage(hertz) * (1 + noise[0] + 1j * noise[1]))

# The phase is least certain at high frequencies, so the loop gain must stay small there.
limits = [
    PeakGain("S", limit=2),
    PeakGain("T", band=(2 * np.pi * 400, 2 * np.pi * 3000), limit=0.3),
]

# The notches are placed by eye; the tuning moves them, and sets their depths and widths.
pid, notches = PID(fixed={"tf": 3e-4}), [Notch(2 * np.pi * 175), Notch(2 * np.pi * 680)]
options = {"constraints": limits, "starts": 1, "tol": 1e-3}  # the data hold no more digits
plain = tune(data, pid, IntegralGain(), **options)
notched = tune(data, Series([pid, *notches]), IntegralGain(), **options)
print(notched)
print(f"\nThe notches allow {notched.value / plain.value:.1f} times the integral gain.")

dense = np.geomspace(0.05, 1e4, 5000)
designs = {"PID": plain, "PID and notches": notched}
loops = {name: stage(dense) * each.controller(2j * np.pi * dense) for name, each in designs.items()}
for loop in loops.values():
    # With three integrators the loop is stable if the phase of 1 + L rises by 270 degrees.
    phase = np.unwrap(np.angle(1 + loop))
    assert round((phase[-1] - phase[0]) / (np.pi / 2)) == 3
    # The limits hold about as well as the data do.
    assert np.abs(1 / (1 + loop)).max() < 2.1
    assert np.abs(loop / (1 + loop))[dense > 400].max() < 0.315
assert plain.success
assert notched.success
assert notched.value > 100 * plain.value

figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
axes[0, 0].loglog(hertz, np.abs(data.system.frdata[0, 0]), ".", markersize=2)
axes[0, 0].set(title="the measured stage", ylabel="gain (m/N)")
for colour, (name, loop) in zip(["0.6", "C0"], loops.items(), strict=True):
    axes[0, 1].loglog(dense, np.abs(loop), color=colour, label=name)
    axes[1, 0].semilogx(dense, np.abs(1 / (1 + loop)), color=colour, label=name)
axes[0, 1].set(title="loop gain on the true stage", ylabel="|L|", ylim=(1e-2, 1e2))
axes[1, 0].axhline(2, color="firebrick", linestyle=":", label="limit 2")
axes[1, 0].set(title="sensitivity on the true stage", ylabel="|S|", ylim=(0, 2.6))
for ax in axes.flat[:3]:
    ax.set(xlabel="frequency (Hz)", xlim=(1, 3000))
    ax.grid(alpha=0.3)
axes[0, 1].legend(fontsize="small")
axes[1, 0].legend(fontsize="small", loc="upper center", ncols=3)
plots.nyquist(notched, ax=axes[1, 1])
figure.savefig("motion_stage.png", dpi=110)

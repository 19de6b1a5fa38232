"""One controller for a tank at three levels, whose gain, lag and delay all change."""

import control
import matplotlib.pyplot as plt
import numpy as np

from designopt.control import PID, DiskMargin, IntegralGain, Plant, plots, tune

plants = [
    Plant(control.tf(gain, [lag, 1]) * control.tf(1, [3, 1]), delay=delay, name=name)
    for name, gain, lag, delay in [
        ("low", 1.0, 12, 4.0),
        ("mid", 1.8, 25, 2.5),
        ("high", 2.6, 45, 2.0),
    ]
]
design = tune(plants, PID(fixed={"tf": 1.0}), IntegralGain(), constraints=DiskMargin(limit=0.7))
print(design)

# The least disk margin, 1 / max |S - 1/2| over the three plants, is at its limit.
s = 1j * np.geomspace(1e-3, 10, 5000)
loops = np.array([each.system(s) * np.exp(-each.delay * s) for each in plants]) * design.controller(
    s
)
assert design.success
assert np.isclose(1 / np.abs(1 / (1 + loops) - 0.5).max(), 0.7, rtol=1e-4)

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plots.nyquist(design, ax=axes[0])
plots.step(design, "T", horizon=120, ax=axes[1]).set_title("set-point step")
plots.step(design, "GS", horizon=120, ax=axes[2]).set_title("load step")
figure.savefig("operating_points.png", dpi=110)

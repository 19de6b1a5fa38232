"""Two PI loops for the Wood-Berry distillation column, with its four exact delays.

Time is in minutes. The comparison is Luyben's biggest-log-modulus (BLT) tuning.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

from designopt.control import PID, Decentralised, PeakGain, Plant, plots, tune

gains = [[[12.8], [-18.9]], [[6.6], [-19.4]]]
lags = [[[16.7, 1], [21.0, 1]], [[10.9, 1], [14.4, 1]]]
column = Plant(control.tf(gains, lags), delay=[[1, 3], [7, 3]])

# S / s at its peak bounds the error that any slow disturbance leaves.
s = control.tf("s")
error = PeakGain("S", weight=1 / s, name="slow error, S / s")
limits = [PeakGain("S", limit=1.8), PeakGain("T", limit=1.3)]

design = tune(column, Decentralised([PID("PI"), PID("PI")]), error, constraints=limits)
print(design, end="\n\n")

# A controller with nothing to tune is only evaluated.
blt_loops = Decentralised([0.375 * (1 + 1 / (8.29 * s)), -0.075 * (1 + 1 / (23.6 * s))])
blt = tune(column, blt_loops, error, constraints=limits)
print(blt)

# The peaks again, from python-control's responses
points = 1j * np.geomspace(1e-5, 10, 4000)
process, controller = (
    np.moveaxis(each(points), -1, 0) for each in (column.system, design.controller)
)
process = process * np.exp(-points[:, None, None] * column.delay)
sensitivity = np.linalg.inv(np.eye(2) + process @ controller)
channels = sensitivity / points[:, None, None], sensitivity, np.eye(2) - sensitivity
peaks = [np.linalg.norm(each, 2, axis=(1, 2)).max() for each in channels]
assert design.success
assert np.allclose(peaks, [goal.value for goal in design.goals], rtol=1e-3)
assert design.value < blt.value

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
plots.goals(design, before=blt, axes=axes.flat[:3])
plots.step(design, inputs=1, horizon=150, before=blt, ax=axes[1, 1])
axes[1, 1].set(title="step in the bottom composition's set point", xlabel="time (min)")
for ax in axes.flat[:3]:
    ax.set_xlabel("frequency (rad/min)")
figure.suptitle("Wood-Berry column: tuned PI loops, and BLT tuning (before)")
figure.savefig("wood_berry_column.png", dpi=110)

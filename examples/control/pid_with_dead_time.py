"""PI and PID for a process with dead time.

The delay is exact. The PI and the PID have the same peak sensitivity, so the PID's better load
response costs no robustness.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

from designopt.control import PID, IntegralGain, PeakGain, Plant, plots, tune, tune_pid

s = control.tf("s")
process = Plant(2 / ((10 * s + 1) * (2 * s + 1)), delay=3.0)

pi = tune_pid(process, "PI", max_sensitivity=1.4)
print(pi, end="\n\n")

# The general form lets us choose the derivative's filter, and limit the gain from noise to u.
limits = [PeakGain("S", limit=1.4), PeakGain("KS", limit=5)]
pid = tune(process, PID(fixed={"tf": 0.5}), IntegralGain(), constraints=limits)
print(pid)

points = 1j * np.geomspace(1e-3, 10, 5000)
for design in (pi, pid):
    loop = process.system(points) * np.exp(-3 * points) * design.controller(points)
    assert design.success
    assert np.isclose(np.abs(1 / (1 + loop)).max(), 1.4, rtol=1e-4)
assert pid.value > 1.5 * pi.value

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
plots.nyquist(pid, before=pi, ax=left)
plots.step(pid, "GS", horizon=80, before=pi, ax=right)
right.set(title="response to a load step", xlabel="time (s)", ylabel="output")
figure.suptitle("PID (tuned) and the best PI (before), both with peak sensitivity 1.4")
figure.savefig("pid_with_dead_time.png", dpi=110)

"""PI and PID for a process with dead time.

The delay is exact. The PI and the PID have the same peak sensitivity, so the PID's better load
response costs no robustness.
"""

import control
import matplotlib.pyplot as plt

from designopt.control import PID, IntegralGain, PeakGain, Plant, plots, tune, tune_pid

s = control.tf("s")
process = Plant(2 / ((10 * s + 1) * (2 * s + 1)), delay=3.0)

pi = tune_pid(process, "PI", max_sensitivity=1.4)
print(pi, end="\n\n")

# The general form lets us choose the derivative's filter, and limit the gain from noise to u.
limits = [PeakGain("S", limit=1.4), PeakGain("KS", limit=5)]
pid = tune(process, PID(fixed={"tf": 0.5}), IntegralGain(), constraints=limits)
print(pid)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
plots.nyquist(pid, before=pi, ax=left)
plots.step(pid, "GS", horizon=80, before=pi, ax=right)
right.set(title="response to a load step", xlabel="time (s)", ylabel="output")
figure.suptitle("PID (tuned) and the best PI (before), both with peak sensitivity 1.4")
figure.savefig("pid_with_dead_time.png", dpi=110)

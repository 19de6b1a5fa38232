"""Tuning from a measured frequency response, with no model.

The data are a simulated swept-sine test of a drive with a flexible coupling, with 1% noise.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

from designopt.control import PID, IntegralGain, PeakGain, Series, plots, tune

omega = np.geomspace(0.5, 3000, 600)
s = 1j * omega
drive = 40 / (s + 2) * (s**2 + 12 * s + 150**2) / (s**2 + 20 * s + 220**2) * np.exp(-0.004 * s)
noise = np.random.default_rng(0).normal(scale=0.01, size=(2, omega.size))
data = control.frd(drive * (1 + noise[0] + 1j * noise[1]), omega)

# The roll-off filter is fixed; stability comes from the Nyquist criterion on the data.
controller = Series([PID("PI"), control.tf(1, [1 / 800, 1])])
limits = [PeakGain("S", limit=1.5), PeakGain("T", limit=1.3)]
design = tune(data, controller, IntegralGain(), constraints=limits)
print(design)

# On the drive itself, without the noise, the limits hold about as well as the data do.
sensitivity = 1 / (1 + drive * design.controller(s))
shares = np.abs(sensitivity).max() / 1.5, np.abs(1 - sensitivity).max() / 1.3
assert design.success
assert 0.97 < max(shares) < 1.01

figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
plots.goals(design, axes=axes.flat[:3])
plots.nyquist(design, ax=axes[1, 1])
figure.savefig("measured_data.png", dpi=110)

"""The speed loop of a DC motor with five uncertain parameters.

A controller that is tuned for the nominal motor breaks its limits elsewhere in the ranges.
"""

import itertools

import matplotlib.pyplot as plt
import numpy as np

from designopt.control import PID, IntegralGain, PeakGain, Uncertain, plots, tune


def motor(resistance, inductance, constant, inertia, friction):
    """From volts to rad/s, with a speed filter of 1 ms."""
    armature_and_load = np.polymul([inductance, resistance], [inertia, friction])
    return [constant], np.polymul(np.polyadd(armature_and_load, [constant**2]), [1e-3, 1])


ranges = {
    "resistance": (1.6, 2.6),  # ohms, cold to hot
    "inductance": (3e-3, 5e-3),  # henries
    "constant": (0.045, 0.055),  # newton metres per ampere
    "inertia": (2e-5, 6e-5),  # kilogram square metres, with and without the load
    "friction": (1e-5, 1e-4),  # newton metre seconds
}
plant = Uncertain(motor, ranges, samples=32)
limit = PeakGain("S", limit=1.4)

nominal = tune(plant.at(), PID("PI"), IntegralGain(), constraints=limit)
analysis = tune(plant, nominal.controller, limit)
print(f"Tuned for the nominal motor, the sensitivity reaches {analysis.value:.3f}.\n")
design = tune(plant, PID("PI"), IntegralGain(), constraints=limit)
print(design)

# The same peaks on a grid of 243 motors
s = 1j * np.geomspace(10, 1e4, 1500)
grid = itertools.product(*(np.linspace(*ends, 3) for ends in ranges.values()))
motors = np.array([np.polyval(n, s) / np.polyval(d, s) for n, d in itertools.starmap(motor, grid)])
for each, peak in (analysis, analysis.value), (design, 1.4):
    assert np.isclose(np.abs(1 / (1 + motors * each.controller(s))).max(), peak, rtol=1e-4)
assert design.success
assert analysis.value > 1.8

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plots.goals(analysis, axes=axes[:1])[0].set_title("peak gain of S, tuned for the nominal motor")
plots.nyquist(design, ax=axes[1])
plots.step(design, "T", horizon=0.15, ax=axes[2]).set(title="speed step", xlabel="time (s)")
figure.savefig("dc_motor.png", dpi=110)

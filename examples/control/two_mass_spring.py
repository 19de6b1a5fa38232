"""Two masses joined by a spring whose stiffness is anywhere from 0.5 to 2.

The force acts on one mass and the other's position is measured. This is the benchmark of Wie and
Bernstein (1992), with goals on the sensitivity, the effort and the response to a push.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

from designopt.control import PeakGain, Rational, Uncertain, plots, tune


def masses(k):
    return control.tf([k], [1, 0, 2 * k, 0, 0])


plant = Uncertain(masses, {"k": (0.5, 2)}, nominal={"k": 1}, samples=50)
goals = [PeakGain(["S", "KS"]), PeakGain("GS")]
design = tune(plant, Rational(3), goals, starts=1)
print(design)

# On a grid of springs every loop is stable, and the worst is the one that the design reports.
s, worst = 1j * np.geomspace(1e-3, 100, 4000), 0.0
gain = design.controller(s)
for k in np.linspace(0.5, 2, 16):
    assert control.feedback(masses(k) * design.controller).poles().real.max() < 0
    sensitivity = np.abs(1 / (1 + masses(k)(s) * gain))
    worst = max(worst, *sensitivity * np.maximum(np.hypot(1, abs(gain)), abs(masses(k)(s))))
assert design.success
assert np.isclose(design.value, worst, rtol=1e-4)
assert design.value < 8.31

figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
plots.goals(design, axes=axes[:2])
plots.step(design, "GS", horizon=40, ax=axes[2]).set_title("position after a steady push")
figure.savefig("two_mass_spring.png", dpi=110)

"""A distillation column whose two valves are each uncertain by 20%, and by 100% at 1 rad/min.

This is the benchmark of Skogestad, Morari and Doyle (1988), with time in minutes. The column's gain
is 140 times as large in one direction as in the other. A controller that inverts it is excellent
on the model and useless on the column; one that is tuned for the worst case works on both.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

from designopt.control import Decentralised, PeakGain, Plant, Rational, Series, plots, tune

s = control.tf("s")
gain = np.array([[87.8, -86.4], [108.2, -109.6]])
model = control.ss(-np.eye(2) / 75, np.eye(2) / 75, gain, 0)
valve_error, performance = (s + 0.2) / (0.5 * s + 1), (0.5 * s + 0.05) / (s + 1e-6)
column, goal = Plant(model, uncertainty=valve_error), PeakGain("S", weight=performance)

inverse = control.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 75 * np.eye(2)) * 0.7
inverse = control.ss([], [], [], np.linalg.inv(gain)) * inverse
nominal, worst = (tune(plant, inverse, goal).value for plant in (model, column))
print(f"The inverse has a weighted peak of {nominal:.3g} on the model, and {worst:.3g} at worst.\n")

# An integrator with a lead for the column's strong direction, and with a lag for its weak one. Only
# the numerators are tuned. FixedOrder(8) needs neither this insight nor a start, but takes minutes.
outputs, _, inputs = np.linalg.svd(gain)
lead = Rational(2, initial={"numerator": [15, 40, 10]}, fixed={"denominator": [1, 100, 0]})
lag = Rational(2, initial={"numerator": [0.4, 0.5, 0.007]}, fixed={"denominator": [1, 0.15, 0]})
before, after = (control.ss([], [], [], each.T) for each in (outputs, inputs))
design = tune(column, Series([before, Decentralised([lead, lag]), after]), goal, starts=1, tol=1e-4)
print(design)

# Valve errors of full size, with phases on a grid, come close to the bound and never pass it.
points = 1j * np.geomspace(1e-4, 100, 150)
phases = np.exp(2j * np.pi * np.indices((16, 16)).reshape(2, -1).T / 16)
g, k = (np.moveaxis(each(points), -1, 0)[:, None] for each in (model, design.controller))
valves = 1 + valve_error(points)[:, None, None, None] * phases[:, None]
errors = np.linalg.norm(np.linalg.inv(np.eye(2) + (g * valves) @ k), 2, axis=(2, 3))
sampled = (np.abs(performance(points)) * errors.max(axis=1)).max()
assert design.success
assert 0.99 * design.value < sampled <= design.value < 1
assert nominal < 0.51 and worst > 10

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plots.goals(design, before=inverse, axes=axes)
for ax in axes:
    ax.set_xlabel("frequency (rad/min)")
figure.savefig("distillation_column.png", dpi=110)

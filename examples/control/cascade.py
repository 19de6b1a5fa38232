"""A cascade for a reactor's temperature, beside a single loop that is as robust.

A valve sets the jacket's temperature, and the jacket the reactor's, each with a delay. Upsets in
the steam supply enter at the valve. Time is in minutes.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

from designopt.control import PID, Diagram, PeakGain, Plant, Slot, plots, tune

jacket = Plant(control.tf(2, [2, 1], inputs="valve", outputs="jacket"), delay=0.2)
reactor = Plant(control.tf(0.8, [30, 13, 1], inputs="jacket", outputs="reactor"), delay=1.0)
error = control.summing_junction(["set_point", "-reactor"], "error")
cascade = Diagram(
    [
        jacket,
        reactor,
        error,
        control.summing_junction(["wanted", "-jacket"], "jacket_error"),
        Slot("outer", inputs="error", outputs="wanted"),
        Slot("inner", inputs="jacket_error", outputs="valve"),
    ]
)
single = Diagram([jacket, reactor, error, Slot("outer", inputs="error", outputs="valve")])

# The peak of a transfer over s bounds the error that any slow upset leaves.
s = control.tf("s")
upset = PeakGain(inputs="valve", outputs="reactor", weight=1 / s, name="slow error from an upset")
robust = PeakGain("S", at="reactor", limit=1.4)
# Operators put the outer loop in manual, so the inner one must be robust by itself.
alone = PeakGain("S", at="jacket", opened="wanted", limit=1.4)
# The inner integrator rejects upsets, so only this asks for the outer one.
tracking = PeakGain(
    inputs="set_point",
    outputs="error",
    weight=1 / s,
    limit=10,
    name="slow error from the set point",
)

controllers = {"outer": PID("PI"), "inner": PID("PI")}
design = tune(cascade, controllers, upset, constraints=[robust, alone, tracking])
print(design, end="\n\n")
plain = tune(single, {"outer": PID("PI")}, upset, constraints=robust)
print(plain)

# The peaks again, from python-control's responses
points = 1j * np.geomspace(1e-5, 100, 5000)
first, second = (each.system(points) * np.exp(-points * each.delay) for each in (jacket, reactor))
inner = first * design.blocks["inner"](points)
outer = second * design.blocks["outer"](points) * inner / (1 + inner)
load = first * second / (1 + inner) / (1 + outer)
channels = load / points, 1 / (1 + outer), 1 / (1 + inner), 1 / (1 + outer) / points
assert design.success
assert plain.success
assert np.allclose(np.abs(channels).max(axis=1), [goal.value for goal in design.goals], rtol=1e-4)
assert design.value < plain.value / 10

figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
plots.goals(design, axes=axes.flat[:4])
times = np.linspace(0, 80, 801)
for ax, source, title in (
    (axes[1, 1], "valve", "reactor after a step upset at the valve"),
    (axes[1, 2], "set_point", "reactor after a step in its set point"),
):
    for each, label in ((design, "cascade"), (plain, "single loop")):
        response = each.loops[0].step(None, times, inputs=source, outputs="reactor")
        ax.plot(times, response.ravel(), label=label)
    ax.set(title=title, xlabel="time (min)")
    ax.legend()
    ax.grid(alpha=0.3)
for ax in axes.flat[:4]:
    ax.set_xlabel("frequency (rad/min)")
figure.suptitle("Cascade control of a reactor's temperature")
figure.savefig("cascade.png", dpi=110)

"""A PI controller from a recorded step test, for the least IAE after a load step.

A simulated heater's power is stepped once, and a model with a delay is fitted to the noisy
temperature. The PI that is tuned on it is then tried on the true process, beside a rule of thumb.
"""

import control
import matplotlib.pyplot as plt
import numpy as np

from designopt.control import IAE, PID, Overshoot, PeakGain, Plant, plots, tune

s = control.tf("s")
heater, dead_time = 0.7 / ((140 * s + 1) * (25 * s + 1)), 12.0

time = np.arange(0, 900.0)
power = 50.0 * (time >= 30)
rise = 50 * control.step_response(heater, time).outputs
temperature = 21 + np.interp(time - 30 - dead_time, time, rise)
temperature += 0.15 * np.random.default_rng(0).standard_normal(time.size)

model = Plant.from_step(time, temperature, power)
limits = [PeakGain("S", limit=1.6), Overshoot(limit=0.15)]
design = tune(model, PID("PI"), IAE("GS"), constraints=limits)
print(design)

# Lambda tuning, for a closed loop as fast as the process itself
rule_of_thumb = (140 * s + 1) / (0.7 * (140 + 25 + dead_time) * s)
process = Plant(heater, delay=dead_time)
tuned, plain = (tune(process, each, IAE("GS")).value for each in (design.controller, rule_of_thumb))
print(f"\nOn the true process the IAE is {tuned:.3g}, and {plain:.3g} with lambda tuning.")

assert design.success
assert np.isclose(tuned, design.value, rtol=0.01)
# A load response that never changes sign has an area of 1 / ki, and no other has less.
assert 1 <= design.value * design.parameters["ki"] * (1 + 1e-6) < 1.01
assert tuned < 0.4 * plain

figure, ((test, load), (robust, tracking)) = plt.subplots(
    2, 2, figsize=(10, 7), layout="constrained"
)
fitted = 50 * control.step_response(model.system, time).outputs
test.plot(time, temperature, ".", color="0.6", markersize=2, label="recorded")
test.plot(time, 21 + np.interp(time - 30 - model.delay.item(), time, fitted), label="fitted")
test.set(title="step test", xlabel="time (s)", ylabel="temperature (°C)")
test.legend(fontsize="small")
test.grid(alpha=0.3)
plots.goals(design, before=rule_of_thumb, axes=[load, robust, tracking])
figure.suptitle("The PI of least IAE (tuned) and lambda tuning (before)")
figure.savefig("pi_from_step_test.png", dpi=110)

"""A sampled position loop whose step response must fit an envelope, with the least effort."""

import control
import numpy as np

from designopt.control import DiskMargin, Plant, Rational, StepEnvelope, plots, tune

dt = 0.05
motor = control.c2d(control.tf(10, [0.5, 1, 0]), dt)
plant = Plant(motor, delay=dt)  # one period for computing

# Both bounds at zero: the excess over them is the largest control signal.
effort = StepEnvelope("KS", lower=0, upper=0, horizon=3, limit=None, name="largest control signal")
shape = StepEnvelope("T", overshoot=0.05, settling_time=0.8, horizon=3, name="position")
design = tune(plant, Rational(1), effort, constraints=[shape, DiskMargin(limit=0.6)])
print(design)

# python-control's own simulation confirms the envelope and the effort.
delayed, times = motor * control.tf(1, [1, 0], dt), dt * np.arange(61)
position = control.step_response(control.feedback(design.controller * delayed), times).outputs
signal = control.step_response(control.feedback(design.controller, delayed), times).outputs
assert design.success
assert position.max() < 1.05 + 1e-5
assert np.isclose(np.abs(position[16:] - 1).max(), 0.02, atol=1e-5)
assert np.isclose(np.abs(signal).max(), design.value)

axes = plots.goals(design, before="start")
axes[0].figure.savefig("discrete_step_envelope.png", dpi=110)

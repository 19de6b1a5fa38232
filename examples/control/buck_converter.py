"""The digital voltage loop of a buck converter, to classical margins and a crossover.

One PID serves full and light load. At light load the LC filter is barely damped, and takes the
phase past -180 degrees while the gain is still high. The loop is then conditionally stable, and the
gain margin that binds is the one against a fall in gain, as when the supply sags.
"""

import control
import numpy as np

import designopt.control as dc
from designopt.control import plots

s = control.tf("s")
supply, inductance, capacitance, esr = 12.0, 10e-6, 100e-6, 5e-3
dt, computing = 2e-6, 1.2e-6  # one sample in each switching period, at 500 kHz


def power_stage(load):
    """From the duty cycle to the output voltage."""
    output = 1 / (1 / load + 1 / (esr + 1 / (capacitance * s)))
    return supply * control.feedback(output / (inductance * s))


loads = {"full load": 0.5, "light load": 10.0}
plants = [
    dc.Plant(power_stage(load), delay=computing, name=name).sample(dt)
    for name, load in loads.items()
]
limits = [
    dc.GainMargin(limit=3),
    dc.PhaseMargin(limit=50),
    dc.Crossover(limit=2 * np.pi * 20e3),
]
pid = dc.PID(initial={"kp": 0.3, "ki": 1e4, "kd": 1e-5}, fixed={"tf": 0.5e-6})
design = dc.tune(plants, pid, dc.IntegralGain(), constraints=limits, starts=1)
print(design)

# A dense grid confirms the margins, and that the loop gain crosses 0 dB only once.
omega = np.geomspace(1e3, np.pi / dt, 20_000)
z, found = np.exp(1j * omega * dt), []
for plant in plants:
    loop = plant.system(z) * np.exp(-1j * omega * plant.delay) * control.tf(design.controller)(z)
    (unit,) = np.flatnonzero(np.diff(np.abs(loop) > 1))
    real = np.flatnonzero(np.diff(loop.imag > 0) & (loop.real[1:] < 0))
    gain_margin = np.maximum(np.abs(loop[real]), 1 / np.abs(loop[real])).min()
    found.append([gain_margin, np.degrees(np.angle(-loop[unit])), omega[unit]])
assert design.success
assert np.allclose(
    np.transpose(found).ravel(), [goal.value for goal in design.goals[1:]], rtol=2e-3
)
assert np.allclose(np.min(found, axis=0)[:2], [3, 50], rtol=2e-3)

axes = plots.goals(design)
axes[0].figure.savefig("buck_converter.png", dpi=110)

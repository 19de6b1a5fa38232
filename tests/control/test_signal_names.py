"""The names of a diagram's signals: those that are misspelt, and those that plots show."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import designopt.control as dc
from designopt.control import plots

s, total = control.tf("s"), control.summing_junction


def cascade(measured, *more, **options):
    return dc.Diagram([
        control.tf(3, [1, 2], inputs="v", outputs="flow"),
        control.tf(1, [5, 1], inputs="flow", outputs="level"),
        total(["u", "dist"], "v"), total(["r", "-level"], "e1"), total(["wanted", *measured], "e2"),
        dc.Slot("outer", inputs="e1", outputs="wanted"), dc.Slot("inner", inputs="e2", outputs="u"),
        *more,
    ], **options)  # fmt: skip


def run(diagram):
    return dc.tune(diagram, {"outer": 1 + 0.1 / s, "inner": 1 / (s + 1)}, dc.Crossover(at="level"))


@pytest.mark.parametrize("name", ["flwo", "flw", "Flow", "floq", "rate"])
def test_a_misspelt_inner_measurement_is_refused(name):
    with pytest.raises(ValueError, match=f"no block drives the signal '{name}'"):
        run(cascade([f"-{name}"]))
    with pytest.raises(ValueError, match=f"'{name}', and it is not among the inputs"):
        cascade([f"-{name}"], inputs=["r", "dist"])
    assert run(cascade([f"-{name}"], inputs=["r", "dist", name])).success


def test_related_names_are_accepted():
    assert run(cascade(["-flow"], control.tf(1, [1, 1], inputs="level", outputs="disp"))).success
    assert run(cascade(["-flow", "flowr", "-noise"])).success


def test_declared_inputs_must_be_external():
    with pytest.raises(ValueError, match="none drives, got 'flow'"):
        cascade(["-flow"], inputs=["r", "dist", "flow"])


def test_plots_name_the_entries_of_vectors():
    plant = control.ss(-np.eye(2), [[1, 0.3], [0.2, 1]], np.eye(2), 0)
    blocks = [plant, total(["r", "-y"], "e", dimension=2), dc.Slot("C", inputs="e", outputs="u")]
    goals = [
        dc.StepEnvelope(inputs="r", outputs="y", horizon=10, upper=2),
        dc.IAE(inputs=["r[0]", "r[1]"], outputs="y", limit=9),
        dc.PhaseMargin(at="u", limit=30),
    ]
    integrators = control.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), np.eye(2))
    design = dc.tune(dc.Diagram(blocks), {"C": integrators}, goals)
    axes = [*plots.goals(design), plots.step(design, inputs="r[1]", outputs="y")]
    envelope, iae, margin, step = (ax.get_legend_handles_labels()[1] for ax in axes)
    assert all("input r[1] to output y[0]" in each for each in (envelope, iae, step))
    assert "loop at u[1]" in margin and axes[1].get_title() == "IAE of input r[0], r[1] to output y"
    plt.close("all")


@pytest.mark.parametrize("delay", [0, 0.01])
def test_a_peak_at_infinite_frequency_is_drawn_on_its_curve(delay):
    plant, pid = dc.Plant(1 / (s + 1) ** 3, delay=delay), 1 + 0.3 / s + s / (2e-4 * s + 1)
    design = dc.tune(plant, pid, dc.PeakGain("KS"))
    (ax,) = plots.goals(design)
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(design.value, rel=0.01)
    plt.close("all")

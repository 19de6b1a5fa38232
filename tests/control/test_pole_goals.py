"""PoleFrequency, StableController, and which inputs count for IntegralGain."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

from designopt import Context
from designopt.control import (
    PID,
    Diagram,
    FixedOrder,
    Goal,
    IntegralGain,
    LeadLag,
    LowPass,
    Notch,
    PeakGain,
    Plant,
    PoleFrequency,
    Rational,
    Series,
    Slot,
    StableController,
    StaticGain,
    plots,
    tune,
)
from designopt.control.goals.goal import meter_of
from designopt.control.testing import check_goal

s = control.tf("s")
LAG = Plant(1 / (s + 1) ** 3)
KINDS = {
    "rational": Plant(1 / (s + 1)),
    "delayed": Plant(1 / (s + 1), delay=0.05),
    "measured": control.frd(1 / (s + 1), np.geomspace(1e-5, 1e3, 300)),
    "discrete": Plant(1 / (s + 1), delay=0.05).sample(0.1),
}


def named(system, inputs, outputs):
    return control.ss(system, inputs=inputs, outputs=outputs)


class PoleFarRight(Goal):
    """Wants the pole of a first-order controller as unstable as the loop allows."""

    def values(self, loop):
        return 2 - loop.parameters["A"].ravel()


@pytest.mark.parametrize("plant", [LAG, LAG.sample(0.1)])
@pytest.mark.parametrize("goal", [PoleFrequency(), StableController()])
def test_gradients_agree_with_differences(goal, plant):
    ringing = Rational(
        2, zeros=0, initial={"denominator": [1, -1.6 if plant.system.dt else 1, 0.7]}
    )
    check_goal(goal, plant, Series([ringing, LeadLag(fixed={"gain": 1})]))


@pytest.mark.parametrize("plant", [LAG, LAG.sample(0.1)])
def test_pole_frequency_is_the_largest_natural_frequency(plant):
    design = tune(plant, control.tf(2, 1), PoleFrequency())
    natural = control.damp(control.feedback(2 * plant.system), doprint=False)[0]
    assert design.value == pytest.approx(natural.max())


def test_the_least_pole_frequency_is_where_the_poles_meet():
    design = tune(1 / (s * (s + 2)), StaticGain(), PoleFrequency(), starts=1)
    assert design.value == pytest.approx(1, rel=1e-3)


def test_pole_frequency_needs_poles():
    with pytest.raises(ValueError, match="PoleFrequency needs the closed-loop poles"):
        tune(KINDS["delayed"], PID(), PoleFrequency())


@pytest.mark.parametrize("kind", KINDS)
def test_an_unstable_start_ends_strictly_inside_the_boundary(kind):
    edge = 1.0 if kind == "discrete" else 0.0
    fixed = {"B": 1, "C": 0.1 if edge else 1, "D": 1}
    lag = FixedOrder(1, initial={"A": edge + 0.02}, fixed=fixed)
    design = tune(KINDS[kind], lag, PoleFarRight(), constraints=StableController(), starts=1)
    assert design.success
    assert design.goals[1].binding
    assert -1e-3 < design.controller.poles()[0].real - edge < -1e-7


@pytest.mark.parametrize(
    ("controller", "met"),
    [
        (1 / (s + 1), True),
        (1 + 0.1 / s, True),
        (1 + 0.1 / s + 0.001 / s**2, True),
        (control.tf(1, 1), True),
        (1 + 0.1 / (s - 1e-8), False),
        (1 + 0.1 / (s - 0.01), False),
        ((1 + 0.1 / s) * (s + 0.01) / (s - 1e-6), False),
        (1 + 0.1 * s / (s**2 + 0.04), False),
    ],
)
def test_only_integrators_may_lie_on_the_boundary(controller, met):
    design = tune(1 / (s + 1), controller, PeakGain("S"), constraints=StableController())
    assert design.stable
    assert design.success == design.goals[1].met == met


def test_a_free_pole_at_zero_is_not_the_structures_own():
    lag = Rational(1, initial={"numerator": [1, 0.1], "denominator": [1, 0]})
    options = {"constraints": StableController(), "starts": 1, "max_iterations": 0}
    assert not tune(LAG, lag, PeakGain("S"), **options).goals[1].met


def test_a_plant_with_a_pole_between_real_zeros_has_no_stable_controller():
    """Youla, Bongiorno and Lu (1974): the pole at 2 lies between the zeros at 1 and infinity."""
    plant = (s - 1) / ((s - 2) * (s + 1))
    options = {"constraints": StableController(), "starts": 1, "max_iterations": 20}
    design = tune(plant, FixedOrder(1), PeakGain("S"), **options)
    assert design.stable
    assert not design.success
    assert not design.goals[1].met


def test_poles_that_parts_share_have_gradients():
    twins = Series([PID("PI"), Notch(5), Notch(5)])
    loop = tune(LAG, twins, PeakGain("S"), starts=1, max_iterations=0).loops[0]
    pieces = meter_of(StableController(), loop.model).pieces(loop, Context.unbounded(loop.x.size))
    # Each pair has the real part -width frequency.
    assert pieces.jacobian().sum(axis=0) == pytest.approx([0, 0, *[-0.3, 0, -5] * 2], abs=1e-9)


@pytest.mark.parametrize("limit", [0.1, None])
def test_stable_controller_cannot_be_relaxed(limit):
    with pytest.raises((TypeError, ValueError), match="limit"):
        StableController(limit=limit)


@pytest.mark.parametrize("plant", [LAG, LAG.sample(0.1)])
def test_both_are_drawn_against_their_limits(plant):
    pid = PID(fixed={"kp": 1, "ki": 0.3, "kd": 0.5, "tf": 0.2})
    design = tune(plant, pid, PoleFrequency(limit=20), constraints=StableController())
    circle, own = plots.goals(design)
    assert np.hypot(*circle.lines[1].get_data()) == pytest.approx(20)
    assert np.sort(own.lines[0].get_xdata()) == pytest.approx(np.sort(design.controller.poles()))
    assert "stable controller" in str(design)
    plt.close("all")


def test_a_set_point_weight_costs_no_integral_gain():
    """Åström, Panagopoulos and Hägglund (1998) give ki = 1.22 / 1.78 for a peak of 2."""
    diagram = Diagram([named(LAG.system, "u", "y"), Slot("C", inputs=["r", "y"], outputs="u")])
    limits = [PeakGain("S", at="y", limit=2), PeakGain(inputs="r", outputs="y", limit=1.001)]
    weighted = PID("PI", setpoint_weights=True)
    design = tune(diagram, {"C": weighted}, IntegralGain(), constraints=limits, starts=1)
    assert design.success
    assert design.value == pytest.approx(design.parameters["C.ki"])
    assert design.value == pytest.approx(1.22 / 1.78, abs=2e-3)
    assert "Standard form: C.Kp = 1.2" in str(design)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_only_slots_that_integrate_in_a_loop_count_for_the_integral_gain(dt):
    process = Plant(named(LAG.system, "u", "y"), delay=0.05)
    diagram = Diagram(
        [
            process.sample(dt) if dt else process,
            Slot("shaper", inputs="r", outputs="wanted"),
            Slot("C", inputs=["wanted", "y"], outputs="v"),
            Slot("notch", inputs="v", outputs="u"),
        ]
    )
    pi = PID("PI", setpoint_weights=True, initial={"kp": 0.6, "ki": 0.3, "b": 0.5})
    blocks = {"shaper": LowPass(), "C": pi, "notch": Notch(5)}
    goals = [IntegralGain(limit=1), PeakGain(inputs="r", outputs="y", limit=2)]
    design = tune(
        diagram, blocks, goals, constraints=StableController(), starts=1, max_iterations=0
    )
    assert design.goals[0].value == pytest.approx(0.3)
    assert IntegralGain().gradients(design.loops[0])[0] == pytest.approx(np.eye(7)[2], abs=1e-9)
    assert design.goals[2].met

"""Goals that can be met to the letter by a loop that nobody wants, and what is then said."""

import control
import numpy as np
import pytest

import designopt.control as dc
from designopt import Context

s, ONE = control.tf("s"), control.tf(1, 1)
MODE = 1 / (s**2 + 0.04 * s + 1)
LAGS, PI = 2 / (s + 1) ** 2, 1 + 0.5 / s


def named(system, inputs, outputs):
    return control.tf(system, inputs=inputs, outputs=outputs)


def test_a_resonance_that_pokes_through_is_no_bandwidth():
    falls = np.sqrt(np.roots([1, 0.04**2 - 2, 1 - 0.1**2]).max())
    measured = dc.tune(MODE, 0.1 * ONE, dc.Crossover())
    assert measured.success and measured.value == pytest.approx(falls)
    assert "below 1 up to 0.9" in measured.message and "0.1 at the lowest" in measured.message
    asked = dc.tune(MODE, 0.1 * ONE, dc.PeakGain("S"), constraints=dc.Crossover(limit=0.2))
    assert asked.status == "infeasible" and not asked.goals[1].met
    assert "above 1 only from" in asked.message
    assert dc.tune(MODE, 0.1 * ONE, dc.Crossover(limit=0.2, decades=0)).success
    weak = dc.StaticGain(bounds={"gain": (0.05, 0.2)})
    assert dc.tune(MODE, weak, dc.Crossover(), starts=1).status == "infeasible"


@pytest.mark.parametrize("start", [-0.1, 0.01, 0.1])
def test_the_search_raises_the_gain_below_a_resonance(start):
    gain, effort = dc.StaticGain(initial={"gain": start}), dc.PeakGain("KS", band=(1e3, 1e3))
    design = dc.tune(MODE, gain, effort, constraints=dc.Crossover(limit=0.2), starts=1)
    foot = design.parameters["gain"].item() * MODE(0.1j * design.goals[1].value)
    assert design.success and 1 <= abs(foot) < 1.001 and foot.real > 0


def test_a_wide_band_pass_loop_has_a_crossover_and_a_warning():
    design = dc.tune(100 * s / (s + 1) ** 2, ONE, dc.Crossover(limit=50))
    assert design.success and design.goals[0].value == pytest.approx(50 + 2499**0.5)
    assert "below 1 up to 0.01 rad/s, and 0 at" in design.message


def test_a_vanishing_integral_gain_has_a_vanishing_crossover():
    design = dc.tune(MODE, 0.1 + 1e-7 / s, dc.Crossover())
    assert design.value == pytest.approx(1e-7 / 0.99**0.5) and "below 1" not in design.message


@pytest.mark.parametrize("gains", [(0.02, 0.01), (0.3, 0.2)], ids=["peak", "crossover"])
def test_the_gain_below_a_crossover_has_an_exact_gradient(gains):
    loop = dc.tune(MODE, dc.PID("PD", fixed={"tf": 0.1}), dc.PeakGain("S"), starts=1,
                   max_iterations=0).loops[0]  # fmt: skip
    loop = loop.moved(np.array(gains))
    meter, context = dc.Crossover()._meter(loop.model), Context.unbounded(2)
    pieces = meter.pieces(loop, context)
    assert (pieces.sites.share == 0.1).any()
    for step in 1e-5 * np.diag(loop.x):
        ahead, behind = (meter.pieces(loop.moved(loop.x + t * step), context) for t in (1, -1))
        carried = pieces.values_at(loop.x + step) - pieces.values_at(loop.x - step)
        rounding = 1e-13 * np.abs(pieces.values)  # a near miss is large, and here it is constant
        for change in (ahead.values - behind.values, carried):
            assert np.allclose(change, 2 * pieces.slopes(step), rtol=1e-4, atol=rounding)


@pytest.mark.parametrize("goal", [dc.Overshoot(limit=0.05), dc.RiseTime()])
def test_the_overshoot_before_a_slow_tail_is_named(goal):
    # Without the integrator this is 9 / (s^2 + 4 s + 10): it rests at 0.9, after 7.7% more.
    plant = 9 / (s**2 + 4 * s + 1)
    message = dc.tune(plant, 1 + 1e-4 / s, goal).message
    overshoot = 100 * np.exp(-2 * np.pi / 6**0.5)
    assert "rests at 0.9 " in message and f"overshoot of {overshoot:.2g}%" in message
    assert "rests at" not in dc.tune(plant, 1 + 0.2 / s, goal).message


@pytest.mark.parametrize("delay", [0, 14.7])
def test_ideal_feedforward_leaves_nothing(delay):
    diagram = dc.Diagram([
        dc.Plant(named(1 / (21.3 * s + 1), "u", "heated"), delay=delay),
        dc.Plant(named(1 / (25 * s + 1), "d", "cooled"), delay=delay),
        control.summing_junction(["heated", "cooled"], "T"),
        control.summing_junction(["back", "ahead"], "u"),
        dc.Slot("C", inputs="T", outputs="back"),
        dc.Slot("F", inputs="d", outputs="ahead"),
    ])  # fmt: skip
    goals = [kind(inputs="d", outputs="T") for kind in (dc.IAE, dc.ISE, dc.SettlingTime)]
    ideal, feedback = -(21.3 * s + 1) / (25 * s + 1), -0.86 - 0.035 / s
    design = dc.tune(diagram, {"C": feedback, "F": ideal}, goals)
    assert design.success and [goal.value for goal in design.goals] == [0, 0, 0]
    # What is left is proportional to the error in the gain.
    near, far = (
        dc.tune(diagram, {"C": feedback, "F": (1 - error) * ideal}, goals[0])
        for error in (1e-5, 0.1)
    )
    assert near.success and near.value == pytest.approx(1e-4 * far.value, rel=1e-4)


def test_an_error_that_never_moves_has_no_integral_but_a_warning():
    design = dc.tune(dc.Plant(LAGS, delay=1), 1e-10 * ONE, dc.IAE("S"))
    assert design.success and design.value < 1e-8 and "just stays at 1" in design.message


def test_a_controller_without_poles_of_its_own_is_stable():
    design = dc.tune(LAGS, PI, dc.StableController())
    assert design.success and design.value == -np.inf


@pytest.mark.parametrize(
    ("goal", "words"),
    [
        (dc.LoopShape((s + 0.2) / s**2), "target has more integrators"),
        (dc.LoopShape(s / (s + 1) ** 2), "target has a zero"),
        (dc.Overshoot(limit=5), "for 5% write 0.05"),
        (dc.PhaseMargin(limit=np.pi / 3), "radians are 60 degrees"),
    ],
)
def test_a_goal_that_was_hardly_meant_is_explained(goal, words):
    assert words in dc.tune(LAGS, PI, goal).message

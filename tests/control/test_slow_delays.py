"""A fast delayed loop inside one whose delay is a million times longer."""

import control
import numpy as np
import pytest

import designopt.control as dc

s = control.tf("s")
SHORT, LONG = 1e-4, 60.0


def cascade(outer):
    return dc.Diagram([
        dc.Plant(control.tf(1, [1, 0], inputs="u", outputs="i"), delay=SHORT),
        dc.Plant(control.tf(outer, inputs="i", outputs="T"), delay=LONG),
        control.summing_junction(["r", "-T"], "e"),
        control.summing_junction(["wanted", "-i"], "ei"),
        dc.Slot("outer", inputs="e", outputs="wanted"),
        dc.Slot("inner", inputs="ei", outputs="u"),
    ])  # fmt: skip


def tuned(outer, inner, goals):
    """Each loop is k exp(-s delay) / s, stable while k delay, as given, is below pi / 2."""
    gains = {"outer": control.tf(outer / LONG, 1), "inner": control.tf(inner / SHORT, 1)}
    return dc.tune(cascade(1 / s), gains, goals)


@pytest.mark.parametrize("outer", [0.5, 1.56, 1.58])
@pytest.mark.parametrize("inner", [0.3, 1.57, 1.572, 8.0])
def test_each_loop_decides_stability(outer, inner):
    assert tuned(outer, inner, dc.PeakGain("S", at="T", band=(1, 1))).stable == (
        max(outer, inner) < np.pi / 2
    )


@pytest.mark.parametrize("inner", [0.3, 1.55])
def test_goals_see_both_loops(inner):
    goals = [kind(at=at) for at in ("T", "i") for kind in (dc.GainMargin, dc.PhaseMargin)]
    design = tuned(0.5, inner, dc.PeakGain("S", at="ei"))
    found = [goal.values(design.loops[0])[0] for goal in goals]
    expected = [each for k in (0.5, inner) for each in (np.pi / 2 / k, 90 - np.degrees(k))]
    assert design.success and found[:3] == pytest.approx(expected[:3], rel=1e-4)
    assert found[3] <= expected[3] * (1 + 1e-4)  # the outer loop adds crossovers there
    omega = np.linspace(0.1, 3, 100_000)
    peak = np.abs(1 / (1 + inner * np.exp(-1j * omega) / (1j * omega))).max()
    assert design.value == pytest.approx(peak, rel=1e-4)


@pytest.mark.parametrize(("fast", "stable"), [(1.5, True), (1.6, False)])
def test_the_delays_may_belong_to_one_plant(fast, stable):
    plant = control.ss(np.zeros((2, 2)), np.eye(2), np.eye(2), 0)
    gain = control.ss([], [], [], np.diag([fast / SHORT, 1 / LONG]))
    design = dc.tune(dc.Plant(plant, delay=[[SHORT] * 2, [LONG] * 2]), gain, dc.PeakGain("S"))
    assert design.stable == stable


@pytest.mark.parametrize(("fast", "stable"), [(7.9, True), (8.1, False)])
def test_the_fast_loop_may_have_no_delay(fast, stable):
    # k / (s / w + 1)^3 is stable below k = 8, and an integrator at any gain.
    plant = control.append(control.ss(1 / s), control.ss(1 / (s / 1e3 + 1) ** 3), control.ss(1 / s))
    gain = control.ss([], [], [], np.diag([1e7, fast, 1 / LONG]))
    delays = [[0] * 3, [0] * 3, [LONG] * 3]
    assert dc.tune(dc.Plant(plant, delay=delays), gain, dc.PeakGain("S")).stable == stable


def test_a_fast_resonance_that_drives_the_slow_loop_is_not_passed_over():
    # The outer gain is 0.01 up to the inner loop's peak of over 1000, where it encircles.
    gains = {"outer": control.tf(0.01, 1), "inner": control.tf(1.57 / SHORT, 1)}
    design = dc.tune(cascade(1 / (1e-6 * s + 1)), gains, dc.PhaseMargin(at="T"))
    assert not design.stable
    assert "Not shown to be stable" in design.message and "control.pade" in design.message


# The loop gain tends to 0.4 with every phase, so the peaks of T tend to 0.4 / 0.6.
DIRECT, PI = dc.Plant((s + 2) / (s + 1), delay=1), 0.4 + 0.2 / s
FAR_WEIGHTS = {
    "high-pass": ({"weight": 1.6 * s / (s + 5e4)}, 1.6),
    "band-pass": ({"weight": 1e3 * s / (s**2 + 1e3 * s + 1e10)}, 1.0),
    "two corners": ({"weight": 1e6 * s / (s + 3e4) / (s + 7e4)}, 10.0),
    "function": ({"weight": lambda omega: 1.6 * omega / (omega + 1.0) * (omega > 5e4)}, 1.6),
    "band": ({"band": (1e5, 2e5)}, 1.0),
    "open band": ({"band": (1e6, np.inf)}, 1.0),
}


@pytest.mark.parametrize("name", FAR_WEIGHTS)
def test_a_weight_far_above_the_delay_meets_the_top_of_the_ripple(name):
    options, peak = FAR_WEIGHTS[name]
    value = dc.tune(DIRECT, PI, dc.PeakGain("T", **options)).value
    assert value == pytest.approx(peak * 0.4 / 0.6, rel=3e-5)


def test_an_error_that_grows_far_above_the_delay_limits_the_gain():
    plant = dc.Plant(control.tf(1, 1), delay=60, uncertainty=(s / 25 + 0.1) / (s / 50 + 1))
    for gain, stable in [(0.33, True), (0.34, False)]:  # mu is 2 k / (1 - k)
        assert dc.tune(plant, control.tf(gain, 1), dc.PeakGain("S")).stable == stable

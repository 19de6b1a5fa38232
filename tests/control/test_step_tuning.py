"""Tuning for the measures of a step response, of which two jump."""

import control
import numpy as np
import pytest

from designopt.control import (
    IAE,
    ISE,
    ITAE,
    PID,
    Goal,
    IntegralGain,
    Overshoot,
    Parameter,
    PeakGain,
    Plant,
    RiseTime,
    SettlingTime,
    Structure,
    tune,
)
from designopt.control.synthesis import continuation

s = control.tf("s")
LAG, LAGS = 1 / (s + 1), 1 / (s + 1) ** 3
TIMES = np.linspace(0, 40, 8001)


def response(plant, design):
    closed = control.feedback(control.ss(plant) * design.controller)
    poles, vectors = np.linalg.eig(closed.A)
    residues = (closed.C @ vectors)[0] * np.linalg.solve(vectors, closed.B)[:, 0]
    return (np.expm1(TIMES[:, None] * poles) @ (residues / poles)).real


def settling_time(plant, design):
    return TIMES[np.abs(response(plant, design) - 1) > 0.02][-1]


def gain_for(overshoot):
    """The k for which s^2 + s + k has this overshoot."""
    return (1 + (np.pi / np.log(overshoot)) ** 2) / 4


class Damper(Structure):
    """Makes s^2 + 2 damping s + 1 of an integrator."""

    def parameters(self, plant):
        return {"damping": Parameter(1.5, lower=0.1)}

    def build(self, plant, damping):
        return -2 * damping, 1, 1, 0


@pytest.mark.parametrize(("kind", "damping"), [(ISE, 0.5), (IAE, 0.662), (ITAE, 0.752)])
def test_the_best_damping_of_a_second_order_loop(kind, damping):
    design = tune(1 / s, Damper(), kind("S"), starts=1)
    assert design.success
    assert design.parameters["damping"] == pytest.approx(damping, abs=1e-3)


def test_an_integral_that_falls_as_the_loop_rings_has_no_optimum():
    design = tune(LAG, PID("I"), ISE("S"), starts=1)  # (1 + 1 / ki) / 2
    assert design.status == "unbounded"
    assert "rings" in design.message


def test_least_iae_with_a_delay():
    # The optimum is from differential evolution on a simulation by difference equations.
    robust = PeakGain("S", limit=1.59)
    design = tune(Plant(LAG, delay=1.0), PID("PI"), IAE("GS"), constraints=robust, starts=1)
    assert design.success
    assert design.value == pytest.approx(2.0182, rel=1e-4)


def test_least_settling_time_ends_just_inside_the_jump():
    design = tune(LAG, PID("I"), SettlingTime(), starts=1)
    assert design.success
    assert gain_for(0.02 * (1 - 1e-3)) < design.parameters["ki"] < gain_for(0.02 * (1 - 1e-5))
    assert design.value == pytest.approx(settling_time(LAG, design), abs=TIMES[1])


def test_least_settling_time_with_limits():
    limits = [Overshoot(limit=0.05), PeakGain("S", limit=1.6)]
    design = tune(LAGS, PID("PI"), SettlingTime(), constraints=limits)
    assert design.success
    assert design.value == pytest.approx(5.2015, rel=1e-4)  # by differential evolution
    assert design.value == pytest.approx(settling_time(LAGS, design), abs=TIMES[1])


def test_the_jump_of_a_plant_that_settles_sooner_is_kept_clear_of():
    design = tune([LAG, 1.5 * LAG], PID("I"), SettlingTime(), starts=1)
    assert design.success
    assert design.value == pytest.approx(
        max(settling_time(k * LAG, design) for k in (1, 1.5)), abs=0.005
    )
    assert design.goals[0].value != pytest.approx(design.goals[1].value, rel=0.05)


def test_a_design_beyond_the_jump_is_no_success(monkeypatch):
    monkeypatch.setattr(continuation, "PENALTIES", (0.01,))
    design = tune(LAG, PID("I"), SettlingTime(), starts=1)
    assert design.status == "unverified"
    assert design.value == pytest.approx(settling_time(LAG, design), abs=TIMES[1])


def test_least_settling_time_in_samples():
    plant = Plant(LAG).sample(0.5)
    design = tune(plant, PID("I"), SettlingTime(), starts=1)
    z, pole = control.tf([1, 0], 1, 0.5), np.exp(-0.5)

    def settled(gain):
        closed = control.feedback(0.5 * gain * z / (z - 1) * (1 - pole) / (z - pole))
        return control.step_info(closed, 0.5 * np.arange(80))["SettlingTime"]

    assert design.success
    assert design.value == settled(design.parameters["ki"])
    assert design.value <= min(map(settled, np.linspace(0.3, 0.6, 16)))


@pytest.mark.parametrize(
    ("limit", "overshoot"),
    [(Overshoot(limit=0.1), 0.1), (Overshoot(limit=0), 5e-7), (SettlingTime(limit=7), 0.02)],
)
def test_the_highest_gain_within_a_limit(limit, overshoot):
    design = tune(
        LAG, PID("I", bounds={"ki": (0, 0.75)}), IntegralGain(), constraints=limit, starts=1
    )
    assert design.success
    assert design.value == pytest.approx(gain_for(overshoot), rel=1e-4)


def test_rise_time_as_a_limit_and_as_the_objective():
    slowest = tune(1 / s, PID("P"), PeakGain("KS"), constraints=RiseTime(limit=2), starts=1)
    assert slowest.success
    assert slowest.value == pytest.approx(np.log(9) / 2, rel=1e-4)
    fastest = tune(LAG, PID("I"), RiseTime(), constraints=Overshoot(limit=0.1), starts=1)
    assert fastest.success
    assert fastest.parameters["ki"] == pytest.approx(gain_for(0.1), rel=1e-5)


class Bump(Structure):
    """A feedforward path that adds `height` t exp(1 - t) to the response."""

    def __init__(self, start):
        self.start = start

    def parameters(self, plant):
        return {"height": Parameter(self.start, lower=0)}

    def build(self, plant, height):
        return np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), height


def bumpy():
    """From (w, u) to (z, w): a slow rise of z, long after a bump that u makes."""
    slow, bump = control.ss(1 / (10 * s + 1)) ** 6, control.ss(np.e * s / (s + 1) ** 2)
    both = control.append(slow, bump)
    system = control.ss(both.A, both.B, [both.C.sum(axis=0), 0 * both.C[0]], [[0, 0], [1, 0]])
    return Plant(system, nmeas=1, ncon=1)


class Height(Goal):
    def __init__(self, maximise):
        self.maximise = maximise

    def values(self, loop):
        return loop.parameters["height"]


def test_a_limit_on_the_rise_time_keeps_an_early_peak_below_the_low_level():
    rise = RiseTime(inputs=0, outputs=0, limit=70)
    design = tune(bumpy(), Bump(0.01), Height(maximise=True), constraints=rise, starts=1)
    assert design.success
    assert 0.0999 < design.value < 0.1


def test_a_limit_on_the_rise_time_keeps_an_early_peak_above_the_high_level():
    rise = RiseTime(inputs=0, outputs=0, limit=5)
    design = tune(bumpy(), Bump(2.0), Height(maximise=False), constraints=rise, starts=1)
    assert design.success
    assert 0.9 < design.value < 0.9001

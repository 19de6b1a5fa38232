"""Failures are reported as failures, and bad input is named."""

import attrs
import control
import numpy as np
import pytest

from designopt import Status
from designopt.control import (
    PID,
    Damping,
    DecayRate,
    Decentralised,
    DiskMargin,
    FixedOrder,
    Goal,
    H2Norm,
    IntegralGain,
    Parameter,
    PeakGain,
    Plant,
    Rational,
    StaticGain,
    StepEnvelope,
    Structure,
    Youla,
    tune,
    tune_hinf,
    tune_pid,
)
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.search import SearchResult
from designopt.control.verdict.judgement import judged_design
from designopt.solving.stopping import NoStepWithin
from tests.control.judges import LAGS, WOOD_BERRY, data, s

DATA = data(LAGS, np.geomspace(0.01, 100, 200))
SAMPLED = control.c2d(LAGS, 0.1)
GENERAL = control.ss(-1, [[1, 1]], [[1], [1]], 0)
S = PeakGain("S")


@pytest.mark.parametrize(
    ("make", "stable", "words"),
    [
        (lambda: tune(1 / (s**2 - 1), StaticGain(), S, starts=3), False, "Unstable: no controller"),
        (lambda: tune_pid(1 / (s - 1), delay=1.5, starts=2), False, "Unstable: no controller"),
        (lambda: tune_pid(s / (s + 1) ** 2, starts=2), False, "Unstable: no controller"),
        (lambda: tune_pid(DATA, unstable_poles=3, starts=2), False, "Check unstable_poles"),
        (lambda: tune(LAGS, control.tf(9, 1), S), False, "Unstable: the loop"),
        (
            lambda: tune_pid(1 / (s - 1), delay=0.5, max_sensitivity=1.2, starts=2),
            True,
            "Constraints not met: peak gain of S",
        ),
        (lambda: tune_pid(1 / (s + 1)), True, "Unbounded"),
        (lambda: tune_pid(1 / (s + 1) ** 2, "PID"), True, "only the derivative's filter"),
        (lambda: tune(1 / (s + 1), StaticGain(), DecayRate()), True, "Unbounded"),
        (lambda: tune(LAGS, PID("P"), PeakGain("S", weight=1 / s)), True, "Infinite"),
        (lambda: tune_pid(LAGS, max_iterations=2, starts=1), True, "max_iterations"),
        (lambda: tune_pid(LAGS, max_time=1e-6), True, "max_time"),
        (lambda: tune_pid(data(LAGS, np.geomspace(0.01, 0.2, 50)), starts=1), False, "data end"),
        (
            lambda: tune_pid(data(1 / (s + 1), np.geomspace(0.01, 100, 8), 5), starts=1),
            False,
            "too coarse",
        ),
    ],
)
def test_failures(make, stable, words):
    design = make()
    assert not design.success
    assert design.stable == stable
    assert words in design.message
    assert words.split()[0] in str(design)
    assert all(loop.stable for loop in design.loops) or np.isinf(design.value)


@pytest.mark.parametrize(
    ("damping", "corner", "points"),
    [(0.0, 3, 300), (0.002, 3, 100), (0.02, 3, 40), (0.005, 2, 100)],
)
def test_a_resonance_between_the_points_of_data_is_no_success(damping, corner, points):
    plant = corner**2 / ((s + 1) ** 2 * (s**2 + 2 * damping * corner * s + corner**2))
    design = tune_pid(data(plant, np.geomspace(0.01, 100, points)), starts=2)
    assert not design.success
    assert "too coarse" in design.message


def test_a_noise_floor_is_not_taken_for_resonances():
    omega = np.geomspace(0.01, 100, 400)
    clean = data(1 / (s + 1) ** 2, omega, 1.0)
    noise = np.random.default_rng(0).normal(scale=1e-3, size=(2, 400))
    design = tune_pid(control.frd(clean.frdata.ravel() + noise[0] + 1j * noise[1], omega), "PID")
    assert design.success
    assert design.value == pytest.approx(tune_pid(clean, "PID").value, rel=0.03)


def test_an_optimum_at_infinite_gain_is_approached_and_flagged():
    design = tune(1 / (s - 1), StaticGain(), PeakGain("T"), tol=1e-5)
    assert design.success
    assert design.value == pytest.approx(1, rel=1e-4)
    assert "gains are very high" in design.message


def test_a_stall_at_the_edge_of_a_goal_is_no_success():
    class Partial(Goal):
        def values(self, loop):
            kp, ki = loop.parameters.values()
            return 10 - ki if kp + ki < 0.6 else np.nan

    # The bound leaves the goal's edge as the only obstacle; a negative kp leads to instability.
    controller = PID("PI", initial={"kp": 0.3, "ki": 0.05}, bounds={"kp": (0, 1)})
    design = tune(LAGS, controller, Partial(), starts=1)
    assert design.stable
    assert not design.success
    assert design.message.startswith("Stalled: Partial is NaN")


@pytest.mark.parametrize("stopped_by", [None, NoStepWithin(9)])
@pytest.mark.parametrize(
    ("left", "agreeing", "success"),
    [(0.1, 1, False), (np.nan, 1, False), (1e-5, 1, True), (0.1, 2, True)],
)
def test_a_stall_counts_only_with_evidence_of_an_optimum(left, agreeing, success, stopped_by):
    start = tune(LAGS, PID("PI"), PeakGain("GS"), starts=1, max_iterations=0)
    status = Status.STOPPED if stopped_by else Status.STALLED
    result = attrs.evolve(start.result, status=status, optimality=left * start.value)
    stalled = Candidate(result.x, result.x, (0.0, result.fun), result, stopped_by)
    design = judged_design(start._problem, SearchResult(stalled, 2, agreeing))
    assert design.stable
    assert design.success == success
    assert design.message.startswith("Tuned: the objective has settled") == success


class Shrinking(Structure):
    def parameters(self, plant):
        return {"lag": Parameter(1.0, lower=0)}

    def build(self, plant, lag):
        return control.tf(1, [1, 1] if lag == 1 else [1])


BAD = {
    "share one time base": lambda: tune([LAGS, SAMPLED], PID(), S),
    "same numbers of measurements": lambda: tune([LAGS, WOOD_BERRY], PID(), S),
    "at least one plant": lambda: tune([], PID(), S),
    "a plant must be": lambda: tune([1, 2], PID(), S),
    "the plant must be proper": lambda: tune(s + 1, PID(), S),
    "leave at least one": lambda: tune_hinf(GENERAL, 2, 1),
    "nmeas must be at least 1": lambda: tune_hinf(GENERAL, 0, 1),
    "order must be at least 0": lambda: tune_hinf(GENERAL, 1, 1, order=-1),
    "order must be a whole number": lambda: tune_hinf(GENERAL, 1, 1, order=1.5),
    "both nmeas and ncon": lambda: Plant(GENERAL, nmeas=1),
    "delay must be finite and not negative": lambda: tune_pid(LAGS, delay=-1),
    "delay must be a number or have shape": lambda: Plant(WOOD_BERRY, delay=[1, 2, 3]),
    "whole number of periods": lambda: tune_pid(SAMPLED, delay=0.25),
    "only for FrequencyResponseData": lambda: tune_pid(LAGS, unstable_poles=1),
    "data must be finite": lambda: tune_pid(control.frd([1, np.nan, 1], [1, 2, 3])),
    "3 or more distinct": lambda: tune_pid(control.frd([1, 1, 1], [1, 2, 2])),
    "ill-posed": lambda: tune((s + 2) / (s + 1), PID("PI", fixed={"kp": -1}), S, starts=2),
    "controller must be a Structure": lambda: tune(LAGS, PID, S),
    "must have 2 inputs and 2 outputs": lambda: tune(WOOD_BERRY, 1 / s, S),
    "plant's time base, dt=0.1": lambda: tune(SAMPLED, 1 / s, S),
    "kind must be one of": lambda: PID("PIDF"),
    "kind must be PI, PID or I": lambda: tune_pid(LAGS, "PD"),
    "max_sensitivity must be in .1, inf": lambda: tune_pid(LAGS, max_sensitivity=1),
    "has the parameters kp, ki, got 'kd'": lambda: tune(LAGS, PID("PI", fixed={"kd": 1}), S),
    "must have lower <= upper": lambda: tune(LAGS, PID(bounds={"kp": (2, 1)}), S),
    "within its bounds": lambda: tune(LAGS, PID(bounds={"kp": (0, 1)}, initial={"kp": 2}), S),
    "tf and its lower bound": lambda: tune(LAGS, PID(fixed={"tf": 0}), S),
    "pattern must be": lambda: tune(WOOD_BERRY, StaticGain([1, 0, 1]), S),
    "zeros must not exceed": lambda: Rational(1, zeros=2),
    "one input and one output": lambda: tune(WOOD_BERRY, Rational(1), S),
    "one part for each loop": lambda: tune(WOOD_BERRY, Decentralised([PID()]), S),
    "pairing must hold": lambda: tune(WOOD_BERRY, Decentralised([PID()], pairing=[(0, 2)]), S),
    "Youla holds a copy": lambda: tune(Plant(LAGS, delay=1), Youla([-1]), S),
    "poles must be negative": lambda: tune(LAGS, Youla([1]), S),
    "must always return 1 states": lambda: tune(LAGS, Shrinking(), S),
    "at least one goal": lambda: tune(LAGS, PID(), []),
    "must be goals": lambda: tune(LAGS, PID(), "S"),
    "a constraint needs a limit": lambda: tune(LAGS, PID(), S, constraints=DiskMargin()),
    "cannot be compared": lambda: tune(LAGS, PID(), [S, IntegralGain()]),
    "positions below 1": lambda: tune(LAGS, PID(), PeakGain("S", plants=[1])),
    "channel must be one of": lambda: tune(LAGS, PID(), PeakGain()),
    "belongs to a feedback loop": lambda: tune(Plant(GENERAL, nmeas=1, ncon=1), PID(), S),
    "share their input": lambda: tune(LAGS, PID(), PeakGain(["S", "GS"])),
    "outputs must be indices below 1": lambda: tune(LAGS, PID(), PeakGain("S", outputs=1)),
    "channel must be proper": lambda: tune(LAGS, PID(), PeakGain("S", weight=s + 1)),
    "weight must have the plant's time base": lambda: tune(
        LAGS, PID(), PeakGain("S", weight=SAMPLED)
    ),
    "to fit the channel": lambda: tune(LAGS, PID(), PeakGain("S", weight=WOOD_BERRY)),
    "undamped resonance": lambda: tune(LAGS, PID(), PeakGain("S", weight=1 / (s**2 + 1))),
    "weight must return shape": lambda: tune(LAGS, PID(), PeakGain("S", weight=lambda w: [1, 2])),
    "band must be": lambda: PeakGain("S", band=(2, 1)),
    "band must include": lambda: tune(DATA, PID(), PeakGain("S", band=(200, 300))),
    "H2Norm needs a state-space model": lambda: tune(DATA, PID(), H2Norm("T")),
    "direct feedthrough": lambda: tune(LAGS, FixedOrder(1), H2Norm("KS")),
    "Damping needs the closed-loop poles": lambda: tune(Plant(LAGS, delay=1), PID(), Damping()),
    "StepEnvelope needs a model": lambda: tune(DATA, PID(), StepEnvelope("T", upper=1, horizon=1)),
    "StepEnvelope needs overshoot": lambda: StepEnvelope("T", horizon=1),
    "horizon must exceed": lambda: StepEnvelope("T", settling_time=2, horizon=1),
    "controller with an integrator": lambda: tune(LAGS, PID("PD"), IntegralGain()),
    "starts must be at least 1": lambda: tune_pid(LAGS, starts=0),
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_is_named(words):
    with pytest.raises((TypeError, ValueError), match=words):
        BAD[words]()

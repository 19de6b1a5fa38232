"""``tune(..., certify=True)``: what sampling misses is found, and what is not proved is said."""

import control
import numpy as np
import pytest

from designopt.control import (
    DecayRate,
    DiskMargin,
    PeakGain,
    Plant,
    Uncertain,
    tune,
    tune_hinf,
    tune_pid,
)
from designopt.control.uncertainty import certification
from designopt.control.uncertainty.proofs.claims import Attempt
from designopt.enclosures.branch_and_bound import Reason

s, one = control.tf("s"), control.tf(1, 1)
LAGS = [1, 3, 3, 1]


def spiked(height):
    def plant(a):
        return [1 + height * np.exp(-(((a - 0.3123456) / 1e-6) ** 2))], LAGS

    return Uncertain(plant, {"a": (0, 1)}, samples=4)


def lags(function=lambda k: ([k], LAGS)):
    return Uncertain(function, {"k": (1, 2)}, samples=4)


def test_a_narrow_peak_becomes_a_scenario():
    nominal = tune_pid(spiked(0.5), starts=1)
    design = tune_pid(spiked(0.5), starts=1, certify=True)
    assert (nominal.certified, design.certified, design.success) == (False, True, True)
    assert design.value == pytest.approx(nominal.value / 1.5, rel=1e-5)  # the gain scales away
    assert design.goals[1].parameters["a"] == pytest.approx(0.3123456, abs=1e-7)
    assert 1.4 <= design.goals[1].bound <= 1.4 * (1 + 1.01e-6)


def test_an_unstable_island_refutes_a_given_controller():
    assert tune(spiked(9), one, PeakGain("S")).stable
    design = tune(spiked(9), one, PeakGain("S"), certify=True)
    assert (design.status, design.stable, design.certified) == ("unstable", False, False)
    assert design.goals[0].parameters["a"] == pytest.approx(0.3123456, abs=1e-6)


def test_a_generalised_plant():
    def plant(a):
        return [[-a]], [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]]

    design = tune_hinf(Uncertain(plant, {"a": (1, 2)}, samples=4), 1, 1, starts=1, certify=True)
    assert design.certified
    assert 0.5**0.5 <= design.goals[0].bound <= 0.5**0.5 * 1.001


def test_other_goals_are_named_as_searched_and_a_loose_limit_is_not_the_bound():
    plant = lags(lambda k: ([k], [1, 1]))
    design = tune(plant, one, DecayRate(), constraints=PeakGain("T", limit=5), certify=True)
    assert design.certified
    assert "Only searched: decay rate" in design.message
    assert design.goals[0].bound is None
    assert 2 / 3 <= design.goals[1].bound <= 2 / 3 * 1.001


def test_a_plant_without_parameters_and_a_disk_margin():
    design = tune(1 / (s - 1), 2 * one, DiskMargin(), certify=True)
    assert design.certified
    assert 2 / 3 * 0.999 <= design.goals[0].bound <= 2 / 3  # S - 1 / 2 is -3 / 2 at s = 0


@pytest.mark.parametrize(
    ("plant", "goal", "reason"),
    [
        (lags(lambda k: control.tf(k, LAGS)), PeakGain("S"), "returns a TransferFunction"),
        (lags(lambda k: ([float(k)], LAGS)), PeakGain("S"), "float()"),
        (lags(lambda k: ([k if type(k) is float else 1], LAGS)), PeakGain("S"), "other values"),
        (lags(), PeakGain("S", weight=lambda omega: 1 + 0 * omega), "weight is a function"),
        ([Plant(1 / (s + 1), delay=0.1), lags()], PeakGain("S"), "no diagram, delay, data"),
        (Plant(1 / (s + 1), uncertainty=0.1), PeakGain("S"), "Not proved: stability"),
        (lags(lambda k: ([k, -k], [1, 0, -1])), PeakGain("S"), "a pole that cancels"),
    ],
)
def test_what_cannot_be_proved_is_no_success(plant, goal, reason):
    design = tune(plant, one, goal, certify=True)
    assert (design.status, design.certified, design.goals[0].bound) == ("unverified", False, None)
    assert reason in design.message


def test_a_delay_that_a_short_cut_adds_is_not_overlooked():
    plant = Uncertain(lambda k: ([k], [1, 1]), {"k": (1, 1)})
    design = tune_pid(plant, "I", delay=1.0, starts=1, certify=True)
    assert not design.certified
    assert "delay=" in design.message


def test_a_proof_that_gives_up_says_so(monkeypatch):
    monkeypatch.setattr(certification, "MOST_WORK", 1.0)
    design = tune(lags(), one, PeakGain("S"), certify=True)
    assert (design.success, design.certified) == (False, False)
    assert "gave up" in design.message


def test_a_missed_constraint_is_not_certified():
    design = tune(lags(), one, PeakGain("T"), constraints=PeakGain("S", limit=1.01), certify=True)
    assert (design.status, design.certified) == ("infeasible", False)


def vanishing_lag():
    return Uncertain(lambda T: ([2], np.convolve([1, 2, 1], [T, 1])), {"T": (0, 0.1)}, samples=4)


def test_a_gain_is_proved_where_a_lag_vanishes():
    design = tune(vanishing_lag(), 0.75 + 0.5 / s, PeakGain("S"), certify=True)
    z = 1j * np.geomspace(0.3, 10, 5000)
    peak = np.abs(1 / (1 + (1.5 + 1 / z) / (z + 1) ** 2 / (0.1 * z + 1))).max()
    assert design.certified and peak <= design.goals[0].bound <= 1.0002 * peak


@pytest.mark.parametrize(
    ("claim", "reason"), [("stability", Reason.UNDEFINED), ("gain", Reason.REFUTED)]
)
def test_round_off_beside_a_vanishing_lag_is_no_instability(monkeypatch, claim, reason):
    ended = Attempt(reason, np.array([4e-32]), 1, 1.0)
    monkeypatch.setattr(certification.Prover, claim, lambda *_, **__: ended)
    design = tune(vanishing_lag(), 0.75 + 0.5 / s, PeakGain("S"), certify=True)
    assert (design.status, design.stable, design.certified) == ("unverified", True, False)

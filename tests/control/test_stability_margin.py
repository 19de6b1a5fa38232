"""`robust_stability`, against closed forms and published margins."""

import math
import pickle

import control
import numpy as np
import pytest

from designopt.control import PID, Diagram, Plant, Slot, Uncertain, robust_stability
from designopt.control.uncertainty import margin as margins

s, one = control.tf("s"), control.tf(1, 1)
LAGS = [1, 3, 3, 1]  # unit feedback is stable for gains between -1 and 8


def assert_proved(margin, true):
    assert true * (1 - 1e-3) <= margin.lower <= true <= margin.upper <= true * (1 + 1e-4)
    assert "proved to be stable" in margin.message


def test_the_margin_of_de_gaston_and_safonov():
    def plant(k, a, b):
        return [k, 2 * k], np.convolve(np.convolve([1, 10, 0], [1, a]), [1, b])

    margin = robust_stability(Uncertain(plant, {"k": (0, 1600), "a": (2, 6), "b": (3, 9)}), one)
    assert_proved(margin, 0.3417395531)
    assert np.roots(np.polyadd(*plant(**margin.parameters))).real.max() > 0
    assert margin.message.startswith("Not robustly stable")
    assert str(pickle.loads(pickle.dumps(margin))) == str(margin)


def test_the_spinning_satellite_in_state_space():
    def plant(d1, d2):
        return [[0, 10], [-10, 0]], np.diag(np.array([1 + d1, 1 + d2])), [[1, 10], [-10, 1]], 0

    gain = control.ss([], [], [], np.eye(2))
    margin = robust_stability(Uncertain(plant, {"d1": (-1, 1), "d2": (-1, 1)}), gain)
    assert_proved(margin, 101**-0.5)


def test_a_sliver_behind_a_branch_defeats_the_search_and_not_the_proof():
    def plant(k):
        return [np.where(abs(k - 1.2345) < 1e-7, 9.0, k)], LAGS

    assert_proved(robust_stability(Uncertain(plant, {"k": (1, 2)}), one), 0.531 - 2e-7 - 1e-15)
    opaque = Uncertain(lambda k: control.tf(float(plant(k)[0][0]), LAGS), {"k": (1, 2)}, samples=9)
    searched = robust_stability(opaque, one)
    assert (searched.lower, searched.upper) == (0, pytest.approx(5, rel=1e-5))
    assert "by search" in searched.message
    assert "not proved" in searched.message


def test_a_discrete_loop_with_an_offset_nominal():
    plant = Uncertain(lambda a: ([1], [1, -a], 0.1), {"a": (0.4, 1.5)}, nominal={"a": 0.5})
    assert_proved(robust_stability(plant, one), 1.5)  # the pole is a - 1


def test_a_delay_stops_at_zero_and_grows_on_upwards():
    def loop(delay):
        process = Plant(control.tf(1, [1, 0], inputs="u", outputs="y"), delay=delay)
        junction = control.summing_junction(["r", "-y"], "e")
        return Diagram([process, junction, Slot("C", inputs="e", outputs="u")])

    margin = robust_stability(Uncertain(loop, {"delay": (0.1, 1.1)}, samples=4), {"C": one})
    assert margin.parameters["delay"] == pytest.approx(np.pi / 2, rel=1e-5)
    assert "delay stops at 0," in margin.message


def test_a_mass_that_turns_negative_ends_the_margin_unless_the_function_refuses_it():
    def guarded(m, c):
        if m <= 0:
            raise ValueError("m must be positive")
        return [1], [m, c, 1]

    ranges = {"m": (0.5, 1.5), "c": (0.8, 1.2)}
    margin = robust_stability(Uncertain(lambda m, c: ([1], [m, c, 1]), ranges), one)
    assert_proved(margin, 2)
    assert margin.parameters["c"] == 1
    assert "m changes sign" in str(margin)
    assert_proved(robust_stability(Uncertain(guarded, ranges), one), 5)


def test_a_lag_may_vanish_at_the_end_of_its_range():
    plant = Uncertain(lambda t: ([2], np.convolve([t, 1], [1, -1])), {"t": (0, 0.2)})
    margin = robust_stability(plant, one)
    assert (margin.lower, margin.upper) == (1, pytest.approx(1))


def test_parameters_that_only_together_give_no_plant_limit_the_proof():
    def plant(a, b):
        if a + b > 3:
            raise ValueError("no such plant")
        return [a - b], LAGS

    margin = robust_stability(Uncertain(plant, {"a": (1.3, 1.5), "b": (1.3, 1.5)}, samples=4), one)
    assert margin.upper == pytest.approx(5, rel=1e-4)
    assert 0.99 < margin.lower <= 1 + 1e-12
    assert "Beyond that there is only a search" in margin.message


def test_what_cannot_be_traced_beyond_the_ranges_leaves_them_proved():
    plant = Uncertain(lambda k: ([k if k < 7 else float(k)], LAGS), {"k": (4, 6)}, samples=4)
    margin = robust_stability(plant, one)
    assert (margin.lower, margin.upper) == (pytest.approx(2, rel=1e-3), pytest.approx(3))
    assert margin.lower < 2
    assert "float()" in margin.message


def test_an_unstable_pole_that_cancels_leaves_the_verdict_open():
    plant = Uncertain(lambda k: ([k, -k], [1, 0, -1]), {"k": (1, 2)}, samples=4)
    margin = robust_stability(plant, one)
    assert margin.lower == 0
    assert margin.message.startswith("Undecided")


@pytest.mark.parametrize(
    ("function", "true"),
    [
        (lambda d: ([d, 1], [1, 1]), 2),  # the pole leaves through infinity at d = -1
        (lambda d: ([0.5 + d], [1, 0.3], 0.1), 0.4),  # and here through z = -1
        (lambda d: ([1], [1, 1 + 1e-9 / (d - 0.3), 0]), 0.6 - 2e-9),
    ],
)
def test_ways_into_instability(function, true):
    assert_proved(robust_stability(Uncertain(function, {"d": (-0.5, 0.5)}), one), true)


def test_a_loop_that_is_never_unstable_and_one_that_always_is():
    margin = robust_stability(Uncertain(lambda a: ([1], [1, math.sqrt(a)]), {"a": (1, 2)}), one)
    assert (margin.lower, margin.upper, margin.parameters) == (1000, np.inf, {})
    margin = robust_stability(Uncertain(lambda k: ([k], LAGS), {"k": (9, 11)}), one)
    assert (margin.lower, margin.upper, margin.parameters) == (0, 0, {"k": 10})


def test_unmodelled_dynamics_must_be_tolerated():
    plant = Uncertain(lambda k: Plant(k / (s + 1), uncertainty=2), {"k": (0.2, 0.8)}, samples=4)
    margin = robust_stability(plant, one)  # 2 T(0) = 2 k / (1 + k) reaches 1 at k = 1
    assert (margin.lower, margin.upper) == (0, pytest.approx(5 / 3, rel=1e-5))


def test_running_out_of_time_or_work_claims_nothing(monkeypatch):
    plant = Uncertain(lambda k: ([k * k - k * (k - 1)], LAGS), {"k": (4, 6)}, samples=4)
    margin = robust_stability(plant, one, max_time=1e-9)
    assert (margin.lower, margin.upper) == (0, np.inf)
    assert margin.message.startswith("Undecided")
    wavy = Uncertain(
        lambda k: ([k + np.sin(99 * k) - np.sin(99 * k)], LAGS), {"k": (4, 6)}, samples=4
    )
    monkeypatch.setattr(margins, "MOST_WORK", 1e4)
    margin = robust_stability(wavy, one)
    assert margin.lower <= 1
    assert "gave up" in margin.message


def test_bad_input():
    plant = Uncertain(lambda k: ([math.sqrt(k)], LAGS), {"k": (-1, 3)})
    with pytest.raises(ValueError, match="math domain"):
        robust_stability(plant, one)
    with pytest.raises(ValueError, match="nothing left to tune"):
        robust_stability(plant, PID())
    with pytest.raises(TypeError, match="uncertain must be"):
        robust_stability(1 / s, one)

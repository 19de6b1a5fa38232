"""Loops whose stability hangs on round-off, and searches that end in an unusual way."""

import itertools
import time

import control
import numpy as np
import pytest

from designopt._budget import UNLIMITED
from designopt.control import (
    PID,
    Diagram,
    IntegralGain,
    Loop,
    PeakGain,
    Plant,
    Rational,
    Slot,
    StaticGain,
    tune,
    tune_hinf,
    tune_pid,
)
from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.response import Factorised
from designopt.control.synthesis import local, preparation
from designopt.control.synthesis.candidate import Candidate
from tests.control.drawn_models import as_given, drawn_plant, hurwitz, polynomials
from tests.control.judges import LAGS, s


def factorised(a, dt):
    size = len(a)
    return Factorised(Matrices(a, np.ones((size, 1)), np.ones((1, size)), np.zeros((1, 1))), dt)


@pytest.mark.parametrize("dt", [0, 1])
def test_round_off_makes_no_close_pair_of_poles_stable(dt):
    rng = np.random.default_rng(0)
    for _ in range(1000):  # in a few of them the two poles come out exactly equal
        turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        pair = np.array([[-2e-9, 1, 0], [3e-17, -2e-9, 1], [0, 0, -0.5]])
        a = turn @ pair @ turn.T + dt * np.eye(3)
        if factorised(a, dt).stable:
            # In exact fractions. So close to z = 1, a - 1 has the verdict of continuous time.
            assert hurwitz(
                polynomials(a - dt * np.eye(3), np.ones((3, 1)), np.ones((1, 3)), [[0]])[1]
            )


@pytest.mark.parametrize("dt", [0, 1])
def test_a_slow_pole_that_is_repeated_exactly_is_stable(dt):
    a = np.array([[-1e-7, 1, 0], [0, -1e-7, 1], [0, 0, -0.5]])
    assert factorised(a + dt * np.eye(3), dt).stable


def test_a_search_that_is_drawn_to_a_cancellation_ends_stable():
    """For a cart and pendulum the infimum is (p + z) / (p - z), with poles that tend to zero."""
    plant = (s**2 - 9.8) / (s**2 * (s**2 - 19.6))
    least = (np.sqrt(2) + 1) / (np.sqrt(2) - 1)
    design = tune(plant, Rational(3), PeakGain("S"), starts=3, seed=1, tol=1e-3)
    assert design.stable
    assert least < design.value < 1.1 * least


def gain_search(second_opinion):
    problem = tune(LAGS, StaticGain(), PeakGain("S", band=(0, 0)), max_iterations=0)._problem
    solver = local.LocalSolver(problem, UNLIMITED, 1e-3, 100, second_opinion)
    with np.errstate(all="ignore"):
        return solver.finish(solver.screen(Candidate(np.ones(1), np.ones(1), (0.0, np.inf)), None))


def test_a_run_keeps_to_the_loops_that_the_verdict_accepts():
    assert 2.9 < gain_search(lambda loop: loop.x[0] <= 3).x[0] <= 3  # the loop allows 8


def test_a_start_of_which_the_verdict_accepts_nothing_is_dropped():
    assert not gain_search(lambda loop: False).stable


def test_a_run_that_a_factorisation_ends_is_still_checked_for_a_second_integrator(monkeypatch):
    structure = Rational(2, zeros=2, fixed={"denominator": [1, np.nan, 0]})
    problem = tune(LAGS, structure, IntegralGain(), starts=1, max_iterations=0)._problem
    variables = problem.loops.variables
    x = variables.holding({"numerator": [1, 0.1, 1e-3], "denominator": [1, 1e-6, 0]})

    def failing(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(Loop, "chained", failing)
    solver = local.LocalSolver(problem, UNLIMITED, 1e-3, 100, lambda loop: True)
    assert solver.screen(Candidate(x, variables.scale, (0.0, np.inf)), None).degenerate


@pytest.mark.parametrize("entry", [tune_pid, lambda plant: tune_hinf(plant, 1, 1)])
def test_an_interruption_before_the_search_leaves_none_as_the_design(entry, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(preparation, "prepare", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        entry(control.ss(-1, [[1, 1]], [[1], [1]], 0))
    assert caught.value.design is None


@pytest.mark.parametrize("budget", [{"max_iterations": 1}, {"max_time": 6}])
def test_a_budget_that_ends_before_the_limits_are_met_is_the_status(budget, monkeypatch):
    monkeypatch.setattr(time, "time", itertools.count().__next__)  # a second for each look
    structure = PID("PI", initial={"kp": 7, "ki": 0.1})
    design = tune(
        LAGS, structure, IntegralGain(), constraints=PeakGain("S", limit=1.2), starts=1, **budget
    )
    assert [design.status] == [design.result.status.name.lower()] == list(budget)
    assert not design.success
    assert "Constraints not met" in design.message


def test_a_direct_loop_gain_is_not_raised_until_round_off_is_all_that_is_left():
    plant = (3 * s + 1) / (s + 1)
    design = tune(plant, PID("P"), PeakGain("S"), starts=1)
    assert design.value == pytest.approx(1 / (1 + design.parameters["kp"]), rel=1e-6)
    assert not design.success or "gains are very high" in design.message


def test_scattered_integrators_do_not_upset_the_nyquist_count():
    # In random bases. A negative gain at zero frequency always destabilises a double integrator.
    a, b, c, d = control.ssdata(control.ss(1 / (s**2 * (10 * s + 1) * (0.2 * s + 1))))
    lead, rng = 2e-5 * (500 * s + 1) / (s + 1), np.random.default_rng(0)
    for _ in range(20):
        turn = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        plant = Plant(control.ss(turn @ a @ turn.T, turn @ b, c @ turn.T, d), delay=0.5)
        for sign in (1, -1):
            assert tune(plant, sign * lead, PeakGain("S")).stable == (sign > 0)


def test_a_cancellation_that_the_zeros_of_the_matrices_make_is_seen():
    plant = drawn_plant(rng := np.random.default_rng(21805), "state space")
    assert plant.top[-1] == 0 and plant.delay
    design = tune(as_given(plant, rng), PID(initial={"ki": -1.917}), PeakGain("S"), starts=1)
    assert not design.stable and "cancels the controller's integrator" in design.message


@pytest.mark.parametrize("lag", [1e-9, 1e-12])
def test_a_parasitic_lag_makes_no_slow_pole_a_scattered_integrator(lag):
    for slow in (1 / (s + 1) ** 2, 1e-3 / (s * (100 * s + 1))):
        assert tune(Plant(slow / (lag * s + 1), delay=1), control.tf(0.5, 1), PeakGain("S")).stable


@pytest.mark.parametrize("wired", [False, True])
def test_a_steady_gain_that_may_be_round_off_may_also_be_meant(wired):
    # G(1) = -1e-4, which a steady gain of over 1e4 turns into an unstable real pole.
    plant = control.c2d((s - 1e-4) / (24 * s**3 + 33 * s**2 + 11 * s + 1), 0.0036) * 3.3 / 3.3
    sums = control.summing_junction(["r", "-y"], "e")
    blocks = [control.tf(plant, inputs="u", outputs="y"), sums, Slot("C", inputs="e", outputs="u")]
    for gain, stable in [(30, True), (3e4, False)]:
        fixed = control.tf(gain, 1, 0.0036) * control.tf([1, -0.97], [0.03, 0], 0.0036)
        if wired:
            design = tune(Diagram(blocks), {"C": fixed}, PeakGain("S", at="y"))
        else:
            design = tune(plant, fixed, PeakGain("S"))
        assert design.stable == stable


def test_a_zero_at_the_origin_that_was_sampled_with_a_high_gain_cancels_an_integrator():
    plant = 4e5 * s * (s**2 + 2.7 * s + 1064) / (s + 5.7) / (s**2 + 2.2 * s + 745)
    assert not tune_pid(control.c2d(plant, 0.044), "PI", starts=2).stable

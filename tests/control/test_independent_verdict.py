"""A Design is judged from what its user receives, and survives whatever happens to the search."""

import copy
import itertools
import json
import pickle
import time
from types import SimpleNamespace

import attrs
import control
import numpy as np
import pytest

import designopt as do
from designopt.control import (
    PID,
    FixedOrder,
    Goal,
    IntegralGain,
    Loop,
    Parameter,
    PeakGain,
    Plant,
    Rational,
    Series,
    StaticGain,
    Structure,
    Youla,
    hinf_norm,
    plots,
    tune,
    tune_hinf,
    tune_pid,
)
from designopt.control.linsys.matrices import Matrices
from designopt.control.synthesis import local
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.search import SearchResult
from designopt.control.verdict.judgement import judged_design
from designopt.control.verdict.stability import Feedback
from designopt.solving.stopping import NoProgress
from tests.control import drawn_models
from tests.control.judges import LAGS, s

S, ROBUST = PeakGain("S"), PeakGain("S", limit=1.4)
BEST_KI = 0.325317  # of a PI on three lags with a peak of S of 1.4, by an exhaustive scan


class SeriesForm:
    def build(self, plant, kp, ki):
        return 0, 1, kp * ki, kp


class Mixed(SeriesForm, PID):
    pass


class Overriding(PID):
    def build(self, plant, kp, ki):
        return control.ss(0, 1, kp * ki, kp)


@pytest.mark.parametrize("structure", [Mixed("PI"), Overriding("PI"), Series([Mixed("PI")])])
def test_a_new_build_inherits_no_claims(structure):
    design = tune(LAGS, structure, IntegralGain(), constraints=ROBUST, starts=1)
    assert design.success
    assert np.prod(list(design.parameters.values())) == pytest.approx(BEST_KI, rel=1e-5)


class Saturating(Structure):
    affine = True

    def parameters(self, plant):
        return {"gain": Parameter(3.0, upper=8)}

    def build(self, plant, gain):
        return [], [], [], gain if gain < 5 else 0.5


def test_a_false_claim_of_affine_is_judged_on_the_controller_that_is_built():
    design = tune(1 / (s - 1), Saturating(), PeakGain("GS"), starts=1)
    assert design.controller.D.item() == 0.5
    assert not design.stable
    assert design.status == "wrong_gradient"
    assert "Saturating sets affine" in design.message


def test_a_false_claim_of_complex_step_is_no_success():
    class Rectified(Structure):
        complex_step = True

        def parameters(self, plant):
            return {"kp": Parameter(0.2), "ki": Parameter(0.05)}

        def build(self, plant, kp, ki):
            return 0, 1, ki, abs(kp)

    design = tune(LAGS, Rectified(), IntegralGain(), constraints=ROBUST, starts=1)
    assert design.status == "wrong_gradient"
    assert "derivative by kp" in design.message


@pytest.mark.parametrize(
    "plant",
    [
        s / (s + 1) ** 2,
        s / (s**2 - 1),
        Plant(s / (s + 1) ** 2, delay=0.3),
        control.c2d(s / ((s + 0.6) * (s + 0.3) * (s + 0.2)), 0.13),
        control.c2d(control.ss(s / (s + 1) ** 3), 0.01),
        control.tf([1, 3e-15], [1, 2, 1]),
    ],
)
def test_an_integrator_against_a_zero_at_the_origin_is_not_stable(plant):
    design = tune_pid(plant, "PID", max_sensitivity=2, filter_time=0.001, starts=2)
    assert (design.stable, design.loops[0].stable, design.status) == (False, False, "unstable")
    assert "cancels the controller's integrator" in design.message


def test_a_zero_against_the_plants_integrator_is_named():
    design = tune(1 / (s * (s + 1)), s / (s + 2), S)
    assert "controller's zero at s = 0 cancels the plant's integrator" in design.message


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("omega", [0.0, 2.0])
def test_a_pole_on_the_boundary_is_found_beside_a_close_neighbour(seed, omega):
    turn = np.array([[0, omega], [-omega, 0]])
    a = np.block([[turn, np.eye(2)], [np.zeros((2, 2)), turn - 1e-8 * np.eye(2)]])
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0]
    path = Matrices(basis @ a @ basis.T, np.ones((4, 1)), np.ones((1, 4)), np.zeros((1, 1)))
    assert Feedback(path, Matrices.static(0.0), 0.0, 0.0).objection()
    inside = path._replace(a=path.a - 1e-5 * np.eye(4))
    assert not Feedback(inside, Matrices.static(0.0), 0.0, 0.0).objection()


@pytest.mark.parametrize(
    ("plant", "controller", "words"),
    [
        (LAGS, 0.5 + 1e-6 / s, "very slow, with a time constant of 1.5e+06"),
        (
            4 / (s**2 + 0.04 * s + 4),
            0.1 * (s**2 + 0.04 * s + 4.01) / (s * (s + 4)),
            "nearly cancels the plant's lightly damped pole at 2 rad/s",
        ),
        (LAGS, 0.5 + 0.2 / s, ""),
        (LAGS / (1e-12 * s + 1), 0.5 + 0.2 / s, ""),
        (LAGS / (1e-12 * s + 1), 0.5 + 1e-6 / s, "very slow, with a time constant of 1.5e+06"),
        (1 / ((1e5 * s + 1) * (s + 1)), 1e4 + 0.1 / s, ""),
    ],
)
def test_warnings(plant, controller, words):
    design = tune(plant, controller, S)
    assert design.status == "evaluated"
    warning = design.message.partition("the loop is stable.")[2]
    assert words in warning
    assert bool(words) == bool(warning)


def ended_with_gain(gain):
    start = tune(LAGS, PID("PI"), PeakGain("GS"), starts=1, max_iterations=0)
    first = start.result.history[0]
    history = [attrs.evolve(first, fun=first.fun / (1 - gain))] * 5 + [first] * 4
    result = attrs.evolve(start.result, status=do.Status.STOPPED, history=tuple(history))
    candidate = Candidate(first.x, first.x, (0.0, first.fun), result, NoProgress(3, 1e-3))
    return start._problem, candidate


@pytest.mark.parametrize(("gain", "status"), [(0.25, "stalled"), (1e-3, "settled")])
def test_a_run_that_was_still_gaining_has_not_settled(gain, status):
    problem, candidate = ended_with_gain(gain)
    design = judged_design(problem, SearchResult(candidate, 3, 2))
    assert design.status == status
    assert design.result.success == design.success == (status == "settled")


def test_a_run_that_was_still_gaining_is_started_afresh():
    problem, candidate = ended_with_gain(0.25)
    solver = local.LocalSolver(problem, do._budget.UNLIMITED, 1e-3, 100, lambda loop: True)
    assert solver.confirm(candidate, 0.0).rank[1] < 0.9 * candidate.rank[1]


@pytest.mark.parametrize(
    ("make", "status"),
    [
        (lambda: tune_pid(LAGS, starts=1), "converged"),
        (lambda: tune_pid(LAGS, starts=1, max_iterations=1), "max_iterations"),
        (lambda: tune_pid(1 / (s + 1), starts=1), "unbounded"),
        (lambda: tune_pid(1 / (s + 1) ** 2, "PID", starts=1), "unbounded"),
        (lambda: tune_pid(1 / (s - 1), delay=0.5, max_sensitivity=1.2, starts=1), "infeasible"),
    ],
)
def test_the_result_agrees_with_the_design(make, status):
    design = make()
    assert json.loads(json.dumps(design.status)) == status
    assert design.result.success == design.success == (status == "converged")
    assert (design.result.message, design.result.fun) == (design.message, -design.value)


def test_a_spare_pole_that_drifts_off_is_not_unbounded():
    corner = 2e3 * np.pi
    plant = 2.33 / (1 + s / 9.5 / corner + (s / corner) ** 2)
    limits = [PeakGain(*each[:1], limit=each[1]) for each in [("S", 1.3669), ("KS", 31.559)]]
    limits.append(PeakGain("T", limit=1.4066))
    structure = Rational(3, zeros=2, fixed={"denominator": [1, np.nan, np.nan, 0]})
    design = tune(plant, structure, IntegralGain(), constraints=limits)
    assert design.success
    assert design.value > 41100  # what the PID that it tends to reaches


def test_a_free_pole_that_becomes_a_second_integrator_is_named():
    limits = [ROBUST, PeakGain("KS", limit=10)]
    start = {"numerator": [1, 0.01], "denominator": [1, 1e-3]}
    structure = Series([Rational(1, initial=start), PID("PI", initial={"kp": 0.5, "ki": 0.2})])
    design = tune(LAGS, structure, IntegralGain(), constraints=limits, starts=1)
    assert design.status == "unbounded"
    assert "second integrator" in design.message


class Failing(Goal):
    limit = 1.4

    def __init__(self, error, calls):
        self.error, self.calls = error, calls

    def values(self, loop):
        self.calls -= 1
        if self.calls < 0:
            raise self.error
        return np.abs(loop.response("S", [0.3, 0.5, 0.7, 1.0])).ravel()


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("calls", [0, 40, 150])
def test_an_exception_carries_the_best_design(error, calls):
    with pytest.raises(error) as caught:
        tune(LAGS, PID("PI"), IntegralGain(), constraints=Failing(error, calls))
    design = caught.value.design
    assert (design.stable, design.success, design.status) == (True, False, "interrupted")
    assert design.value > (0.3 if calls else 0)
    assert error.__name__ in str(design)


def test_an_interruption_of_the_simpler_search_leaves_the_structure_that_was_asked_for(monkeypatch):
    calls, solve = itertools.count(), local.solve

    def impatient(*arguments, **others):
        if next(calls) == 2:
            raise KeyboardInterrupt
        return solve(*arguments, **others)

    monkeypatch.setattr(local, "solve", impatient)
    with pytest.raises(KeyboardInterrupt) as caught:
        tune_pid(LAGS, "PID", filter_time=0.1)
    assert caught.value.design.parameters["kd"] == 0
    assert caught.value.design.value == pytest.approx(BEST_KI, rel=0.01)


def test_a_factorisation_that_fails_ends_one_run_only(monkeypatch):
    calls, chained = itertools.count(), Loop.chained

    def failing(loop, derivatives):
        if next(calls) == 4:
            raise np.linalg.LinAlgError("SVD did not converge")
        return chained(loop, derivatives)

    monkeypatch.setattr(Loop, "chained", failing)
    assert tune_pid(LAGS).value == pytest.approx(BEST_KI, rel=1e-5)


def test_a_division_by_zero_at_a_bound_is_stepped_around():
    class Standard(Structure):
        def parameters(self, plant):
            return {"gain": Parameter(0.1), "reset": Parameter(5.0, scale=100, lower=0)}

        def build(self, plant, gain, reset):
            return 0, 1, gain / reset, gain

    design = tune(LAGS, Standard(), IntegralGain(), constraints=ROBUST, starts=2)
    assert design.value == pytest.approx(BEST_KI, rel=1e-5)
    assert not design.loops[0].moved(np.array([0.1, 0.0])).stable


@pytest.mark.parametrize("plant", [LAGS, Plant(control.ss(LAGS), delay=1.0)])
def test_a_design_pickles(plant):
    design = tune(plant, PID("PI"), PeakGain("S", weight=lambda w: 1 + 0.1 / w), starts=1)
    for other in pickle.loads(pickle.dumps(design)), copy.deepcopy(design):
        assert (str(other), other.status) == (str(design), design.status)
        assert other.controller(1j) == design.controller(1j)
        assert other.loops[0].response("T", 1.0) == design.loops[0].response("T", 1.0)


def test_assumptions_are_stated_for_each_plant(monkeypatch):
    monkeypatch.setattr(Loop, "assumptions", lambda loop: ["It has one integrator."])
    design = tune([LAGS, Plant(2 * LAGS, name="hot")], 0.1 / s, S)
    assert design.assumptions == ("plant 0: It has one integrator.", "hot: It has one integrator.")
    assert "hot: It has one integrator." in str(design)
    assert "hot: It has one integrator." in design._repr_html_()


def test_the_controller_survives_conversion():
    pid = PID(fixed={"tf": 3e-4, "kp": 26000, "ki": 3.3e5, "kd": 630})
    roll_off, points = 1 / (s * s / 3e7 + s / 4e3 + 1), 1j * np.geomspace(0.1, 1e5, 13)
    controller = tune(0.2 / s**2, Series([pid, roll_off]), S).controller
    expected = (26000 + 3.3e5 / points + 630 * points / (3e-4 * points + 1)) * roll_off(points)
    assert np.abs(controller.C).max() < 1e8
    assert control.tf(controller)(points) == pytest.approx(expected, rel=1e-5)


def test_the_time_base_is_definite():
    assert tune_pid(control.tf(2, 1), "I", delay=1.0, starts=1).controller.dt == 0
    unspecified, stated = (control.tf(0.2, [1, -0.8], dt) for dt in (True, 0.2))
    goal = PeakGain("S", weight=control.tf([1, -0.5], [1, -0.9], 0.2))
    first, second = (
        tune(plant, PID("PI"), goal, starts=1)
        for plant in (Plant(unspecified, delay=2), Plant(stated, delay=0.4))
    )
    assert (first.controller.dt, unspecified.dt) == (0.2, True)
    assert first.value == pytest.approx(second.value)
    assert tune_pid([unspecified, stated], starts=1).controller.dt == 0.2
    assert tune_pid(unspecified, starts=1).controller.dt is True


def test_the_default_time_base_changes_no_norm(monkeypatch):
    system = control.c2d(control.tf(1, [1, 0.2, 1]), 0.001)
    monkeypatch.setitem(control.config.defaults, "control.default_dt", 0.001)
    assert hinf_norm(system)[0] == pytest.approx(1 / (0.2 * np.sqrt(0.99)), rel=1e-6)


def test_a_transfer_function_that_has_lost_its_poles_is_refused():
    plant = 1 / (s + 1) ** 4
    with pytest.raises(ValueError, match="make it a StateSpace"):
        tune_pid(control.c2d(plant, 1e-4))
    for kept in control.c2d(control.ss(plant), 1e-4), control.c2d(plant, 5e-3):
        assert tune_pid(kept, starts=1).value == pytest.approx(0.192, rel=0.01)


def test_a_nonlinear_weight_is_refused():
    twice = control.nlsys(None, lambda t, x, u, p: 2 * u, inputs=1, outputs=1)
    with pytest.raises(TypeError, match="weight must be linear"):
        tune(LAGS, 0.1 / s, PeakGain("T", weight=twice))


def test_signal_names_are_not_typeset():
    names = ["cost_$", "price_$"]
    plant = control.ss(-np.eye(2), np.eye(2), np.eye(2), 0, outputs=names)
    design = tune(plant, control.ss([], [], [], np.eye(2)), S)
    ax = plots.step(design, "T", inputs=names, outputs=names)
    ax.figure.canvas.draw()
    assert "cost" in ax.get_legend().get_texts()[0].get_text()


EIGHT_LOOPS = control.ss(0.5 * np.eye(8), np.eye(8), np.eye(8), 0, 1)
TOO_LARGE = {
    "order must be at most 1,000": lambda: FixedOrder(10**6),
    "number of poles must be at most": lambda: Youla(-np.ones(10**4)),
    "numbers to tune must be at most 5,000": lambda: tune(LAGS, FixedOrder(150), S),
    "times the numbers to tune must be at most": lambda: tune(LAGS, Youla(-np.ones(900)), S),
    "each sample of delay": lambda: tune(Plant(EIGHT_LOOPS, delay=500), StaticGain(), S),
    "order of the plant": lambda: tune(control.tf(1, np.ones(5000)), StaticGain(), S),
    "starts must be at most 100,000": lambda: tune_pid(LAGS, starts=10**9),
    "periods of a step response": lambda: (
        tune(control.c2d(LAGS, 0.2), control.tf(1, 1), S).loops[0].step("T", [1e8])
    ),
}


@pytest.mark.parametrize("words", TOO_LARGE)
def test_sizes_beyond_the_limits_are_refused(words):
    with pytest.raises(ValueError, match=words):
        TOO_LARGE[words]()


@pytest.mark.parametrize("allowed", [1, 10, 60])
@pytest.mark.parametrize("plant", [LAGS, Plant(1 / (s - 1), delay=1.5)])
def test_few_loops_are_closed_once_the_time_is_up(plant, allowed, monkeypatch):
    clock, initialise = SimpleNamespace(now=0), Loop.__init__

    def ticking(*arguments):
        clock.now += 1
        initialise(*arguments)

    monkeypatch.setattr(Loop, "__init__", ticking)
    monkeypatch.setattr(time, "time", lambda: clock.now)
    design = tune_pid(plant, "PID", filter_time=0.1, starts=1000, max_time=allowed)
    assert clock.now <= allowed + 8
    assert not design.success
    assert "max_time" in design.message


def test_integrators_that_round_off_has_moved_set_no_time_scale():
    mass = 1 / s**2
    assert tune_hinf(control.combine_tf([[mass] * 2] * 2), 1, 1, order=1, starts=2).value < 0.1
    plant = 2 / ((s + 1e-13) * (s + 1) * (s + 2))
    assert tune_pid(plant).value == pytest.approx(0.021724, rel=1e-3)
    sampled = control.c2d(2 / (s * (s + 1) * (s + 2)), 0.05)
    assert tune_pid(sampled).value == pytest.approx(0.020879, rel=1e-3)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_repeated_integrators_set_no_time_scale_in_any_basis(count):
    basis = np.linalg.qr(np.random.default_rng(count).normal(size=(count + 1,) * 2))[0]
    plant = control.similarity_transform(control.ss(1 / (s**count * (s + 2))), basis)
    assert tune(plant, control.tf(1, 1), S).loops[0].model.span == pytest.approx((2, 2))


def test_the_default_filter_costs_a_lag_dominated_process_nothing():
    plant = 5 / ((5 * s + 1) * (0.99 * s + 1))
    options = {"delay": 0.01, "constraints": PeakGain("T", limit=1.4), "starts": 2}
    assert tune_pid(plant, "PID", **options).value > 0.99 * 2303.72  # with a filter of 1e-6


@pytest.mark.parametrize("seed", range(24))
def test_no_claim_is_false_on_a_drawn_plant(seed):
    assert drawn_models.trial(seed)[1] == ""


@pytest.mark.parametrize(("gain", "stable"), [(0.95, True), (1.05, False), (-0.1, False)])
@pytest.mark.parametrize(
    ("bottom", "delay", "period", "critical"),
    [
        ([1, 2, 1, 0], 0, 0, 2),
        ([1, 0], 1, 0, np.pi / 2),
        ([1, 0], 0, 0.1, 20),
        ([1, 0], 0.1, 0.1, 10),
    ],
)
def test_the_judge_of_drawn_plants_knows_the_critical_gains(
    bottom, delay, period, critical, gain, stable
):
    plant = drawn_models.Drawn(np.ones(1), np.array(bottom, float), delay, period, 1.0, 1.0, "")
    loop = drawn_models.loop_polynomials(plant, control.ss([], [], [], gain * critical))
    assert drawn_models.truly_stable(plant, *loop) == stable

"""Each heuristic of the search earns its place: a design gets worse or dearer without it.

Where that takes a large plant to show, the test is of the mechanism itself.
"""

import contextlib
from types import SimpleNamespace

import attrs
import control
import numpy as np
import pytest

import designopt as do
from designopt._budget import UNLIMITED
from designopt.control import (
    PID,
    DecayRate,
    DiskMargin,
    FixedOrder,
    Loop,
    PeakGain,
    Plant,
    Rational,
    StaticGain,
    tune,
    tune_hinf,
    tune_pid,
)
from designopt.control.goals.goal import meter_of
from designopt.control.goals.singular import SingularPieces
from designopt.control.linsys.peaks import gains_on_grid
from designopt.control.loops.measured import MeasuredModel
from designopt.control.synthesis import local, stabilisation
from designopt.control.synthesis.metric import ExactHessian, Watchdog
from designopt.control.synthesis.starts import Starts
from designopt.solving.racing import FallingBehind
from designopt.solving.stopping import NoProgress, NoStepWithin, ShortSteps, SmallPredictions
from tests.control.judges import LAGS, data, random_system, s


class Exhausted(Exception):
    pass


def loops_closed(design, most=np.inf):
    """How many loops a design closes, counting no further than `most`."""
    count, initialise = 0, Loop.__init__

    def counted(*arguments):
        nonlocal count
        count += 1
        if count >= most:
            raise Exhausted
        initialise(*arguments)

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Exhausted):
        patch.setattr(Loop, "__init__", counted)
        design()
    return count


def slow_integrator():
    plant = 1 / ((s - 1) * (s + 3))
    return tune(plant, PID("PI"), PeakGain("GS"), constraints=DiskMargin(limit=0.5))


def static_gains():
    for seed in range(3):
        plant = random_system(np.random.default_rng(seed), 6, 5, 5, margin=-0.2)
        plant.D[2:, 2:] = plant.D[:2, :2] = 0
        tune_hinf(plant, 3, 3, starts=2)


def perfect_rejection():
    plant = control.ss(
        [[-1, 0.3], [0.2, -2]], [[0.7, 1], [1.4, 2]], [[1, 1], [0, 0]], [[0, 0], [1, 0]]
    )
    return tune_hinf(plant, 1, 1)


SAVINGS = {
    "barrier": ("synthesis.local._SCREENING_BARRIER", 0.0, slow_integrator),
    "divergence": (
        "synthesis.local._HIGHEST_GAIN",
        np.inf,
        lambda: tune_pid(1 / (s + 1), starts=1),
    ),
    "nonmonotone stabilisation": (
        "synthesis.stabilisation._STEP_RULE",
        do.Nonmonotone(memory=1),
        lambda: tune(1 / s**4, FixedOrder(3), PeakGain("S"), starts=8, max_iterations=0),
    ),
    "exact Hessians": ("synthesis.metric.ExactHessian.update", do.BFGS.update, static_gains),
    "shoulders": ("goals.gain_meter._SHOULDER", 2.0, lambda: tune_pid(LAGS, starts=3)),
}


@pytest.mark.parametrize("name", SAVINGS)
def test_without_it_more_loops_are_closed(name, monkeypatch):
    setting, off, design = SAVINGS[name]
    enough = 1.25 * loops_closed(design)
    monkeypatch.setattr(f"designopt.control.{setting}", off)
    assert loops_closed(design, enough) >= enough


@pytest.fixture
def runs(monkeypatch):
    """The options, result and criterion of each run of the solver on the goals."""
    found, solve = [], local.solve

    def recorded(objective, x0, options, **others):
        found.append((options, *solve(objective, x0, options, **others)))
        return found[-1][1:]

    monkeypatch.setattr(local, "solve", recorded)
    return found


def test_screening_ends_on_small_predictions_and_may_step_uphill(runs):
    static_gains()
    screened = [(result, criterion) for options, result, criterion in runs if options.screening]
    assert any(isinstance(criterion, SmallPredictions) for _, criterion in screened)
    assert any((np.diff([i.fun for i in result.history]) > 0).any() for result, _ in screened)


def test_a_crawl_where_poles_meet_is_cut_short(runs):
    design = tune(LAGS, PID("PI"), DecayRate(), starts=8)
    assert design.value == pytest.approx(0.5, rel=1e-3)
    assert any(isinstance(criterion, ShortSteps) for *_, criterion in runs)


def test_a_start_is_dropped_in_a_poorer_basin(runs):
    tune(1 / s**3, FixedOrder(2), PeakGain(["S", "KS"]), starts=8, tol=1e-3, max_iterations=40)
    assert any(isinstance(criterion, FallingBehind) for *_, criterion in runs)


def test_a_run_without_steps_is_cut_short(runs, monkeypatch):
    def endless(rule, line):
        return 0.0 * len([line(1 / k) for k in range(1, 1000)])

    monkeypatch.setattr(Watchdog, "search", endless)
    tune(LAGS, PID("PI"), PeakGain("GS"), starts=1, tol=1e-3)
    assert {type(criterion) for *_, criterion in runs} == {NoStepWithin}


def test_an_optimum_of_zero_ends_the_race(monkeypatch):
    monkeypatch.setattr("designopt.control.synthesis.search._LEAST_WORK", np.inf)
    assert perfect_rejection().starts == 2
    monkeypatch.setattr("designopt.control.synthesis.search._ZERO", -1.0)
    assert perfect_rejection().starts > 2


def test_cheap_starts_go_on_after_two_agree():
    design = tune(1 / (s - 1), StaticGain(bounds={"gain": (0, 4)}), DecayRate())
    assert design.starts > 2


def test_later_starts_are_made_near_the_incumbent(monkeypatch):
    indices, near = [], Starts.near
    monkeypatch.setattr(Starts, "near", lambda *given: indices.append(given[2]) or near(*given))
    tune_pid(LAGS, starts=12, max_iterations=1)
    assert indices == [8, 10]


def test_coinciding_poles_do_not_keep_the_first_start_unstable():
    assert tune(1 / s**3, FixedOrder(2), PeakGain("S"), starts=1, max_iterations=0).stable


def test_data_that_no_model_fits_are_stabilised_by_random_draws(monkeypatch):
    monkeypatch.setattr(MeasuredModel, "rational_approximation", lambda model: None)
    plant = Plant(data(1 / (s - 1), np.geomspace(1e-3, 1e2, 300), 0.2), unstable_poles=1)
    assert tune(plant, StaticGain(), PeakGain("T"), starts=1, max_iterations=0).stable


def test_a_pole_is_kept_off_the_boundary_when_the_optimum_is_on_it():
    design = tune([1 / (s + 1), LAGS], PID("P"), PeakGain("S", band=(0, 0), plants=[0]), starts=1)
    assert 1e-5 < 8 - design.parameters["kp"] < 1e-2  # the second loop is unstable from 8


def test_gains_stop_before_round_off_swamps_the_slow_poles():
    design = tune(1 / (s + 1), StaticGain(), DecayRate(), starts=1)
    assert 1e6 < design.value < 1e9


@pytest.mark.parametrize(
    ("value", "curvature", "expected"),
    [
        (2.0, 8.0, 8 - 2**2 / 2),  # the value times the curvature of its logarithm
        (-1.0, -8.0, 2.0),  # negative curvature still limits the step
    ],
)
def test_the_hessian_is_modified(value, curvature, expected):
    model = SimpleNamespace(
        value=value,
        hessian=lambda rows, weights: np.array([[curvature]]),
        gradients=lambda rows: np.array([[2.0]]),
    )
    step, direction = np.ones(1), SimpleNamespace(multipliers=np.ones(1))
    secant = do.Secant(step, step, step, 1.0, direction, model, np.zeros(1, int), False)
    assert ExactHessian(scale=step).update(np.eye(1), secant) ** -2 == pytest.approx(expected)


def test_a_hump_between_coarse_points_is_sampled():
    def curve(omega):
        return (1 + 0.1 * np.exp(-20 * np.log(omega / 3) ** 2))[:, None, None]

    _, values = gains_on_grid(curve, np.array([0, 0.1, 1, 10, 100, 1e3]) + 1e-9, True)
    assert values.max() > 1.09


def pieces_at(plant, controller, omega, peaks, context=None):
    loop = tune(plant, controller, PeakGain("S")).loops[0]
    meter, context = meter_of(PeakGain("S"), loop.model), context or do.Context.unbounded(0)
    return SingularPieces(meter, loop, context, np.array(omega), peaks)


def test_a_peak_is_followed_to_a_peak_and_not_to_a_nearer_shoulder():
    before = pieces_at(LAGS, 1 + 0.1 / s, [1.0], 1)
    after = pieces_at(LAGS, 1 + 0.1 / s, [1.2, 1.01], 1)
    assert after.follow(before, np.array([0])) == [0]


def test_the_peak_of_a_rejected_trial_joins_the_model():
    here, trial = pieces_at(LAGS, 1 + 0.1 / s, [1.0], 1), pieces_at(LAGS, 5 + 0.1 / s, [1.4], 1)
    assert here.extended(trial).omega.tolist() == [1.0, 1.4]


def test_cuts_keep_their_directions_when_singular_values_change_places():
    context, cuts = do.Context.unbounded(0), []
    plant = control.append(control.ss(LAGS), control.ss(LAGS))
    for gains in ([1, 1.01], [1.01, 1]):
        pieces = pieces_at(plant, control.ss([], [], [], np.diag(gains)), [1.0], 1, context)
        pieces.accept(np.array([0]))
        cuts.append(pieces.vectors[1:])
    assert cuts[1] == pytest.approx(cuts[0])


def test_cuts_show_the_singular_value_that_is_about_to_take_over():
    plant = control.append(control.ss(LAGS), control.ss(LAGS))
    here, there = (
        pieces_at(plant, control.ss([], [], [], np.diag(gains)), [1.0], 1)
        for gains in ([1, 1.01], [1.1, 1.01])
    )
    assert here.values_on(there.loop).max() == pytest.approx(there.value)


def test_a_hopeless_search_for_stability_is_given_up(monkeypatch):
    criteria, solve = [], stabilisation.solve

    def recorded(*arguments, **others):
        result, criterion = solve(*arguments, **others)
        criteria.append(criterion)
        return result, criterion

    monkeypatch.setattr(stabilisation, "solve", recorded)
    assert not tune(1 / (s**3 * (s + 1)), Rational(1), PeakGain("S"), starts=6).stable
    assert any(isinstance(criterion, NoProgress) for criterion in criteria)


def test_some_starts_try_the_other_sign():
    loops = tune(LAGS, PID("P"), PeakGain("S"), starts=1, max_iterations=0)._problem.loops
    signs = [np.sign(Starts(loops, 0, UNLIMITED).make(index).x[0]) for index in range(200)]
    assert 0.15 < signs.count(-1) / 200 < 0.4  # scatter alone turns one in twenty


def test_a_controller_with_states_needs_three_starts_to_agree(monkeypatch):
    monkeypatch.setattr("designopt.control.synthesis.search._LEAST_WORK", 0)
    assert tune_pid(LAGS).starts == 3


def test_a_settled_run_goes_on_if_it_had_missed_a_peak(runs, monkeypatch):
    recorded = local.solve

    def missing(*arguments, **others):
        result, criterion = recorded(*arguments, **others)
        if len(runs) == 2:
            return attrs.evolve(result, fun=2 * result.fun), NoProgress(1, 1.0)
        return result, criterion

    monkeypatch.setattr(local, "solve", missing)
    monkeypatch.setattr(local, "_SCREENING_ITERATIONS", 1)
    tune(LAGS, PID("PI"), PeakGain("GS"), starts=1, tol=1e-4)
    assert [options.screening for options, *_ in runs] == [True, False, False]


def test_a_gradient_of_round_off_makes_no_long_step():
    gradient = np.array([[1e-14]])
    model = SimpleNamespace(
        x=np.ones(1), values=np.ones(1), count=1, value=1.0, gradients=lambda rows: gradient
    )
    factor = ExactHessian(scale=np.ones(1)).start(model)
    assert np.abs(factor @ factor.T @ gradient).max() < 1e-9

"""The search finds the good optimum, whatever the seed, and a richer structure is never worse."""

from types import SimpleNamespace

import control
import numpy as np
import pytest

from designopt._budget import UNLIMITED
from designopt.control import (
    PID,
    DecayRate,
    Decentralised,
    FixedOrder,
    Goal,
    IntegralGain,
    PeakGain,
    Plant,
    Rational,
    Series,
    StaticGain,
    tune,
    tune_pid,
)
from designopt.control.loops.kinds import prepare
from designopt.control.structures.simpler import simpler
from designopt.control.structures.variables import Variables
from designopt.control.synthesis import local, nesting, search, starts
from designopt.control.synthesis.candidate import Candidate
from designopt.solving.racing import Race
from designopt.solving.stopping import NoProgress
from tests.control.judges import LAGS, WOOD_BERRY, s

MODE = 400 * np.pi
STAGE = (MODE**2 + 0.04 * MODE * s) / (5 * s**2 * (s**2 + 0.04 * MODE * s + MODE**2))


@pytest.mark.parametrize("integrators", range(-1, 4))
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_sign_of_the_gain_is_read_past_integrators(integrators, sign):
    assert np.sign(prepare(sign * LAGS / s**integrators)[0].sizing().gain) == sign


@pytest.mark.parametrize("seed", [2, 3])
def test_a_motion_stage_is_tuned_from_any_seed(seed):
    design = tune_pid(STAGE, "PID", delay=3e-4, filter_time=3e-4, max_sensitivity=2, seed=seed)
    assert design.success
    assert design.value == pytest.approx(85207, rel=1e-4)


def test_starts_reach_below_the_corners_only_of_a_plant_that_integrates():
    def lowest(plant):
        design = tune(plant, PID("P"), PeakGain("S"), starts=1, max_iterations=0)
        return starts.Starts(design._problem.loops, 0, UNLIMITED).span[0]

    assert lowest(STAGE) < MODE / 30
    assert lowest(LAGS) == pytest.approx(1, rel=1e-3)


def test_a_start_of_high_gain_finds_the_other_range_of_stable_gains(monkeypatch):
    # Stable for low gains, and again for high ones, which reject disturbances far better
    plant = (s**2 + 0.6 * s + 9) / (s + 0.5) ** 3 / 4

    def value():
        bounded = StaticGain(bounds={"gain": (0, 1e4)})
        return tune(plant, bounded, PeakGain("GS"), starts=8, tol=1e-3).value

    assert value() < 0.01
    monkeypatch.setattr(starts, "_HIGH_GAIN_STARTS", ())
    assert value() > 1


def test_a_run_that_joins_the_incumbent_is_cut_short(monkeypatch):
    criteria, solve = [], local.solve

    def recorded(*arguments, **others):
        result, criterion = solve(*arguments, **others)
        criteria.append(criterion)
        return result, criterion

    monkeypatch.setattr(local, "solve", recorded)
    tune_pid(LAGS, starts=6)
    assert any(isinstance(each, local.Joining) for each in criteria)


@pytest.mark.parametrize(
    ("values", "enough"),
    [([1, 1], True), ([1, 2, 1], False), ([1, 2, 1, 1], True), ([1, 1, 0.5], True)],
)
def test_disagreeing_starts_call_for_more(values, enough):
    loops = tune(LAGS, StaticGain(), PeakGain("S"), starts=1, max_iterations=0)._problem.loops
    race = Race(lambda each: each.rank)
    race.run(lambda _, value: Candidate(np.ones(1), np.ones(1), (0.0, value)), [values])
    assert search._confirmed(loops, race) == enough


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize(
    ("plant", "structure"),
    [
        (LAGS, PID(bounds={"kp": (0, 2), "kd": (0, 1)}, fixed={"tf": 0.1})),
        (LAGS, PID("PD")),
        (LAGS, FixedOrder(1)),
        (LAGS, FixedOrder(3, fixed={"D": 0})),
        (LAGS, Rational(2, zeros=1)),
        (LAGS, Series([Rational(1), PID("PI"), control.tf(2, 1)])),
        (WOOD_BERRY, FixedOrder(2)),
        (WOOD_BERRY, Decentralised([PID(), PID("PI")])),
    ],
)
def test_the_simpler_structure_is_contained_exactly(plant, structure, dt):
    system = control.tf(plant.num, plant.den, dt)
    sizing = prepare(system)[0].sizing()
    contained = simpler(structure, sizing)
    rich, few = Variables(structure, sizing), Variables(contained.structure, sizing)
    x = few.inside(few.initial + 0.3 * few.scale)
    embedded, points = rich.holding(contained.embed(few.named(x), 2.0)), np.array([0.3j, 1 + 2j])
    assert few.initial.size < rich.initial.size
    assert rich.matrices(embedded).at(points) == pytest.approx(few.matrices(x).at(points))


def test_a_fixed_integrator_is_kept_in_the_simpler_structure():
    structure = Rational(3, fixed={"denominator": [1, np.nan, np.nan, 0]})
    fewer = simpler(structure, prepare(LAGS)[0].sizing()).structure
    np.testing.assert_equal(fewer.fixed["denominator"], [1, np.nan, 0])


@pytest.mark.parametrize("goal", [PeakGain(["S", "KS"], weight=[1 / (s + 0.1), 0.1]), DecayRate()])
def test_a_higher_order_is_never_worse(goal, monkeypatch):
    def cost(order):
        design = tune(LAGS, FixedOrder(order), goal, starts=2, tol=1e-3, max_iterations=25)
        return np.inf if design.result is None else design.result.fun

    make = starts.Starts.make

    def hopeless_for_two_states(self, index):
        start = make(self, index)
        failed = Candidate(start.start, start.scale, (np.inf, 1.0))
        return failed if self.variables.states == 2 else start

    monkeypatch.setattr(starts.Starts, "make", hopeless_for_two_states)
    lower = cost(1)
    assert cost(2) <= lower + 1e-3 * abs(lower)
    monkeypatch.setattr(nesting, "simpler", lambda *_: None)
    assert cost(2) == np.inf


def test_a_goal_of_ones_own_never_sees_another_structure():
    class Derivative(Goal):
        limit = 1.0

        def values(self, loop):
            return loop.parameters["kd"]

    plant = Plant(LAGS, delay=0.5)
    assert tune_pid(plant, "PID", filter_time=0.1, constraints=Derivative(), starts=2).success


def test_a_vanishing_integral_gain_blocks_no_run(monkeypatch):
    def screened():
        pid = PID(fixed={"tf": 3e-4}, initial={"kp": 7000, "ki": 1700, "kd": 9})
        design = tune(
            Plant(STAGE, delay=3e-4), pid, IntegralGain(), constraints=PeakGain("S", limit=2),
            starts=1, max_iterations=40,
        )  # fmt: skip
        return design.value

    assert screened() == pytest.approx(85207, rel=1e-3)
    monkeypatch.setattr(local, "floors", lambda loops, x: 0 * x)
    assert screened() < 8e4


def test_a_floor_that_keeps_a_run_infeasible_is_lowered(monkeypatch):
    class Integral(Goal):
        limit = 1e-5

        def values(self, loop):
            return loop.parameters["ki"]

    def violation():
        pi = PID("PI", initial={"kp": 0.3, "ki": 0.1})
        solver = local_solver(Plant(LAGS, delay=1), pi, IntegralGain(), Integral())
        x = solver.problem.loops.variables.initial
        return solver.screen(Candidate(x, x, solver.problem.rank_at(x)), None).rank[0]

    assert violation() == 0
    monkeypatch.setattr(local, "_MOST_FLOORS", 1)
    assert violation() > 0


def local_solver(plant, structure, objective, *constraints):
    idle = {"constraints": constraints, "starts": 1, "max_iterations": 0}
    problem = tune(plant, structure, objective, **idle)._problem
    return local.LocalSolver(problem, UNLIMITED, 1e-4, 100, lambda loop: True)


def test_a_violation_of_round_off_size_does_not_lower_a_rank():
    limit = IntegralGain(limit=0.2 * (1 + 1e-7))
    solver = local_solver(LAGS, PID("I", bounds={"ki": (0.1, 0.2)}), PeakGain("S"), limit)
    x = np.array([0.2])
    assert (rank := solver.problem.rank_at(x))[0] > 0
    assert solver.screen(Candidate(x, x, rank), None).rank[0] == 0


def test_a_spare_pole_is_put_beyond_those_that_a_goal_sees():
    solver = local_solver(1 / (s + 1), FixedOrder(1), DecayRate())
    variables = solver.problem.loops.variables
    contained = simpler(variables.structure, variables.plant)
    fewer = Variables(contained.structure, variables.plant)
    best = Candidate(np.array([9.0]), np.ones(1), (0.0, -10.0))
    assert nesting._embedded(solver.problem, contained, fewer, best).rank[1] == pytest.approx(-10)


def test_a_dear_plant_waits_less_for_small_gains():
    def criterion(cost):
        solver = local_solver(LAGS, PID("PI"), PeakGain("S"))
        solver.problem.loops.cost = cost
        return solver._settling(0, solver._share, 0.0)[1]

    assert criterion(1.0) == NoProgress(10, pytest.approx(3e-4))
    assert criterion(100.0) == NoProgress(4, pytest.approx(1.5e-2))


@pytest.mark.parametrize(("gain", "has_zero"), [(1.0, True), (8 - 1e-8, False)])
def test_a_start_on_the_brink_of_instability_sets_no_scale(gain, has_zero):
    solver = local_solver(LAGS, StaticGain(), PeakGain("S"))
    x = np.array([gain])
    first = SimpleNamespace(x=x, fun=solver.problem.rank_at(x)[1])
    race = SimpleNamespace(entries=[SimpleNamespace(result=SimpleNamespace(history=[first]))])
    assert (search._negligible(solver.problem.loops, race) > 0) == has_zero


def scripted(screened, finished, steps=10):
    """A solver and starts whose runs end at given values, and a list of the starts made."""
    made = []

    def ended(value):
        result = SimpleNamespace(x=np.ones(1), nit=steps, nfev=100, history=(), status=None)
        return Candidate(np.ones(1), np.ones(1), (0.0, value), result, NoProgress(1, 0.1))

    def make(index):
        made.append(index)
        return ended(screened[min(len(made), len(screened)) - 1])

    loops = SimpleNamespace(
        cost=1,
        variables=SimpleNamespace(states=0),
        models=[SimpleNamespace(offers=lambda _: False)],
    )
    solver = SimpleNamespace(
        problem=SimpleNamespace(loops=loops),
        tol=1e-7,
        screen=lambda start, _: start,
        finish=lambda start: ended(finished.get(start.rank[1], start.rank[1])),
        confirm=lambda candidate, _: candidate,
        short_of_tol=lambda _: steps > 10,
    )
    return solver, SimpleNamespace(make=make, near=lambda _, i, *__: make(i), late=False), made


@pytest.mark.parametrize(("end", "value", "count"), [(1.99, 1.99, 2), (1.9, 1.5, 6)])
def test_starts_that_agree_far_from_an_optimum_do_not_end_the_race(end, value, count):
    solver, maker, made = scripted([2.0, 2.0, 1.5], {2.0: end})
    assert search.search(solver, maker, None, map, None).best.rank[1] == value
    assert len(made) == count


@pytest.mark.parametrize(
    ("steps", "values", "restarts"),
    [(50, [2.0, 1.9999, 1.9998, 1.9997], 3), (200, [2.0, 1.9999], 1), (200, [2.0, 1.9, 1.9], 2)],
)
def test_a_long_run_is_restarted_only_while_that_gains(steps, values, restarts):
    solver, maker, made = scripted(values, {}, steps)
    search.search(solver, maker, 1, map, None)
    assert len(made) == 1 + restarts

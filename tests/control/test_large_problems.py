"""Each shortcut for large problems against the long way, on cases that are built to defeat it."""

import control
import numpy as np
import pytest

import designopt as do
from designopt.control import (
    PID,
    DecayRate,
    IntegralGain,
    PeakGain,
    Plant,
    StaticGain,
    reduction,
    tune,
    tune_hinf,
    tune_pid,
)
from designopt.control.design import DesignStatus
from designopt.control.goals import wide_meter
from designopt.control.linsys import peaks
from designopt.control.linsys.leading import generic_vectors, leading_singular
from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.response import gains, high_gains
from designopt.control.loops import lagged, measured
from designopt.control.loops.kinds import close, prepare
from designopt.control.structures.variables import Variables
from designopt.control.synthesis import local
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.problem import TuningProblem
from tests.control.judges import (
    WOOD_BERRY,
    WOOD_BERRY_DELAY,
    norm,
    peak,
    random_system,
    response,
    s,
    sensitivity_peak,
)

PROCESS = 1 / ((5 * s + 1) * (s + 1))


@pytest.fixture
def searches(monkeypatch):
    """The models of each search that ends in a verdict."""
    seen, searched = [], reduction.Reduction._searched

    def spy(self, solver, last):
        seen.append(solver.problem.loops.models)
        return searched(self, solver, last)

    monkeypatch.setattr(reduction.Reduction, "_searched", spy)
    return seen


def problem_of(plant, structure, goal):
    models = prepare(plant)
    return TuningProblem(ClosedLoops(models, Variables(structure, models[0].sizing())), [goal], [])


# Many plants


def fleet(count=24):
    draws = np.random.default_rng(0).uniform(0.8, 1.2, (count, 2))
    return [control.tf(gain, np.poly([-1, -2, -1 / lag])) for gain, lag in draws]


ODD = {
    "resonant": control.tf(1, np.polymul([1, 3, 2], [1 / 9, 0.01, 1])),
    "unstable with the others' gains": control.tf(9, np.poly([-1, -2, -1])),
}


@pytest.mark.parametrize("odd", ODD.values(), ids=ODD)
@pytest.mark.parametrize("looking", [True, False], ids=["quick look", "verdict alone"])
def test_one_odd_plant_in_a_fleet_sets_the_design(odd, looking, monkeypatch, searches):
    plants = fleet()
    plants[7] = odd
    if not looking:
        monkeypatch.setattr(reduction.Reduction, "_choose_plants", lambda self: None)
    design = tune_pid(plants, starts=1)
    assert design.success and len(design.loops) == 24 and design.goals[8].binding
    assert len(searches[0]) <= 12 and (len(searches) == 1) == looking
    assert max(norm(loop.system("S")) for loop in design.loops[5:9]) == pytest.approx(1.4, 1e-6)
    monkeypatch.setattr(reduction, "_MANY_PLANTS", 100)
    assert design.value == pytest.approx(tune_pid(plants, starts=1).value, 1e-6)


def test_goals_keep_their_own_plants_in_a_fleet(monkeypatch):
    def design():
        limits = [PeakGain("T", limit=1.05, plants=[-3]), PeakGain("S", limit=1.8, plants=[4, 5])]
        goal = PeakGain("GS", weight=1 / s, plants=range(13, 20))
        return tune(fleet(), PID("PI"), goal, constraints=limits, starts=1)

    reduced = design()
    monkeypatch.setattr(reduction, "_MANY_PLANTS", 100)
    assert reduced.success and reduced.value == pytest.approx(design().value, 1e-5)
    assert [goal.plant for goal in reduced.goals] == [*range(13, 20), 21, 4, 5]


def test_a_plant_of_the_other_sign_is_not_overlooked():
    plants = fleet(12)
    plants[4] = -plants[4]
    design = tune_pid(plants, starts=1)
    assert design.status is DesignStatus.UNSTABLE and not design.stable


def test_time_that_ends_before_the_last_plant_has_joined_is_no_success(monkeypatch):
    plants = fleet()
    plants[7] = 1.005 * max(plants, key=lambda each: each.dcgain())
    monkeypatch.setattr(reduction.Reduction, "_choose_plants", lambda self: None)
    monkeypatch.setattr(reduction.Reduction, "_late", True)
    design = tune(plants, PID("PI"), [PeakGain("GS", weight=1 / s), PeakGain("T")], starts=1)
    assert design.status is DesignStatus.MAX_TIME and "max_time" in design.message


def test_plants_share_a_weight_until_it_is_changed():
    weight = control.ss(-1.0, 1.0, 1.0, 0.0)

    def weights():
        problem = problem_of(fleet(2), PID("PI"), PeakGain("S", weight=weight))
        return [term.meter.weighting.outputs[0] for term in problem.terms]

    first, second = weights()
    weight.C[0, 0] = 3.0
    assert first is second and first.at(np.zeros(1)) == pytest.approx(1)
    assert weights()[0].at(np.zeros(1)) == pytest.approx(3)


# Long discrete delays

SAMPLED = {
    "lags": Plant(control.ss(PROCESS).sample(0.1), delay=4.0),
    "integrating": Plant(control.ss(0.1 / (s * (s + 1))).sample(0.1), delay=3.5),
    "unstable": Plant(control.ss(1 / (20 * s - 1)).sample(0.1), delay=3.1),
    "resonant": Plant(control.ss(PROCESS * 4 / (s * s + 0.002 * s + 4)).sample(0.1), delay=3.3),
    "near Nyquist": Plant(control.ss(-0.995, 0.1, 0.1, 0.3, 0.1), delay=3.2),
    "two loops": Plant(control.ss(control.tf2ss(WOOD_BERRY[0, 0]) * np.eye(2)).sample(0.25),
                       delay=np.array([[2.0, 4], [5, 7]])),
}  # fmt: skip


@pytest.mark.parametrize("plant", SAMPLED.values(), ids=SAMPLED)
def test_a_delay_as_a_factor_gives_the_stability_and_the_peaks_of_its_states(plant):
    exact = problem_of(plant, PID("PI"), PeakGain(["S", "KS"]))
    model, variables = exact.loops.models[0].stand_in(np.zeros(0)), exact.loops.variables
    assert model.provisional
    quick, rng, stable = exact.on(ClosedLoops([model], variables)), np.random.default_rng(1), []
    for _ in range(30):
        x = variables.initial * 10 ** rng.uniform(-1.5, 1, variables.initial.size)
        x *= 1 if rng.uniform() < 0.8 else -1
        loop = exact.loops.at(x)[0]
        stable.append(np.abs(np.linalg.eigvals(loop.system("S").A)).max() < 1)
        assert close(model, variables, x).stable == stable[-1]
        if stable[-1] and sum(stable) < 4:
            assert quick.rank_at(x)[1] == pytest.approx(
                exact.terms[0].meter.verified(loop)[0], 1e-5
            )
    assert 0 < sum(stable) < 30


def test_a_long_discrete_delay_is_tuned_as_a_factor_and_judged_by_its_poles(monkeypatch, searches):
    design = tune_pid(SAMPLED["lags"], starts=1)
    assert design.success and [models[0].provisional for models in searches] == [True]
    assert len(design.loops[0].poles) == 43
    assert norm(design.loops[0].system("S")) == pytest.approx(1.4, 1e-6)
    monkeypatch.setattr(lagged, "_LONG", 100)
    assert design.value == pytest.approx(tune_pid(SAMPLED["lags"], starts=1).value, 1e-6)


def test_a_goal_on_the_poles_keeps_the_states_of_a_delay(searches):
    design = tune_pid(SAMPLED["lags"], constraints=DecayRate(limit=0.01), starts=1)
    assert design.success and not searches[0][0].provisional


@pytest.mark.parametrize("factor", [0.2, 0.99, 3.0])
def test_a_stand_in_that_is_wrong_changes_nothing(factor, monkeypatch):
    right, at = tune_pid(SAMPLED["lags"], starts=1), lagged.LagResponse.at
    monkeypatch.setattr(lagged.LagResponse, "at", lambda self, omega: factor * at(self, omega))
    design = tune(SAMPLED["lags"], PID("PI"), PeakGain("GS", weight=1 / s),
                  constraints=PeakGain("S", limit=1.4), starts=1)  # fmt: skip
    assert design.success and design.goals[1].value == pytest.approx(1.4, 1e-6)
    assert design.parameters["ki"] == pytest.approx(right.value, 1e-2)


@pytest.mark.parametrize("margin", [0.3, 1e-4])
def test_the_level_set_in_continuous_time_finds_the_crossings_of_the_pencil(margin, monkeypatch):
    system = random_system(np.random.default_rng(2), 64, 2, 3, 0.1, margin)
    matrices = Matrices(system.A, system.B, system.C, system.D)
    level = np.median(gains(response(system, np.linspace(0, 30, 20))))

    def true_crossings():
        omega = np.sort(peaks.crossings(matrices, 0.1, level))
        sizes = np.linalg.svd(response(system, omega), compute_uv=False)
        return omega[np.abs(sizes / level - 1).min(axis=1) < 1e-8]

    assert peaks._cayley(matrices) is not None
    found = true_crossings()
    monkeypatch.setattr(peaks, "_MANY_STATES", 100)
    assert len(found) > 2 and found == pytest.approx(true_crossings(), 1e-8)


def test_a_pole_next_to_the_nyquist_frequency_keeps_the_pencil():
    a = np.diag([-1 + 1e-9, 0.5])
    assert peaks._cayley(Matrices(a, np.ones((2, 1)), np.ones((1, 2)), np.zeros((1, 1)))) is None


# Dense data

OMEGA = np.geomspace(0.01, 100, 20_000)


def dense(kind):
    # The mode is a tenth as wide as the bins, and far from the crossover.
    mode = -0.012 / (s * s + 0.004 * s + 9) if kind == "narrow resonance" else 0
    values = response(PROCESS + mode, OMEGA).ravel() * np.exp(-1j * OMEGA)
    if kind == "noise":
        values *= 1 + 2e-3 * np.random.default_rng(0).normal(size=(len(OMEGA), 2)) @ [1, 1j]
    return values


@pytest.mark.parametrize("kind", ["smooth", "narrow resonance", "noise"])
def test_dense_data_are_thinned_for_the_search_and_judged_whole(kind, monkeypatch, searches):
    plant = control.frd(dense(kind), OMEGA)
    design = tune_pid(plant, starts=1)
    assert design.success and all(len(each[0].contour) < 5000 for each in searches)
    loop = dense(kind) * response(design.controller, OMEGA).ravel()
    assert np.abs(1 / (1 + loop)).max() == pytest.approx(1.4, 1e-6)
    if kind == "narrow resonance":
        assert np.abs(1 / (1 + loop))[np.abs(OMEGA - 3) < 0.01].max() == pytest.approx(1.4, 1e-6)
    monkeypatch.setattr(measured, "DENSE", 10**6)
    alike = 2e-3 if kind == "noise" else 1e-5  # noise makes local optima, about its own size apart
    assert design.value == pytest.approx(tune_pid(plant, starts=1).value, alike)


def test_thinning_keeps_a_resonance_between_its_bins():
    model = prepare(control.frd(dense("narrow resonance"), OMEGA))[0]
    whole, few = (
        np.abs(each.on_contour[np.abs(each.contour - 3) < 0.1]).max()
        for each in (model, model.stand_in(np.zeros(0)))
    )
    assert few == whole > 10 * abs(PROCESS(3j))


def test_a_resonance_that_thinning_has_lost_is_found_by_the_verdict(monkeypatch):
    plant = control.frd(dense("narrow resonance"), OMEGA)
    right = tune_pid(plant, starts=1)
    monkeypatch.setattr(
        measured, "thinned", lambda omega, *_: np.flatnonzero(np.abs(omega - 3) > 0.2)[::10]
    )
    design = tune_pid(plant, starts=1)
    assert design.success and design.value == pytest.approx(right.value, 1e-5)


# Several loops with delays

COLUMN = Plant(WOOD_BERRY, delay=WOOD_BERRY_DELAY)


@pytest.mark.parametrize("channel", ["S", "GS", ["T", "KS"]])
def test_the_hessian_of_a_peak_with_delays(channel):
    problem = problem_of(COLUMN, PID("PID", fixed={"tf": 0.5}), PeakGain(channel))
    variables, term = problem.loops.variables, problem.terms[0]
    x, scale = 1.5 * variables.initial + 0.02 * variables.scale, variables.scale

    def top(point):
        pieces = term.pieces(point, do.Context.unbounded(x.size))
        return pieces, pieces.values.argmax(keepdims=True)

    def gradient(point):
        pieces, row = top(point)
        return pieces.gradients(row)[0] * scale

    pieces, row = top(x)
    expected = np.array([gradient(x + h) - gradient(x - h) for h in 1e-4 * np.diag(scale)]) / 2e-4
    found = pieces.hessian(row, np.ones(1)) * scale * scale[:, None]
    assert found == pytest.approx(expected, abs=5e-3 * np.abs(expected).max())


@pytest.mark.parametrize("blind", [False, True])
def test_the_thorough_search_is_put_off_and_still_has_the_last_word(blind, monkeypatch):
    outcomes, on_trust = [], local.LocalSolver._on_trust

    def spy(self, candidate, options):
        outcomes.append((ahead := on_trust(self, candidate, options)) is not candidate)
        return ahead

    monkeypatch.setattr(local.LocalSolver, "_on_trust", spy)
    if blind:  # to all but the lowest frequencies
        quick = wide_meter.GainMeter._quick

        def low(self, loop):
            omega, resolution = quick(self, loop)
            return omega[(omega < 0.1) | (omega > 5)], resolution

        monkeypatch.setattr(wide_meter.GainMeter, "_quick", low)
    limit = PeakGain("S", limit=1.4)
    design = tune(COLUMN, PID("PI"), IntegralGain(), constraints=limit, starts=1, tol=1e-4,
                  max_iterations=40 if blind else 200)  # fmt: skip
    true = sensitivity_peak(WOOD_BERRY, design.controller, WOOD_BERRY_DELAY)
    assert outcomes[0] != blind and design.goals[1].value == pytest.approx(true, 1e-6)
    assert design.success or blind
    assert true < 1.4 * (1 + 1e-6) or not design.success


def test_only_gains_that_cannot_matter_are_left_as_bounds():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(200, 4, 5, 2)) @ [1, 1j] * np.geomspace(1, 1e-2, 200)[:, None, None]
    true, found = np.linalg.norm(matrices, 2, axis=(1, 2)), high_gains(matrices, 0.4)
    high = np.convolve(true >= 0.4 * true.max(), np.ones(3), "same") > 0
    assert found[high] == pytest.approx(true[high], 1e-12)
    assert (found >= true * (1 - 1e-12)).all() and found[~high].max() < 0.4 * true.max()
    assert (found > 1.01 * true).sum() > 100


# Many channels


@pytest.mark.parametrize(
    "top", [[3, 2, 1], [2, 2, 2], [2, 2 - 1e-9, 1.99], [1, 0, 0], [0, 0, 0], [1e-60, 1e-61, 1e-62]]
)
def test_leading_singular_values_even_if_repeated(top):
    rng = np.random.default_rng(0)
    u, v = np.linalg.qr(rng.normal(size=(2, 50, 50, 2)) @ [1, 1j])[0]
    matrix = u * np.r_[top, top[2] * 0.7 ** np.arange(1, 48)] @ v.conj().T

    def gram(which, rows):
        return rows @ matrix.T @ matrix.conj()

    sizes, vectors = leading_singular(gram, generic_vectors(3, 50)[None])
    assert sizes[0, 0] == pytest.approx(top[0], rel=1e-9, abs=0)
    assert sizes[0] == pytest.approx(top, abs=1e-4 * top[0])
    assert np.linalg.norm(vectors[0] @ matrix.T, axis=1) == pytest.approx(
        sizes[0], abs=1e-7 * top[0]
    )
    assert vectors[0] @ vectors[0].conj().T == pytest.approx(np.eye(3), abs=1e-10)


def rod(n=34, dt=0, hidden=None):
    """A heated rod, disturbed and watched everywhere; `hidden` adds a resonance on its own."""
    a = n**2 / 50 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)) + 0.4 * np.eye(n)
    b = np.exp(-(((np.linspace(0, 1, n)[:, None] - [0.3, 0.7]) / 0.1) ** 2))
    c, d = np.r_[np.eye(n), np.zeros((2, n)), b.T / n], np.pad(np.eye(2), ((n, 2), (n, 0)))
    plant = control.ss(a, np.c_[np.eye(n), b], c, d)
    plant = plant if hidden is None else control.append(control.ss(hidden), plant)
    return plant.sample(dt) if dt else plant


@pytest.mark.parametrize("dt", [0, 0.01])
def test_products_give_the_pieces_of_the_whole_matrices(dt, monkeypatch):
    mixing = np.eye(34) + 0.1 * np.random.default_rng(0).normal(size=(34, 34))
    weight = control.ss((s + 2) / (s + 1))
    goal = PeakGain(weight=weight.sample(dt) if dt else weight, input_weight=mixing)
    x, found = np.array([-9.0, 1.0, 0.5, -12.0]), []
    for wide in (32, 100):
        monkeypatch.setattr(wide_meter, "_WIDE", wide)
        term = problem_of(Plant(rod(dt=dt), nmeas=2, ncon=2), StaticGain(), goal).terms[0]
        pieces = term.pieces(x, do.Context.unbounded(4))
        assert isinstance(pieces.inner, wide_meter.WidePieces) == (wide == 32)
        row = pieces.values.argmax(keepdims=True)
        derivatives = pieces.gradients(row), pieces.hessian(row, np.ones(1))
        found.append((pieces.value, pieces.values_at(1.01 * x)[row], *derivatives))
    for ours, whole, share in zip(*found, (1e-9, 1e-5, 1e-4, 0.05), strict=True):
        assert ours == pytest.approx(whole, abs=share * np.abs(whole).max())


def test_many_channels_are_tuned_as_well_by_products(monkeypatch):
    design = tune_hinf(rod(), 2, 2, starts=1)
    closed = rod().lft(design.controller)
    assert design.success and design.value == pytest.approx(
        peak(lambda omega: response(closed, omega), np.r_[0, np.geomspace(0.01, 1e3, 60)]), 1e-6
    )
    monkeypatch.setattr(wide_meter, "_WIDE", 100)
    assert design.value < 1.005 * tune_hinf(rod(), 2, 2, starts=1).value


def test_a_direction_that_the_products_never_see_is_found_by_the_level_set(monkeypatch):
    def blind(count, size):
        return generic_vectors(count, size) * (np.arange(size) > 0)

    monkeypatch.setattr(wide_meter, "generic_vectors", blind)
    monkeypatch.setattr(wide_meter.WideMeter, "_searched_first", lambda *_: (0.5, 1.0))
    plant = Plant(rod(hidden=2 * s / (s * s + 0.02 * s + 400)), nmeas=2, ncon=2)
    design = tune(plant, control.ss([], [], [], -10 * np.eye(2)), PeakGain())
    assert design.value == pytest.approx(100, 1e-8)
    assert design.goals[0].worst_at == pytest.approx(20, 1e-5)

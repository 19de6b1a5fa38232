"""Designs whose optimum is known."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import control
import numpy as np
import pytest
import scipy.linalg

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
    Series,
    StaticGain,
    StepEnvelope,
    Structure,
    Youla,
    hinf_norm,
    tune,
    tune_hinf,
    tune_pid,
)
from tests.control.judges import (
    LAGS,
    WOOD_BERRY,
    WOOD_BERRY_DELAY,
    data,
    norm,
    regulator,
    response,
    s,
    sensitivity_peak,
    state_feedback_optimum,
)

OMEGA = np.geomspace(1e-3, 1e2, 1500)


def best_pi(plant, limit, delay=0.0, gains=(0.01, 4)):
    """The largest ki for max |S| <= limit, from the geometry of the Nyquist plot.

    At each frequency the limit excludes an ellipse from the (kp, ki) plane. The controllers that
    are connected to ki = 0 lie under the lowest of them.
    """
    omega = np.geomspace(1e-3, min(30, np.pi / (plant.dt or 1e-9)), 4000)
    centre = -np.exp(1j * omega * delay) / response(plant, omega).ravel()
    for _ in range(4):
        kp = np.linspace(*gains, 41)
        with np.errstate(invalid="ignore"):
            half = np.sqrt((np.abs(centre) / limit) ** 2 - (kp[:, None] - centre.real) ** 2)
        low, high = omega * (-centre.imag - half), omega * (-centre.imag + half)
        ki = np.where(high > 0, low, np.inf).min(axis=1)
        gains = kp[max(ki.argmax() - 1, 0)], kp[min(ki.argmax() + 1, 40)]
    return kp[ki.argmax()], ki.max()


@pytest.mark.parametrize(
    ("plant", "limit", "delay", "gains"),
    [
        (LAGS, 1.4, 0, (0.01, 2)),
        (LAGS, 2.0, 15, (0.01, 0.5)),
        ((1 - 2 * s) * LAGS, 1.4, 0, (0.01, 0.4)),
        (control.tf(1, 1), 1.4, 1, (0.01, 0.28)),
        (1 / s, 1.4, 1, (0.1, 0.4)),
        (1 / (s - 1), 2.0, 0.2, (2.1, 3)),
        (9 / ((s + 1) * (s**2 + 0.2 * s + 9)), 2.0, 0, (-0.4, 0.05)),
    ],
)
def test_largest_integral_gain(plant, limit, delay, gains):
    kp, ki = best_pi(plant, limit, delay, gains)
    design = tune_pid(plant, max_sensitivity=limit, delay=delay)
    assert design.success
    assert design.value == pytest.approx(ki, rel=1e-4)
    assert design.parameters == pytest.approx({"kp": kp, "ki": ki}, rel=1e-2)


@pytest.mark.parametrize(("gain", "lag"), [(-1.0, 1.0), (1e7, 1e-6), (-1e-7, 1e5)])
@pytest.mark.parametrize("kind", ["model", "data"])
def test_units_and_sign_do_not_matter(gain, lag, kind):
    plant, expected = gain / (lag * s + 1) ** 3, best_pi(LAGS, 1.4, 1.0, (0.01, 1))[1]
    design = tune_pid(plant if kind == "model" else data(plant, OMEGA / lag), delay=lag)
    assert design.success
    assert design.parameters["ki"] * gain * lag == pytest.approx(expected, rel=1e-4)


def test_unstable_plant_from_data():
    plant = data(1 / (s - 1), OMEGA, 0.2)
    design = tune_pid(plant, max_sensitivity=2, unstable_poles=1)
    assert design.value == pytest.approx(best_pi(1 / (s - 1), 2, 0.2, (2.1, 3))[1], rel=1e-3)


@pytest.mark.parametrize("measured", [False, True])
def test_a_start_is_found_where_no_guess_stabilises(measured):
    plant = 1 / ((s - 1) * (s - 2))
    given = (
        Plant(data(plant, OMEGA), delay=0.1, unstable_poles=2)
        if measured
        else Plant(plant, delay=0.1)
    )
    design = tune(given, FixedOrder(1), PeakGain("T"), starts=2, tol=1e-3)
    pade = control.tf(*control.pade(0.1, 6))
    assert design.stable
    assert control.feedback(design.controller * plant * pade).poles().real.max() < 0


@pytest.mark.parametrize("dt", [0, 0.2])
def test_pid_is_what_its_parameters_say(dt):
    plant = control.c2d(LAGS, dt) if dt else LAGS
    design = tune_pid(plant, "PID", delay=1.0)
    omega = np.array([0.1, 1, 10])
    p = (1 - np.exp(-1j * omega * dt)) / dt if dt else 1j * omega
    kp, ki, kd, tf = design.parameters.values()
    assert response(design.controller, omega).ravel() == pytest.approx(
        kp + ki / p + kd * p / (tf * p + 1)
    )
    assert design.controller.dt == dt
    assert sensitivity_peak(plant, design.controller, 1.0) == pytest.approx(1.4, rel=1e-6)
    assert design.value > 1.5 * tune_pid(plant, "PI", delay=1.0).value


def test_default_pid_is_nearly_ideal():
    kp, ki, kd, _ = tune_pid(LAGS, "pid").parameters.values()
    assert sensitivity_peak(LAGS, kp + ki / s + kd * s) == pytest.approx(1.4, rel=3e-3)
    assert tune_pid(LAGS, "PID", filter_time=0.1).parameters["tf"] == 0.1


def test_fast_sampling_approaches_the_continuous_design():
    design = tune_pid(control.c2d(control.ss(LAGS), 1e-4))
    assert design.value == pytest.approx(best_pi(LAGS, 1.4, gains=(0.01, 2))[1], rel=2e-4)


def test_worst_case_over_plants_of_every_kind():
    systems, delays = [LAGS, 2 / (3 * s + 1), 1 / (s + 1) ** 2], [0, 1, 0.5]
    design = tune_pid([LAGS, Plant(systems[1], delay=1), data(systems[2], OMEGA, 0.5)])
    peaks = [
        sensitivity_peak(g, design.controller, d) for g, d in zip(systems, delays, strict=True)
    ]
    assert design.success
    assert [goal.value for goal in design.goals[1:]] == pytest.approx(peaks, rel=1e-4)
    assert max(peaks) == pytest.approx(1.4, rel=1e-4)


def test_a_goal_for_one_plant_still_keeps_the_others_stable():
    plants = [1 / (s + 1), LAGS]
    design = tune(plants, PID("P"), PeakGain("S", band=(0, 0), plants=[0]))
    assert design.stable
    assert design.parameters["kp"] == pytest.approx(8, rel=1e-3)


def test_decentralised_pi_with_delays():
    plant = Plant(WOOD_BERRY, delay=WOOD_BERRY_DELAY)
    loops = Decentralised([PID("PI"), PID("PI")])
    design = tune(plant, loops, IntegralGain(), constraints=PeakGain("S", limit=2), starts=1)
    assert design.success
    assert sensitivity_peak(WOOD_BERRY, design.controller, WOOD_BERRY_DELAY) == pytest.approx(2)
    assert response(design.controller, 1.0)[0, [0, 1], [1, 0]] == pytest.approx([0, 0])
    assert design.parameters["ki_0"] > 0 > design.parameters["ki_1"]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_state_feedback_reaches_the_riccati_optimum_in_any_units(seed):
    rng = np.random.default_rng(seed)
    plant, a, b = regulator(rng)
    speed, z = 10 ** rng.uniform(-4, 4, 2)
    inputs, outputs = (
        np.r_[1, 1, 1, 10 ** rng.uniform(-4, 4, 2)],
        np.r_[[z] * 5, 10 ** rng.uniform(-4, 4, 3)],
    )
    scaled = control.ss(
        speed * plant.A,
        speed * plant.B * inputs,
        outputs[:, None] * plant.C,
        outputs[:, None] * plant.D * inputs,
    )
    design = tune_hinf(scaled, 3, 2)
    assert design.success
    assert design.value / z == pytest.approx(state_feedback_optimum(a, b), rel=1e-3)


@pytest.mark.parametrize("dt", [0, 1])
def test_h2_state_feedback_is_lqr(dt):
    plant, a, b = regulator(np.random.default_rng(0), dt=dt)
    riccati = scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are
    design = tune(Plant(plant, nmeas=3, ncon=2), StaticGain(), H2Norm())
    assert design.success
    assert design.value**2 == pytest.approx(np.trace(riccati(a, b, np.eye(3), np.eye(2))), rel=1e-6)


@pytest.mark.parametrize("dt", [0, 0.02])
def test_full_order_mixed_sensitivity_equals_the_riccati_optimum(dt):
    # The bilinear transform keeps the norm, so the optimum is the same in discrete time.
    plant, weight = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2), (s / 1.5 + 10) / (s + 1e-3)
    if dt:
        plant, weight = (control.c2d(each, dt, "tustin") for each in (plant, weight))
    goal = PeakGain(["S", "KS"], weight=[weight, 1])
    design = tune(plant, FixedOrder(4), goal, starts=2, tol=1e-4)
    assert design.success
    assert design.value == pytest.approx(1.365925, rel=1e-3)


def test_singular_problem_given_as_a_transfer_matrix():
    plant, weight = 1 / (s - 0.75), (s + 1.25) / (1.25 * s + 0.0125)
    general = control.combine_tf([[weight, -weight * plant], [1 + 0 * s, -plant]])
    design = tune_hinf(general, 1, 1, order=1)
    assert design.success
    assert design.value == pytest.approx(0.8, rel=1e-3)  # the weight at infinity, where S = 1


def test_least_sensitivity_with_an_unstable_pole_and_zero():
    design = tune((s - 2) / (s - 1), Rational(1), PeakGain("S"))
    assert design.value == pytest.approx((2 + 1) / (2 - 1), rel=1e-6)


def test_youla_solves_the_reference_design():
    tops = [[[1, 8, 10], [3, 7, 4]], [[2, 2], [3, 9, 8]]]
    plant = control.tf(tops, [[[1, 7, 16, 12]] * 2] * 2)
    design = tune(plant, Youla([-10]), PeakGain("S", band=(0.01, 2)))
    assert design.success
    assert design.value == pytest.approx(0.2249783, abs=2e-7)  # from a semidefinite program


@pytest.mark.parametrize("dt", [0, 0.1])
def test_youla_for_an_unstable_plant(dt):
    plant = control.c2d(1 / (s - 1), dt, "tustin") if dt else 1 / (s - 1)
    design = tune(plant, Youla([0.9, 0.9] if dt else [-1, -1]), PeakGain("KS"))
    closed = control.feedback(design.controller, control.ss(plant))
    assert design.value == pytest.approx(norm(closed), rel=1e-6)
    assert design.value == pytest.approx(2, rel=1e-4)  # one over the Hankel singular value


def test_fastest_decay():
    # The poles sum to -3 whatever the gains, and PI can make three of them meet at -1/2.
    design = tune(LAGS, PID("PI"), DecayRate())
    assert design.success
    assert design.value == pytest.approx(0.5, rel=1e-3)


def test_pole_region_as_constraints():
    region = [DecayRate(limit=1), Damping(limit=0.8)]
    design = tune(1 / s**2, PID("PD", fixed={"tf": 0.05}), PeakGain("KS"), constraints=region)
    assert design.success
    # The characteristic polynomial is then 0.05 (s + 1)^2 (s + 18), and K at infinity 37.
    assert design.value == pytest.approx(37, rel=1e-6)
    assert np.sort(design.loops[0].poles.real) == pytest.approx([-18, -1, -1], rel=1e-3)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_step_envelope_holds_in_a_simulation(dt):
    plant = control.c2d(LAGS, dt) if dt else LAGS
    shape = StepEnvelope("T", overshoot=0.05, settling_time=7, horizon=30)
    effort = StepEnvelope("KS", upper=4, horizon=30)
    design = tune(plant, PID(fixed={"tf": 0.3}), IntegralGain(), constraints=[shape, effort])
    times, k = np.arange(0, 30, dt or 0.005), design.controller
    y = control.step_response(control.feedback(k * plant), times).outputs
    u = control.step_response(control.feedback(k, control.ss(plant)), times).outputs
    excess = max(y.max() - 1.05, np.abs(y[times >= 7 - 1e-9] - 1).max() - 0.02)
    assert design.success
    assert excess == pytest.approx(0, abs=1e-5)
    assert u.max() - 4 == pytest.approx(design.goals[2].value, abs=1e-5)
    assert design.goals[2].met


def test_soft_limits_share_the_shortfall():
    design = tune(LAGS, PID("PI"), [PeakGain("S", limit=1.4), IntegralGain(limit=0.5)])
    peak, gain = (goal.value for goal in design.goals)
    assert design.value == pytest.approx(peak / 1.4) == pytest.approx(2 - gain / 0.5)
    assert gain == pytest.approx(best_pi(LAGS, peak, gains=(0.01, 2))[1], rel=1e-4)
    assert "Soft limits not met" in design.message


def test_patterns_bounds_and_fixed_entries_hold():
    plant, _, _ = regulator(np.random.default_rng(1))
    fixed = [[np.nan, 0.25, np.nan], [np.nan] * 3]
    structure = StaticGain([[1, 1, 1], [1, 1, 0]], bounds={"gain": (-5, 5)}, fixed={"gain": fixed})
    design = tune(Plant(plant, nmeas=3, ncon=2), structure, PeakGain(), tol=1e-4)
    gain = design.parameters["gain"]
    assert (gain[0, 1], gain[1, 2]) == (0.25, 0)
    assert np.abs(gain).max() <= 5
    assert design.value == pytest.approx(norm(plant.lft(design.controller)), rel=1e-7)


def test_series_with_a_fixed_decoupler():
    mixing = np.array([[1.0, 2.0], [3.0, -1.0]])
    plant = control.append(control.ss(LAGS), control.ss(LAGS)) * mixing
    decoupler = control.ss([], [], [], np.linalg.inv(mixing))
    structure = Series([Decentralised([PID("PI")] * 2), decoupler])
    design = tune(plant, structure, IntegralGain(), constraints=PeakGain("S", limit=1.4))
    ki = best_pi(LAGS, 1.4, gains=(0.01, 2))[1]
    assert design.value == pytest.approx(ki / np.linalg.norm(mixing, 2), rel=1e-4)


class StandardPI(Structure):
    def __init__(self, longest):
        self.longest = longest

    def parameters(self, plant):
        return {"gain": Parameter(0.1), "reset": Parameter(5.0, lower=0.1, upper=self.longest)}

    def build(self, plant, gain, reset):
        return 0, 1, gain / reset, gain


class ResetRate(Goal):
    maximise = True

    def values(self, loop):
        return loop.parameters["gain"] / loop.parameters["reset"]


def test_own_structure_and_goal():
    design = tune(LAGS, StandardPI(20), ResetRate(), constraints=PeakGain("S", limit=1.4))
    assert design.success
    assert design.value == pytest.approx(best_pi(LAGS, 1.4, gains=(0.01, 2))[1], rel=1e-4)


def test_every_iterate_is_stable():
    design = tune(
        1 / ((s - 1) * (s + 3)), PID("PI"), PeakGain("GS"), constraints=DiskMargin(limit=0.5)
    )
    for kp, ki in (iterate.x for iterate in design.result.history):
        assert np.roots([1, 2, kp - 3, ki]).real.max() < 0
    assert len(design.result.history) > 3


def test_a_hidden_mode_does_not_block_the_search():
    # z sees only the first state; the gain that helps it drives the second towards instability.
    a, b = np.diag([-1.0, -0.1]), [[1, 1, 1], [0, 0, 1]]
    plant = control.ss(a, b, [[1, 0], [1, 0], [0, -1]], np.zeros((3, 3)))
    structure = StaticGain(np.eye(2), bounds={"gain": (-9, 9)})
    design = tune(Plant(plant, nmeas=2, ncon=2), structure, PeakGain(), starts=1)
    assert design.success
    assert design.value == pytest.approx(0.1, rel=1e-4)


def test_workers_and_repeats_give_the_same_design():
    def design(**options):
        goal = PeakGain(["S", "KS"], weight=[lambda omega: 1 / (omega + 0.1), 0.5])
        return tune(LAGS, FixedOrder(1), goal, starts=3, tol=1e-4, **options)

    serial = design()
    with ThreadPoolExecutor(2) as threads:
        for workers in (None, threads, 2):
            assert (design(workers=workers).result.x == serial.result.x).all()


def test_large_plants_are_closed_on_the_workers(monkeypatch):
    monkeypatch.setattr("designopt.control.synthesis.closed_loops._WORTH_SENDING", 3)
    plants, calls = [LAGS, 2 * LAGS], []

    def mapper(function, items):
        calls.append(function)
        return map(function, items)

    design = tune_pid(plants, starts=1, workers=mapper)
    assert design.parameters == tune_pid(plants, starts=1).parameters
    assert len(calls) > 3


def test_designs_pickle():
    design = tune_pid([LAGS, Plant(LAGS, delay=1), data(LAGS, OMEGA)], starts=1)
    again = pickle.loads(cloudpickle.dumps(design))  # python-control's systems hold lambdas
    assert str(again) == str(design)
    assert again.loops[1].step("T", [5.0]) == design.loops[1].step("T", [5.0])


@pytest.mark.parametrize("dt", [0, 0.01])
def test_static_gain_for_a_large_flexible_plant(dt):
    modes = [control.ss(w / (s**2 + 0.02 * w * s + w**2)) for w in np.arange(1.0, 37) ** 1.3]
    a, b, c = (
        scipy.linalg.block_diag(*(mode.A for mode in modes)),
        np.concatenate([mode.B for mode in modes]),
        np.concatenate([mode.C for mode in modes], axis=1),
    )
    plant = control.ss(a, np.c_[b, b], np.r_[c, 0 * c, c @ a], [[0, 0], [0, 1], [0, 0]])
    plant = control.c2d(plant, dt, "tustin") if dt else plant
    design = tune_hinf(plant, 1, 1, starts=1)
    assert design.success
    assert design.value == pytest.approx(norm(plant.lft(design.controller)), rel=1e-7)
    assert design.value < 0.1 * hinf_norm(plant[:2, :1])[0]


@pytest.mark.parametrize("order", [0, 1])
def test_feedthrough_to_the_measurements_does_not_change_the_optimum(order):
    rng = np.random.default_rng(0)
    plant, a, b = regulator(rng)
    plant.D[-3:, -2:] = rng.normal(size=(3, 2))
    design = tune_hinf(plant, 3, 2, order, tol=1e-3)
    assert design.success
    assert design.value == pytest.approx(state_feedback_optimum(a, b), rel=2e-3)
    assert design.value == pytest.approx(norm(plant.lft(design.controller)), rel=1e-6)


@pytest.mark.parametrize("delay", [0, 1])
def test_a_very_fast_pole_changes_nothing(delay):
    slow = 1 / ((1000 * s + 1) * (100 * s + 1) * (10 * s + 1))
    found = tune_pid(slow / (1e-6 * s + 1), delay=delay).value
    assert found == pytest.approx(tune_pid(slow, delay=delay).value, rel=1e-5)


def test_default_filter_follows_the_loop():
    plant = Plant(1 / (s + 1) ** 2, delay=1e-3)
    ideal = tune_pid(plant, "PID", filter_time=1e-8).value
    assert tune_pid(plant, "PID").value == pytest.approx(ideal, rel=5e-3)


def test_round_off_does_not_decide_the_accuracy():
    # On about one path in eight two singular values coalesce, and the steps then crawl.
    rng = np.random.default_rng(0)
    tops = np.array([[[1, 8, 10], [3, 7, 4]], [[0, 2, 2], [3, 9, 8]]], float)
    for _ in range(25):
        rounded = tops * (1 + 4e-16 * rng.normal(size=tops.shape))
        plant = control.tf(rounded.tolist(), [[[1, 7, 16, 12]] * 2] * 2)
        design = tune(plant, Youla([-10]), PeakGain("S", band=(0.01, 2)))
        assert design.success
        assert design.value == pytest.approx(0.2249783, abs=1e-7)  # from a semidefinite program

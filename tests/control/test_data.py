"""Frequency-response data as instruments give them, judged on the plants that made them."""

import pickle

import control
import numpy as np
import pytest

from designopt.control import PID, IntegralGain, PeakGain, Plant, tune, tune_pid
from tests.control.judges import LAGS, data, s

HZ = 2 * np.pi
S = PeakGain("S")
BINS = HZ * 0.4 * np.arange(501)
SWEEP = np.geomspace(0.005, 60, 500)
DENSE = np.geomspace(1e-4, 1e5, 200_000)


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=(size, 2)) @ [1, 1j]


def process(omega):
    return np.exp(-1j * omega) / (5j * omega + 1) / (1j * omega + 1)


def mass(omega):
    return 3600 / (1j * omega * (1j * omega + 1.3)) * np.exp(-0.002j * omega)


def stage(omega):
    """5 kg, one mode at 200 Hz with 2% damping, and 0.3 ms of delay."""
    p = 1j * omega
    return (1 / p**2 - 1 / (p**2 + 0.04 * 200 * HZ * p + (200 * HZ) ** 2)) / 5 * np.exp(-3e-4 * p)


def true_peak(plant, controller):
    return np.abs(1 / (1 + plant(DENSE) * control.tf(controller)(1j * DENSE))).max()


def stated(design):
    return " ".join(design.loops[0].assumptions())


PI = 1.2 + 0.3 / s
MASS_PID = 1.8 + 50 / s + 0.04 * s / (0.002 * s + 1)


@pytest.mark.parametrize("first_bin", [1, -1.8])
@pytest.mark.parametrize("offset", [-500, 500, 0, np.inf])
def test_the_first_bins_of_an_estimate_do_not_set_the_sign(offset, first_bin):
    response = np.r_[offset, mass(BINS[1:])]
    response[1] *= first_bin
    given = control.frd(response, BINS)
    right, wrong = tune(given, MASS_PID, S), tune(given, -MASS_PID, S)
    assert right.success
    assert right.value == pytest.approx(true_peak(mass, MASS_PID), rel=2e-3)
    assert not wrong.stable
    assert "2 integrators" in stated(right)
    assert ("below the usable band" in stated(right)) == (first_bin != 1)


def test_a_mass_with_a_zero_frequency_bin_is_tuned_to_a_stable_loop():
    given = control.frd(np.r_[-500, mass(BINS[1:])], BINS)
    design = tune_pid(given, "PID", max_sensitivity=2, filter_time=0.002, starts=3)
    model = 3600 / (s * (s + 1.3)) * control.tf(*control.pade(0.002, 4))
    assert design.success
    assert control.feedback(control.ss(model) * design.controller).poles().real.max() < 0
    assert true_peak(mass, design.controller) == pytest.approx(2, rel=2e-3)


def test_an_exact_point_at_zero_frequency_changes_nothing():
    response = 100 / (1j * BINS + 1) * np.exp(-0.002j * BINS)
    whole, cut = (tune_pid(control.frd(response[k:], BINS[k:]), starts=1) for k in (0, 1))
    assert whole.success
    assert whole.value == pytest.approx(cut.value, rel=1e-6)


def test_a_noise_floor_where_the_loop_gain_is_small_blocks_nothing():
    omega = HZ * 0.4 * np.arange(3, 5001)
    given = control.frd(mass(omega) + 1e-4 * noise(len(omega)), omega)
    design = tune(given, MASS_PID, S)
    assert design.success
    assert design.value == pytest.approx(true_peak(mass, MASS_PID), rel=0.01)
    assert "mostly noise" in stated(design)


def test_a_noise_floor_where_the_loop_gain_is_large_shows_nothing():
    given = control.frd(process(SWEEP) + 0.3 * noise(500) * (SWEEP > 3), SWEEP)
    design = tune(given, 2 + 0.3 / s, S)
    assert not design.stable
    assert "too noisy" in design.message


def test_a_noisy_stage_is_tuned_as_the_exact_one_is():
    omega = HZ * np.logspace(0, 3.5, 1000)
    given = control.frd(stage(omega) * (1 + 1e-3 * noise(1000)), omega)
    design = tune_pid(given, "PID", filter_time=3e-4, max_sensitivity=2, starts=4)
    assert design.success
    assert design.value > 0.97 * 85207
    assert true_peak(stage, design.controller) < 2.02


@pytest.mark.parametrize("seed", range(4))
def test_the_slope_is_read_from_many_noisy_points(seed):
    given = control.frd(process(SWEEP) / (1j * SWEEP) * (1 + 0.1 * noise(500, seed)), SWEEP)
    design = tune(given, control.tf(0.05, 1), S)
    assert design.stable
    assert "1 integrator " in stated(design)


def test_untidy_rows_give_the_same_loop():
    rows = np.r_[499:-1:-1, 7, 7, 300]
    omega, response = np.r_[SWEEP[rows], 0, 0.5, np.nan], np.r_[process(SWEEP)[rows], 9, np.nan, 1]
    design = tune(control.frd(response, omega), PI, S)
    assert design.success
    assert design.value == pytest.approx(true_peak(process, PI), rel=1e-3)
    assert "2 points with NaN or inf, 1 point at zero frequency" in stated(design)


def test_repeated_rows_that_disagree_are_not_averaged_away():
    response = process(SWEEP)
    near = (SWEEP > 0.2) & (SWEEP < 0.6)
    twice = np.r_[np.where(near, 2.5, 1) * response, -0.5 * response[near]]
    assert not tune(control.frd(twice, np.r_[SWEEP, SWEEP[near]]), PI, S).success


def test_low_coherence_is_heeded():
    def evaluated(bad, response):
        coherence = np.where(bad, 0.2, 0.99)
        return tune(Plant.from_data(omega=SWEEP, response=response, coherence=coherence), PI, S)

    hum = np.arange(500) == 220
    design = evaluated(hum, np.where(hum, -0.7, process(SWEEP)))
    assert design.success
    assert design.value == pytest.approx(true_peak(process, PI), rel=1e-3)
    assert evaluated(SWEEP > 3, process(SWEEP)).success
    design = evaluated(SWEEP < 0.03, process(SWEEP) * np.where(SWEEP < 0.03, -1, 1))
    assert design.success
    assert "used from 0.03" in stated(design)
    design = evaluated((SWEEP > 0.1) & (SWEEP < 0.5), process(SWEEP))
    assert not design.stable
    assert "too low a coherence" in design.message


@pytest.mark.parametrize(
    ("given", "controller", "words"),
    [
        (
            control.frd(stage(HZ * np.logspace(0, 3.5, 500)), HZ * np.logspace(0, 3.5, 500)),
            2 + 0.1 / s + 0.4 * s / (3e-4 * s + 1),
            "crossover lies below the data",
        ),
        (data(LAGS, SWEEP), 1e-3 / s, "crossover lies below the data"),
        (data(LAGS, np.geomspace(0.01, 0.6, 99)), 0.6 + 0.3 / s, "data end at 0.6"),
        # The loop gain is small at the last point, and the controller raises it again.
        (data(1 / (s + 1), SWEEP), 0.5 * (s / 100 + 1) ** 2 / (s / 1e6 + 1) ** 2, "data end at 60"),
        (data(1 / (s**2 + 0.1 * s + 1), np.geomspace(0.7, 99, 500)), 0.1 / s, "phase settles"),
        (data((s - 3e-4) / (s + 3e-4) * LAGS, SWEEP), 0.3 / s, "above a zero"),
        (data((s - 1e-5) * LAGS, SWEEP), 0.3 / s, "still falls towards zero"),
        (Plant(data(LAGS, SWEEP), integrators=1), 0.3 / s, "integrators is 1"),
        (data(1 / (s - 1), SWEEP, 0.1), -0.3 / s, "unstable_poles=0"),
    ],
)
def test_unsupported_assumptions_give_no_success(given, controller, words):
    design = tune(given, controller, S)
    assert not design.success
    assert words in design.message


def test_a_stated_lack_of_integrators_puts_a_corner_below_the_data():
    given = Plant(control.frd(mass(BINS[3:]), BINS[3:]), integrators=1)
    design = tune(given, MASS_PID, S)
    assert design.success
    assert "1 integrator (as given)" in stated(design)
    assert not tune(given, -MASS_PID, S).stable


def test_a_peak_between_points_is_seen():
    plant, controller = 1 / (s * (s + 0.05)), control.tf(1.1, 1)
    design = tune(data(plant, np.geomspace(1e-3, 100, 40)), controller, S)
    assert design.value == pytest.approx(true_peak(lambda w: plant(1j * w), controller), rel=0.03)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_resonance_of_the_controller_between_points_is_seen(sign):
    controller = 0.3 / s + sign * 0.02 * s / (s**2 + 2e-4 * s + 2.01**2)
    design = tune(data(LAGS, np.geomspace(0.01, 100, 100)), controller, S)
    poles = control.feedback(LAGS * controller).poles()
    assert design.stable == (poles.real.max() < 0) == (sign < 0)


def test_a_peak_below_the_first_point_is_seen():
    design = tune(data(1 / (s + 1), np.geomspace(0.4, 100, 200)), control.tf(-0.5, 1), S)
    assert design.value == pytest.approx(2, rel=0.03)  # 1.68 at the first point


@pytest.mark.parametrize(("zero", "delay"), [(3.107, 0.25), (30.0, 4.4)])
def test_a_mode_whose_phase_is_scrambled_is_not_taken_as_resolved(zero, delay):
    mode = (s**2 / zero**2 + 0.02 * s / zero + 1) / (s**2 / 2.59**2 + 0.02 * s / 2.59 + 1)
    given = data(mode / (3 * s + 1), 2.468 * 1.107 ** np.arange(-70, 30), delay)
    gain = 0.55 / np.abs(given.frdata[0, 0, 65:]).max()
    assert np.abs(gain * (mode / (3 * s + 1))(2.59j)) > 1.5
    assert not tune(given, control.tf(gain, 1), S).stable


def test_a_delay_that_turns_the_phase_by_whole_turns_between_points_is_noticed():
    omega = np.geomspace(1e-3, 100, 501)
    hump = 1.3 * s / (s**2 + s + 100)  # above one near 10 rad/s, where each step is 2 pi
    design = tune(data(0.2 / (s + 1) + hump, omega, 27.0), control.tf(1, 1), S)
    assert not design.stable
    assert "too coarse" in design.message


def test_a_weak_mode_of_which_only_the_tails_show_is_no_success():
    mode = (s**2 + 0.004 * s + 1.006**2) / (s**2 + 0.004 * s + 1)
    omega = 1.03 ** np.arange(-199.5, 150)
    design = tune(data(mode * LAGS, omega), 0.6 + 0.3 / s, S)
    assert true_peak(lambda w: (mode * LAGS)(1j * w), 0.6 + 0.3 / s) > 2.8  # 1.47 at the points
    assert not design.success
    assert "too coarse" in design.message


def test_a_mode_that_barely_rises_from_the_noise_floor_is_not_taken_for_noise():
    omega = 7.084 * 1.064 ** np.arange(-90, 28)
    plant = 0.02 / (s + 0.1) + 1.3 / (s**2 + 0.078 * s + 7.255**2)
    given = control.frd(plant(1j * omega) + 0.05 * noise(len(omega)) * (omega > 1), omega)
    assert abs(plant(7.255j)) > 2
    assert not tune(given, control.tf(1, 1), S).stable


def test_noisy_data_of_two_loops():
    plant = control.combine_tf([[1 / (s * (s + 1)), 0 * s], [0.3 / (2 * s + 1), -2 / (s + 1) ** 2]])
    clean = data(plant, SWEEP, 0.1).frdata
    given = clean * (1 + 0.01 * noise(2000).reshape(2, 2, 500))
    given = Plant.from_data(omega=SWEEP, response=given + 1e-4 * noise(2000, 1).reshape(2, 2, 500))
    for sign in (1, -1):
        controller = control.append(control.ss(0.5 + 0.03 / s), control.ss(-sign * (0.3 + 0.2 / s)))
        design = tune(given, controller, S)
        assert design.success == design.stable == (sign > 0)


def test_sampled_data_are_tuned_as_their_model_is():
    model = control.c2d(LAGS, 0.2)
    omega = np.linspace(0, np.pi / 0.2, 600)
    given = Plant.from_data(omega=omega, response=model(np.exp(0.2j * omega)), dt=0.2)
    design = tune_pid(given, starts=1)
    assert design.success
    assert design.value == pytest.approx(tune_pid(model, starts=1).value, rel=1e-3)


def test_a_design_states_its_assumptions_and_survives_pickling():
    given = Plant.from_data(
        omega=SWEEP, response=1 / (1j * SWEEP - 1), unstable_poles=1, name="rig"
    )
    design = tune(pickle.loads(pickle.dumps(given)), 3 + 1 / s, S)
    assert design.success
    for words in ("from 0.005 to 60 rad/s", "1 unstable pole and 0 integrators", "Below", "Above"):
        assert words in str(pickle.loads(pickle.dumps(design)))


G = process(SWEEP)
DECIBELS, DEGREES = 20 * np.log10(abs(G)), np.angle(G, deg=True)
UNWRAPPED = np.unwrap(np.angle(G))


@pytest.mark.parametrize(
    "columns",
    [
        {"hertz": SWEEP / HZ, "gain_db": DECIBELS, "phase_deg": DEGREES},
        {"hertz": SWEEP / HZ, "gain_db": DECIBELS[:, None], "phase_deg": DEGREES % 360},
        {"omega": list(SWEEP), "gain": abs(G), "phase_rad": UNWRAPPED},
        {"omega": SWEEP, "gain": abs(G), "phase_rad": np.angle(G), "coherence": np.ones(500)},
        {"omega": SWEEP, "response": list(G * np.exp(1j * SWEEP)), "delay": 1},
    ],
)
def test_every_spelling_gives_one_loop(columns):
    loop = tune(Plant.from_data(**columns), PI, S).loops[0]
    assert loop.response("S", SWEEP).ravel() == pytest.approx(1 / (1 + G * PI(1j * SWEEP)))


@pytest.mark.parametrize(
    ("columns", "error", "words"),
    [
        ({"gain": DECIBELS, "phase_deg": DEGREES}, ValueError, "decibels"),
        ({"gain": abs(G), "phase_rad": DEGREES}, ValueError, "degrees"),
        ({"gain": abs(G), "phase_rad": np.degrees(UNWRAPPED)}, ValueError, "degrees"),
        ({"gain": 1 / SWEEP, "phase_rad": -90 - 6 * SWEEP}, ValueError, "degrees"),
        ({"gain_db": abs(G), "phase_deg": DEGREES}, ValueError, "pass them as gain"),
        ({"gain": abs(G)}, TypeError, "one of phase_deg, phase_rad"),
        ({"response": G, "hertz": SWEEP}, TypeError, "got hertz and omega"),
        ({"response": G, "gain": abs(G)}, TypeError, "got response and gain"),
        ({"response": G, "phase_deg": DEGREES}, TypeError, "holds the phase already"),
        ({"response": abs(G)}, TypeError, "must be complex"),
        ({"response": G[1:]}, ValueError, "each of the 500 in omega"),
        ({"response": G * np.nan}, ValueError, "must be finite"),
        ({"response": G, "coherence": 99 + SWEEP}, ValueError, "between 0 and 1"),
        ({"response": G, "dt": 1}, ValueError, "Nyquist frequency"),
        ({"response": G, "omega": SWEEP - 1}, ValueError, "two-sided"),
    ],
)
def test_bad_tables_are_named(columns, error, words):
    with pytest.raises(error, match=words):
        Plant.from_data(**{"omega": SWEEP} | columns)


@pytest.mark.parametrize(
    ("response", "words"),
    [
        (G.conj(), "conjugated"),
        ((G / (1j * SWEEP)).conj() * (1 + 0.02 * noise(500)), "conjugated"),
        (abs(G) * np.exp(1j * np.radians(UNWRAPPED)), "radians taken as degrees"),
        (DECIBELS * np.exp(1j * UNWRAPPED), "decibels"),
        ((DECIBELS + 100) * np.exp(1j * UNWRAPPED), "decibels"),
        (abs(G) * np.exp(1j * DEGREES), "degrees were probably"),
        (np.exp(-1j * np.degrees(np.arctan(SWEEP))) / np.hypot(1, SWEEP), "degrees were probably"),
    ],
)
def test_wrong_units_are_named(response, words):
    design = tune(control.frd(response, SWEEP), PID("PI"), IntegralGain(), starts=1)
    assert not design.stable
    assert words in design.message

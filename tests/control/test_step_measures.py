"""The values and gradients of the error integrals, overshoot, rise time and settling time."""

import control
import numpy as np
import pytest
import scipy.signal
from numpy import exp, log, pi, sqrt
from scipy.optimize import brentq
from scipy.special import factorial

from designopt.control import (
    IAE,
    ISE,
    ITAE,
    PID,
    Decentralised,
    Overshoot,
    PeakGain,
    Plant,
    RiseTime,
    SettlingTime,
    plots,
    tune,
)
from designopt.control.testing import check_goal
from tests.control.judges import data, random_system

s, ONE = control.tf("s"), control.tf(1, 1)
KINDS = IAE, ISE, ITAE, Overshoot, RiseTime, SettlingTime


def measured(plant, controller=ONE, channel="T", kinds=KINDS):
    design = tune(plant, controller, [kind(channel) for kind in kinds])
    assert design.success, design.message
    return [goal.value for goal in design.goals]


def of_system(system, kinds=KINDS, delay=0.0):
    """The measures of a stable system's own step response, which GS is without feedback."""
    nothing = control.ss([], [], [], np.zeros((system.ninputs, system.noutputs)), system.dt)
    return measured(Plant(system, delay=delay), nothing, "GS", kinds)


def of_samples(times, response, final):
    """The six measures of a finely sampled response."""
    error, share = np.abs(response - final), response / final
    integrals = [np.trapezoid(each, times) for each in (error, error**2, times * error)]
    rise = times[np.argmax(share >= 0.9)] - times[np.argmax(share >= 0.1)]
    return [*integrals, max(share.max() - 1, 0), rise, times[np.abs(share - 1) > 0.02][-1]]


@pytest.mark.parametrize(("gain", "lag"), [(1, 1), (-3, 1e-6), (1e-8, 1e5)])
def test_a_lag_in_any_units(gain, lag):
    size = abs(gain)
    expected = [size * lag, size**2 * lag / 2, size * lag**2, 0, lag * log(9), lag * log(50)]
    assert of_system(gain / (lag * s + 1)) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("damping", [0.5, 2e-3])
def test_an_oscillation(damping):
    half = damping * pi / sqrt(1 - damping**2)  # the decay over half a period
    first = exp(-half * (1 - np.arccos(damping) / pi))
    expected = 2 * damping + 2 * first / (1 - exp(-half)), damping + 1 / (4 * damping), exp(-half)
    found = measured(1 / (s * (s + 2 * damping)), kinds=(IAE, ISE, Overshoot))
    assert found == pytest.approx(expected, rel=1e-7)


def test_a_repeated_pole():
    low, high, settled = (
        brentq(lambda t, e=e: (1 + t) * exp(-t) - e, 0, 9) for e in (0.9, 0.1, 0.02)
    )
    assert measured(1 / (s * (s + 2))) == pytest.approx([2, 1.25, 3, 0, high - low, settled])


def test_undershoot_and_feedthrough():
    # 1 - 3 exp(-t) starts at -2, and 1 - exp(-t) / 2 above the low level.
    assert of_system((1 - 2 * s) / (s + 1)) == pytest.approx([3, 4.5, 3, 0, log(9), log(150)])
    assert of_system((1 + s / 2) / (s + 1))[3:] == pytest.approx([0, log(5), log(25)])
    assert of_system((1 + 2 * s) / (s + 1))[3:] == pytest.approx([1, 0, log(50)])


@pytest.mark.parametrize("delay", [0.0, 0.7])
def test_a_late_excursion_is_seen(delay):
    # Long after the lag has died out comes a bump, 0.2 (exp(-t / 2e5) - exp(-t / 1e5)).
    system = control.ss(1 / (s + 1)) + control.ss(0.2e5 * s / ((1e5 * s + 1) * (2e5 * s + 1)))
    settled = delay - 2e5 * log((1 - sqrt(0.6)) / 2)
    found = of_system(system, (IAE, Overshoot, SettlingTime), delay)
    assert found == pytest.approx([2e4 + 1 + delay, 0.05, settled], rel=1e-6)


def test_a_slow_part_that_starts_flat_is_waited_for():
    bump = control.ss(1e4 * s / (1e4 * s + 1)) * control.ss(1 / (1e4 * s + 1)) ** 4
    found = of_system(control.ss(1 / (s + 1)) + bump, [Overshoot], delay=1.0)
    assert found == pytest.approx([4**4 * exp(-4) / 24], rel=1e-6)


def test_fast_ringing_behind_a_delay_is_not_damped_by_the_simulation():
    system = control.ss(1 / (s + 1)) + control.ss(0.05 * 20 * s / (s**2 + 0.2 * s + 400))
    plain, late = (of_system(system, (IAE, Overshoot, SettlingTime), each) for each in (0.0, 0.3))
    assert plain[2] == pytest.approx(10 * log(2.5), abs=pi / 20)
    assert late == pytest.approx(np.add(plain, [0.3, 0, 0.3]), rel=1e-6)


def test_ringing_that_cannot_be_followed_is_no_success():
    ringing = 1 / (s * (s + 2e-7))
    assert tune(ringing, ONE, SettlingTime()).status == "unverified"
    assert tune(ringing, ONE, RiseTime()).value == pytest.approx(np.arccos(0.1) - np.arccos(0.9))


def test_ringing_that_is_too_fast_for_any_step_is_known_from_the_frequency_response():
    system = control.ss(1 / (30 * s + 1)) + control.ss(0.3e4 * s / (s**2 + 0.02 * s + 1e8))
    loop = tune(Plant(system, delay=100.0), 0 * ONE, PeakGain("S")).loops[0]
    transient = loop.steps(loop.model.interconnection.channel("GS"), 1.0).transient(0)
    assert max(doubt.size for doubt in transient.doubts) == pytest.approx(0.3, rel=0.1)


def test_a_delayed_integrator_against_its_series():
    times = np.linspace(0, 30, 60_001)
    series = -sum(np.maximum(times - k, 0) ** k * (-0.6) ** k / factorial(k) for k in range(1, 31))
    found, expected = measured(Plant(0.6 / s, delay=1.0)), of_samples(times, series, 1.0)
    assert found[:4] == pytest.approx(expected[:4], rel=2e-5)
    assert found[4:] == pytest.approx(expected[4:], abs=times[1])


def test_jumps_of_a_pure_delay():
    # The output is 0.5 + 0.6 (t - 1) from t = 1 until it jumps down at t = 2.
    found = measured(Plant(ONE, delay=1.0), 0.5 + 0.6 / s, kinds=(Overshoot, RiseTime))
    assert found == pytest.approx([0.1, 2 / 3], rel=1e-7)


def test_unrelated_delays_against_a_simulation():
    # One controller drives two lags, and measures the sum of their delayed outputs.
    step, shifts = 1e-3, (1009, 1723)
    paths = control.ss(-np.diag([1, 0.5]), [[1], [0.5]], np.eye(2), 0)
    plant = Plant(paths, delay=step * np.array(shifts)[:, None])
    (design,) = tune(plant, control.ss(0, [[1, 1]], 0.1, [[0.2, 0.2]]), IAE("GS")).goals
    z = [scipy.signal.bilinear([1], [lag, 1], 1 / step) for lag in (1, 2)]
    gain, integrator = scipy.signal.bilinear([0.2, 0.1], [1, 0], 1 / step)
    tops = [np.r_[np.zeros(shifts[k]), np.convolve(z[k][0], z[1 - k][1])] for k in (0, 1)]
    polynomial = np.polynomial.polynomial
    bottom = polynomial.polyadd(
        np.convolve(np.convolve(z[0][1], z[1][1]), integrator),
        np.convolve(polynomial.polyadd(*tops), gain),
    )
    outputs = [
        scipy.signal.lfilter(np.convolve(top, integrator), bottom, np.ones(90_000)) for top in tops
    ]
    assert design.value == pytest.approx(step * np.abs(outputs).sum(), rel=1e-5)


@pytest.mark.parametrize(("pole", "dt"), [(0.5, 2.0), (0.0, 1.0), (1 - 1e-6, 1e-3)])
def test_a_discrete_lag(pole, dt):
    found = of_system(control.ss(pole, 1 - pole, 1, 0, dt))
    sums = [dt / (1 - pole), dt / (1 - pole**2), dt**2 * pole / (1 - pole) ** 2, 0]
    assert found[:4] == pytest.approx(sums, rel=1e-6)
    assert found[5] == pytest.approx(
        dt * (np.ceil(log(0.02) / log(pole)) if pole else 1), rel=1e-12
    )


def test_discrete_rise_time_joins_the_samples():
    # The samples are 0, 0.5, 0.75, 0.875 and 0.9375.
    assert of_system(control.ss(0.5, 0.5, 1, 0, 1), [RiseTime]) == pytest.approx([3.4 - 0.2])


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(5))
def test_random_systems_against_step_info(seed, dt):
    system = random_system(np.random.default_rng(seed), 2 + seed, 1, 1, dt)
    overshoot, rise, settled = of_system(system, KINDS[3:])
    step = dt or max(settled, 30) / 2500
    info = control.step_info(system, step * np.arange(5000 if not dt else 500))
    assert overshoot == pytest.approx(info["Overshoot"] / 100, rel=1e-3, abs=1e-6)
    assert rise == pytest.approx(info["RiseTime"], abs=step)
    assert settled == pytest.approx(info["SettlingTime"], abs=1e-9 if dt else step)


def test_mimo_sums_integrals_and_takes_the_worst_time():
    # The second input moves the first output by exp(-t / 4) - exp(-t / 2), and the second by 2.
    system = control.ss(
        -np.diag([1, 0.25, 0.5]), [[1, 0], [0, 1], [0, 1]], [[1, -0.25, 0.5], [0, 0, 1]], 0
    )
    found = of_system(system, (IAE, Overshoot, RiseTime, SettlingTime))
    assert found == pytest.approx([1 + 2 + 4, 0, 2 * log(9), -4 * log((1 - sqrt(0.84)) / 2)])


def test_a_response_that_returns_to_zero():
    (settled,) = of_system(s / (s + 1) ** 2, [SettlingTime])
    assert settled * exp(-settled) == pytest.approx(0.02 * exp(-1))
    for kind in (Overshoot, RiseTime):
        with pytest.raises(ValueError, match=r"of GS is not defined, because .* ends at zero"):
            tune(1 / (s + 1), PID("PI"), kind("GS"), starts=1)


@pytest.mark.parametrize("kind", KINDS)
def test_data_are_refused(kind):
    with pytest.raises(ValueError, match=f"{kind.__name__} needs a model"):
        tune(data(1 / (s + 1), np.geomspace(0.01, 100, 200)), ONE, kind("T"))


@pytest.mark.parametrize("tolerance", [0, 1, -0.1, np.nan, "2%"])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises((ValueError, TypeError), match="tolerance"):
        SettlingTime(tolerance=tolerance)


COUPLED = control.ss(-np.diag([1, 0.5]), np.eye(2), [[1, 0.2], [0.3, 0.5]], 0)
LOOPS = {
    "offset": ((1 - s) / (s + 1) ** 3, PID("P")),
    "delay": (Plant(1 / (s + 1), delay=1.0), PID("PI")),
    "discrete": (Plant(1 / (s + 1) ** 2, delay=0.3).sample(0.3), PID("PI")),
    "mimo": (COUPLED, Decentralised([PID("I"), PID("I")])),
}


@pytest.mark.parametrize("name", LOOPS)
def test_gradients_agree_with_differences(name):
    for goal in (*(kind("T") for kind in KINDS), SettlingTime("GS")):
        check_goal(goal, *LOOPS[name])


@pytest.mark.parametrize("plant", [1 / (s * (s + 2)), control.tf(0.25, [1, -1, 0], 0.5)])
def test_gradients_at_a_repeated_pole(plant):
    loop = (
        tune(plant, PID("P", initial={"kp": 1}), ISE("S"), starts=1, max_iterations=0)
        .loops[0]
        .moved(np.ones(1))
    )
    assert np.ptp(loop.poles) == pytest.approx(0, abs=1e-6)
    for goal in (ISE("GS"), ITAE("GS"), RiseTime()):
        up, down = (goal.values(loop.moved(loop.x + step)) for step in (1e-5, -1e-5))
        assert goal.gradients(loop)[0] == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_the_summary_and_the_plots():
    goals = [IAE("GS", limit=9), Overshoot(limit=0.2), RiseTime(limit=2), SettlingTime(limit=9)]
    design = tune(1 / (s * (s + 1)), ONE, goals)
    assert "t = 3.628" in str(design)
    axes = plots.goals(design, before=0.5 * ONE)
    titles = ["IAE of GS", "overshoot of T", "rise time of T", "2% settling time of T"]
    assert [ax.get_title() for ax in axes] == titles
    marks = [{line.get_label(): line.get_xydata() for line in ax.lines} for ax in axes]
    assert marks[1]["overshoot 0.163"][0] == pytest.approx([2 * pi / sqrt(3), 1.163034])
    assert np.ptp(marks[2]["rise time 1.638"], axis=0) == pytest.approx(
        [design.goals[2].value, 0.8]
    )
    assert marks[3]["limit 9"][0, 0] == 9

"""What a given controller does to a plant: stability verdicts, and the value of each goal."""

import control
import numpy as np
import pytest
import scipy.special

from designopt.control import (
    Damping,
    DecayRate,
    Decentralised,
    DiskMargin,
    Goal,
    H2Norm,
    IntegralGain,
    PeakGain,
    Plant,
    StepEnvelope,
    tune,
)
from designopt.control.goals.goal import title_of
from tests.control.judges import (
    LAGS,
    WOOD_BERRY,
    WOOD_BERRY_DELAY,
    data,
    norm,
    peak,
    random_system,
    response,
    s,
    sensitivity_peak,
)

OMEGA = np.geomspace(1e-3, 3e2, 3000)


def stable(plant, controller):
    controller = controller if isinstance(controller, control.LTI) else control.tf(controller, 1)
    return tune(plant, controller, PeakGain("S", band=(1, 2))).stable


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize(
    ("plant", "delay", "unstable", "low", "high"),
    [
        (1 / s, 1.0, 0, 0, np.pi / 2),
        (1 / (s + 1), 3 * np.pi / 4, 0, -1, np.sqrt(2)),
        (1 / (s - 1), np.pi / 4, 1, 1, np.sqrt(2)),
        (1 / (s * (s + 1)), np.pi / 4, 0, 0, np.sqrt(2)),
    ],
)
def test_stable_range_of_gains_with_a_delay(plant, delay, unstable, low, high, measured):
    if measured:
        plant = Plant(data(plant, OMEGA), delay=delay, unstable_poles=unstable)
    else:
        plant = Plant(plant, delay=delay)
    gains = [low - 3, low - 0.02, low + 0.02, high - 0.02, high + 0.02, 4 * high, 40 * high]
    assert [stable(plant, gain) for gain in gains] == [0, 0, 1, 1, 0, 0, 0]


def test_a_loop_gain_that_never_falls_below_one_is_unstable_with_a_delay():
    plant = Plant(control.tf(1, 1), delay=1e-3)
    assert [stable(plant, gain) for gain in (-1.01, -0.99, 0.99, 1.01)] == [0, 1, 1, 0]


def test_delay_can_stabilise_an_undamped_mode():
    plant = Plant(1 / (s**2 + 1), delay=0.5)
    assert [stable(plant, gain) for gain in (-0.1, 0.1)] == [True, False]


def test_cancelled_modes_count():
    for delay in (0, 0.1):
        assert not stable(Plant(1 / (s - 1), delay=delay), (s - 1) / (s + 1))
        assert not stable(Plant(s / (s + 1) ** 2, delay=delay), 0.1 / s)


def test_unequal_delays_split_a_shared_unstable_pole():
    shared = control.ss(0.5, [[1, 1]], [[1], [1]], np.zeros((2, 2)))
    gain = control.ss([], [], [], 0.7 * np.eye(2))
    assert stable(Plant(shared, delay=[0.1, 0.2]), gain)
    assert not stable(Plant(shared, delay=[[0.1, 0.3], [0.3, 0.1]]), gain)
    with_lag = shared * control.append(control.ss(1 / (0.05 * s + 1)), control.ss(1 + 0 * s))
    assert not stable(Plant(with_lag, delay=[[0.1, 0.3], [0.3, 0.1]]), gain)
    diagonal = control.append(
        control.ss(1 / ((s - 0.5) * (0.05 * s + 1))), control.ss(1 / (s - 0.5))
    )
    assert stable(Plant(diagonal, delay=[[0.1, 0.3], [0.3, 0.1]]), gain)


@pytest.mark.parametrize("kind", ["delayed", "measured", "measured discrete"])
def test_nyquist_agrees_with_the_poles_on_random_loops(kind):
    rng, dt, verdicts = np.random.default_rng(0), 0.1 * kind.endswith("discrete"), []
    for _ in range(40):
        size = int(rng.integers(1, 4))
        plant = random_system(rng, 3, size, size, dt, rng.choice([-0.1, 0.3]))
        plant.D[:] = 0
        controller = random_system(rng, 2, size, size, dt, rng.choice([-0.1, 0.5, 0.5]))
        controller = controller * 10 ** rng.uniform(-1.5, 0)
        delay = 0.05 * (kind == "delayed")
        lag = control.append(*[control.ss(control.tf(*control.pade(delay, 4), dt))] * size)
        poles = control.feedback(plant * lag * controller, np.eye(size)).poles()
        growth = (np.log(np.abs(poles) + 1e-99) if dt else poles.real).max()
        if abs(growth) < 0.02:
            continue
        if kind != "delayed":
            count = np.sum(np.abs(plant.poles()) > 1 if dt else plant.poles().real > 0)
            omega = np.geomspace(1e-3, np.pi / dt if dt else 300, 1200)
            points = np.exp(1j * omega * dt) if dt else 1j * omega
            values = plant.C @ np.linalg.solve(
                points[:, None, None] * np.eye(3) - plant.A, plant.B[None]
            )
            given = Plant(
                control.frd(np.moveaxis(values, 0, -1), omega, dt=dt), unstable_poles=int(count)
            )
        else:
            given = Plant(plant, delay=delay)
        verdicts.append(stable(given, controller))
        assert verdicts[-1] == (growth < 0)
    assert 5 < sum(verdicts) < len(verdicts) - 5


@pytest.mark.parametrize(
    ("omega", "words"),
    [
        (np.geomspace(0.01, 100, 9), "too coarse"),
        (np.geomspace(0.001, 0.1, 99), "data end at 0.1"),
    ],
)
def test_data_that_cannot_decide_say_so(omega, words):
    design = tune(data(1 / (s + 1), omega, 5.0), 0.3 + 0.15 / s, PeakGain("S"))
    assert not design.stable
    assert not design.success
    assert words in design.message


def test_unsorted_data_are_sorted_and_left_alone():
    omega = np.random.default_rng(0).permutation(OMEGA)
    given = control.frd(LAGS(1j * omega), omega.copy())
    value = tune(given, 0.6 + 0.3 / s, PeakGain("S")).value
    assert value == pytest.approx(sensitivity_peak(LAGS, 0.6 + 0.3 / s), rel=1e-5)
    assert (given.omega == omega).all()


@pytest.mark.parametrize("dt", [0, 0.2])
def test_channels_of_a_non_square_loop_with_feedthrough(dt):
    rng = np.random.default_rng(2)
    plant, controller = random_system(rng, 3, 2, 3, dt), 0.01 * random_system(rng, 2, 3, 2, dt)
    omega = np.geomspace(0.01, 15, 400)
    g, k = response(plant, omega), response(controller, omega)
    outer, inner = np.linalg.inv(np.eye(2) + g @ k), np.linalg.inv(np.eye(3) + k @ g)
    expected = {"S": outer, "T": g @ k @ outer, "KS": k @ outer, "GS": outer @ g}
    expected |= {"Si": inner, "Ti": k @ g @ inner}
    for given in (plant, data(plant, omega)):
        loop = tune(given, controller, PeakGain("S")).loops[0]
        for name, values in expected.items():
            assert loop.response(name, omega) == pytest.approx(values, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_generalised_plant_is_closed_as_lft(dt):
    rng = np.random.default_rng(4)
    plant, controller = random_system(rng, 4, 4, 3, dt), 0.01 * random_system(rng, 2, 1, 2, dt)
    given, closed = Plant(plant, nmeas=2, ncon=1), plant.lft(controller)
    assert tune(given, controller, PeakGain()).value == pytest.approx(norm(closed), rel=1e-8)
    part = tune(given, controller, PeakGain(inputs="u[1]", outputs=[0])).value
    assert part == pytest.approx(norm(closed[0, 1]), rel=1e-8)


def test_peak_with_a_delay_in_each_channel():
    loops = [0.375 + 0.045 / s, -0.075 - 0.0032 / s]
    plant = Plant(WOOD_BERRY, delay=WOOD_BERRY_DELAY)
    design = tune(plant, Decentralised(loops), PeakGain("S"))
    expected = sensitivity_peak(WOOD_BERRY, design.controller, WOOD_BERRY_DELAY)
    assert design.value == pytest.approx(expected, rel=1e-8)


def test_ripple_that_never_dies_away():
    design = tune(Plant((s + 1) / (s + 2), delay=1.0), control.tf(0.6, 1), PeakGain("S"))
    assert design.value == pytest.approx(1 / (1 - 0.6), rel=1e-6)
    assert design.goals[0].worst_at == np.inf


def test_discrete_delays_are_powers_of_z():
    plant, z = control.c2d(LAGS, 0.5), control.tf([1, 0], 1, 0.5)
    controller = 0.3 + 0.05 * z / (z - 1)
    found = tune(Plant(plant, delay=1.5), controller, PeakGain("T")).value
    assert found == pytest.approx(norm(control.ss(control.feedback(plant * controller / z**3))))


@pytest.mark.parametrize(
    ("goal", "expected"),
    [
        # The loop is T = 4 / (s^2 + 2 s + 4).
        (PeakGain("T"), 2 / np.sqrt(3)),
        (PeakGain("T", band=(2, np.inf)), 1),
        (PeakGain("T", weight=3, input_weight=0.5, band=(2, 2)), 1.5),
        (PeakGain("S", weight=1 / s, band=(0, 0.1)), abs((0.1j + 2) / (3.99 + 0.2j))),
        (PeakGain("T", weight=lambda omega: omega), 2),
        (PeakGain("T", weight=lambda omega: 5.0 * (omega < 1)), 20 / np.sqrt(13)),
        (PeakGain("T", weight=1 / s), np.inf),
        (H2Norm("T"), 1),
        (DecayRate(), 1),
        (Damping(), 0.5),
        (IntegralGain(), 4),
        (StepEnvelope("T", overshoot=0, horizon=9), np.exp(-np.pi / np.sqrt(3))),
        (StepEnvelope("T", upper=lambda t: np.where(t < 1, np.inf, 2), horizon=9), -0.836966465),
    ],
    ids=lambda each: title_of(each) if isinstance(each, Goal) else "",
)
def test_values_in_closed_form(goal, expected):
    assert tune(1 / (s + 2), 4 / s, goal).value == pytest.approx(expected, rel=1e-7)


def test_disk_margin():
    def curve(omega):
        return 1 / (1 + response(LAGS * (1 + 0.4 / s), omega)) - 0.5

    assert tune(LAGS, 1 + 0.4 / s, DiskMargin()).value == pytest.approx(1 / peak(curve, OMEGA))


def test_discrete_h2_norm_sums_the_impulse_response():
    plant, gain = control.c2d(LAGS, 0.5), control.tf(1.5, 1, 0.5)
    impulse = np.diff(
        control.step_response(control.feedback(1, plant * gain), 200).outputs, prepend=0
    )
    assert tune(plant, gain, H2Norm("S")).value == pytest.approx(np.linalg.norm(impulse))


@pytest.mark.parametrize("dt", [0, 0.25])
@pytest.mark.parametrize("gain", [1.0, 0.25])  # the second gives a double pole
def test_step_responses(gain, dt):
    plant, times = 1 / (s * (s + 1)), np.arange(41) * 0.25
    plant = control.c2d(plant, dt) if dt else plant
    loop = tune(plant, control.tf(gain, 1), DecayRate()).loops[0]
    expected = control.step_response(control.feedback(gain, plant), times).outputs
    assert loop.step("KS", times).ravel() == pytest.approx(expected, abs=1e-9)


def test_step_response_with_an_exact_delay():
    # x' = 0.5 (1 - x(t - 1)) is solved interval by interval.
    times = np.linspace(0, 7, 71)
    terms = [
        np.maximum(times - k, 0) ** k * (-0.5) ** k / scipy.special.factorial(k)
        for k in range(1, 8)
    ]
    loop = tune(Plant(1 / s, delay=1.0), control.tf(0.5, 1), PeakGain("S")).loops[0]
    error = np.abs(loop.step("T", times).ravel() + np.sum(terms, axis=0))
    assert error.max() < 1e-7
    assert loop.step("KS", [0.0, 0.5]).ravel() == pytest.approx([0.5, 0.5], abs=1e-6)


@pytest.mark.parametrize("horizon", [6, 60, 600])
def test_corners_of_a_delayed_response_are_seen_on_any_horizon(horizon):
    # Just before t = 2 the output of a pure delay under PI control is kp + ki.
    goal = StepEnvelope("T", overshoot=0, horizon=horizon)
    value = tune(Plant(control.tf(1, 1), delay=1.0), 0.5 + 0.6 / s, goal).value
    assert value == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize("channel", ["S", "Si", "GS"])
def test_a_tiny_sensitivity_keeps_its_digits(channel):
    # At this frequency S is about 1e-16, and nothing of it would be left in 1 - T.
    loop = tune(Plant(1 / s, delay=0.1), 1 + 0.2 / s, PeakGain("S")).loops[0]
    p = 4e-9j
    g = np.exp(-0.1 * p) / p
    expected = (g if channel == "GS" else 1) / (1 + g * (1 + 0.2 / p))
    assert loop.response(channel, p.imag).item() == pytest.approx(expected, rel=1e-9, abs=0)

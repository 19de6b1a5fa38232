"""Measurements that look usable but do not show the loop, beside similar ones that do."""

import attrs
import control
import numpy as np
import pytest

from designopt.control import Diagram, PeakGain, Plant, Slot, tune
from tests.control.judges import s

S = PeakGain("S")
SERVO = 400 / (s * (s + 2) * (s**2 + 0.8 * s + 400))
TAIL = 0.1 / (0.3 * s + 1) + 0.7 / (2 * s + 1) + 0.2 / (15 * s + 1)  # one zero too many


def true_peak(system, delay, controller):
    """The peak of S, or inf if the loop with Padé's delay is unstable."""
    late = control.ss(control.tf(*control.pade(delay, 4)))
    if control.feedback(control.ss(system) * late * control.ss(controller)).poles().real.max() > 0:
        return np.inf
    p = 1j * np.geomspace(1e-3, 1e4, 20_000)
    return abs(1 / (1 + system(p) * np.exp(-p * delay) * controller(p))).max()


def fitted(system, delay, length, noise, drift=0.0, quantum=1e-12):
    time = np.linspace(0, length, 601)
    output = np.interp(time - time[60] - delay, time, control.step_response(system, time).outputs)
    blemishes = noise * np.random.default_rng(0).normal(size=time.size) + drift * time / length
    output = np.round((output + np.ptp(output) * blemishes) / quantum) * quantum
    return Plant.from_step(time, output, time >= time[60])


@pytest.fixture(scope="module")
def tail():
    return fitted(TAIL, 0.3, 60, 0.005)


@pytest.mark.parametrize(
    ("system", "delay", "record", "controller", "words"),
    [
        (SERVO, 0.02, (4, 1e-3), 60 + 100 / s + 10 * s / (0.01 * s + 1), "oscillation near 20"),
        (1 / (20 * s - 1), 2, (20, 3e-3), 0.9 + 0.02 / s, "runs away"),
        (1 / s, 1, (30, 1e-3, -0.4), 0.8 + 0.1 / s, "drifts before the step"),
        (1 / (s * (s + 1) ** 3), 1, (8, 1e-3), 0.1 + 0.01 / s, "record for longer"),
    ],
)
def test_a_record_that_the_model_does_not_explain_shows_nothing(
    system, delay, record, controller, words
):
    plant = fitted(system, delay, *record)
    design = tune(plant, controller, S)
    if "runs away" in words:  # a controller that holds the true plant is needed to get this far
        design = tune(plant, 5 * controller, S)
    else:
        assert design.value != pytest.approx(true_peak(system, delay, controller), rel=0.13)
    assert (design.status, design.stable) == ("unverified", False)
    assert words in design.message
    assert "peak gain of S" in str(design)


@pytest.mark.parametrize("form", ["plant", "sampled", "diagram"])
@pytest.mark.parametrize("gain", [1.0, 4.0])
def test_a_misfit_is_weighed_against_the_loop(tail, form, gain):
    plant, controller, goal = tail, gain * (1 + 0.7 / s), S
    truth = true_peak(TAIL, 0.3, controller)
    if form == "sampled":
        plant, controller = tail.sample(0.02), control.c2d(controller, 0.02, "tustin")
    elif form == "diagram":
        system = control.tf(tail.system, inputs="u", outputs="y", name="oven")
        error = control.summing_junction(["r", "-y"], "e")
        plant = Diagram(
            [attrs.evolve(tail, system=system), error, Slot("pi", inputs="e", outputs="u")]
        )
        controller, goal = {"pi": controller}, PeakGain(inputs="r", outputs="e")
    design = tune(plant, controller, goal)
    assert design.success == design.stable == (truth < 1.15 * design.value) == (gain == 1)
    assert design.success or "departs from the fitted model" in design.message
    for words in ("no unstable pole", "bears the model out up to"):
        assert words in " ".join(design.assumptions)


def test_a_rounded_ramp_is_no_resonance():
    design = tune(fitted(1 / s, 1, 30, 0, quantum=0.2), 0.4 + 0.03 / s, S)
    assert design.success
    assert design.value == pytest.approx(true_peak(1 / s, 1, 0.4 + 0.03 / s), rel=0.03)


OMEGA = np.geomspace(4, 4000, 200)


def swept(system, delay, noise, omega=OMEGA):
    clean = system(1j * omega) * np.exp(-1j * omega * delay)
    return clean * (1 + noise * np.random.default_rng(1).normal(size=(*clean.shape, 2)) @ [1, 1j])


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("system", [1 / (s**2 * (s / 3000 + 1)), 2000 / (s**2 - 900)])
def test_radians_are_not_taken_for_a_mass_of_the_opposite_sign(system, noise):
    response = swept(system, 1e-3, noise)
    phase = np.unwrap(np.angle(response))
    with pytest.raises(ValueError, match="pass them as phase_rad"):
        Plant.from_data(omega=OMEGA, gain=abs(response), phase_deg=phase)
    given = control.frd(abs(response) * np.exp(1j * np.radians(phase)), OMEGA)
    assert "radians taken as degrees" in tune(given, 1 + 0 * s, S).message


def test_a_mass_of_the_opposite_sign_is_told_by_its_noise():
    response = swept(-1 / s**2, 1e-5, 0.002)
    given = Plant.from_data(omega=OMEGA, gain=abs(response), phase_deg=np.angle(response, deg=True))
    assert tune(given, -3000 * (s / 30 + 1) / (s / 300 + 1), S).success


@pytest.mark.parametrize("system", [100 / (s * (s / 50 + 1)), 3e4 / (s / 900 + 1) ** 2])
def test_wrong_units_are_named_through_noise(system):
    response = swept(system, 2e-4, 0.01)
    size, phase = abs(response), np.angle(response)
    for words, wrong in [
        ("degrees were", size * np.exp(1j * np.degrees(phase))),
        ("decibels were", 20 * np.log10(size) * np.exp(1j * phase)),
    ]:
        assert words in tune(control.frd(wrong, OMEGA), 1 + 0 * s, S).message


def test_conjugation_is_named_above_a_notch_that_loses_the_phase():
    omega = 3.0 * np.arange(1, 800)
    drive = 100 * (s**2 + 0.4 * s + 61**2) / ((s + 0.5) * (s**2 + 8 * s + 110**2))
    given = control.frd(swept(drive, 0.0025, 0.01, omega).conj(), omega)
    assert "conjugated" in tune(given, -0.1 - 0.1 / s, S).message


@pytest.mark.parametrize(("width", "shown"), [(0.3, False), (4.0, True)])
def test_a_peak_that_a_window_has_flattened_is_not_taken_as_seen(width, shown):
    """The estimate's mean is the transform of the impulse response times Hann's lag window."""
    plant = 5 / (s + 5) * 100**2 / (s**2 + 4 * np.pi * width * s + 100**2)
    lag = np.arange(2000) / 2000
    turn = 2 * np.pi * lag
    window = ((1 - lag) * (2 + np.cos(turn)) + 1.5 / np.pi * np.sin(turn)) / 3
    response = np.fft.rfft(control.impulse_response(plant, lag).outputs * window)[:200] / 2000
    controller = control.tf(0.65 / abs(plant(100j)), 1)
    design = tune(control.frd(response, 2 * np.pi * np.arange(200)), controller, S)
    assert design.success == design.stable == shown
    assert (true_peak(plant, 1e-9, controller) < 1.15 * design.value) == shown


@pytest.mark.parametrize(("noise", "success"), [(0, True), (3e-4, True), (5e-3, False)])
def test_an_ill_conditioned_plant_needs_little_noise_but_no_lower_frequencies(noise, success):
    column = control.ss(-np.eye(2) / 75, np.eye(2) / 75, [[50, -49], [60, -61]], 0)
    controller = control.append(control.ss(0.3 + 0.03 / s), control.ss(-0.3 - 0.03 / s))
    omega = np.geomspace(1e-3, 10, 300)
    design = tune(
        Plant.from_data(omega=omega, response=swept(column, 1, noise, omega)), controller, S
    )
    assert design.success == success
    if success:
        exact = tune(Plant(column, delay=1), controller, S)
        assert design.value == pytest.approx(exact.value, rel=0.05)
    else:
        assert "too noisy" in design.message

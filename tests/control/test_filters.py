"""Notch, LowPass, LeadLag and set-point weights, judged by their formulas."""

import control
import numpy as np
import pytest
import scipy.signal

from designopt.control import (
    PID,
    Decentralised,
    IntegralGain,
    LeadLag,
    Loop,
    LowPass,
    Notch,
    PeakGain,
    Plant,
    Series,
    StaticGain,
    tune,
)
from designopt.control.loops.kinds import prepare
from designopt.control.structures.simpler import simpler
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.preparation import prepared_loops
from designopt.control.testing import check_structure

s = control.tf("s")
DT = 0.1
LAG = Plant(1 / (s + 1) ** 3)
PAIR = Plant(control.ss(-np.eye(2), [[1, 0.2], [0.1, 1]], np.eye(2), 0))
OMEGA = np.array([0.01, 0.7, 5.0, 20.0, 30.0])


def with_set_points(plant):
    """The generalised plant from r and u to y, r and y."""
    a, b, c, d = control.ssdata(control.ss(plant.system))
    loops = len(d)
    direct = np.kron([[0, 0], [1, 0], [0, 0]], np.eye(loops))
    system = control.ss(a, np.c_[0 * b, b], np.r_[c, 0 * c, c], direct)
    return Plant(system, nmeas=2 * loops, ncon=loops)


def variables_of(structure, plant):
    return Variables(structure, prepare(plant)[0].sizing())


def response(structure, plant, omega=OMEGA):
    variables, dt = variables_of(structure, plant), plant.system.dt
    points = np.exp(1j * omega * dt) if dt else 1j * omega
    return variables.matrices(variables.initial).at(points).squeeze()


def test_a_notch_has_its_formula():
    notch, p = Notch(5, initial={"frequency": 6, "depth": 0.2, "width": 0.4}), 1j * OMEGA
    assert response(notch, LAG) == pytest.approx((p**2 + 0.96 * p + 36) / (p**2 + 4.8 * p + 36))


@pytest.mark.parametrize("frequency", [0.01, 5.0, 30.0])
def test_a_discrete_notch_keeps_its_frequency_and_depth(frequency):
    notch = Notch(frequency, fixed={"depth": 0.05})
    found = response(notch, LAG.sample(DT), np.array([0, frequency, np.pi / DT]))
    assert found == pytest.approx([1, 0.05, 1])


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_a_low_pass_is_butterworths(order):
    low_pass = LowPass(order, fixed={"frequency": 20})
    analogue = scipy.signal.freqs(*scipy.signal.butter(order, 20, analog=True), OMEGA)[1]
    digital = scipy.signal.freqz(*scipy.signal.butter(order, 20 * DT / np.pi), OMEGA * DT)[1]
    assert response(low_pass, LAG) == pytest.approx(analogue)
    assert response(low_pass, LAG.sample(DT)) == pytest.approx(digital)


def test_a_lead_has_its_formula():
    lead, exact = LeadLag(fixed={"gain": 3, "zero": 2, "pole": 50}), 3 * (s / 2 + 1) / (s / 50 + 1)
    assert response(lead, LAG) == pytest.approx(exact(1j * OMEGA))
    tustin = exact.sample(DT, "tustin")(np.exp(1j * OMEGA * DT))
    assert response(lead, LAG.sample(DT)) == pytest.approx(tustin)


@pytest.mark.parametrize("dt", [0, DT])
def test_set_point_weights_have_their_formula_and_one_integrator(dt):
    gains = {"kp": 2, "ki": 3, "kd": 0.5, "tf": 0.2, "b": 0.6, "c": 0.1}
    pid, plant = PID(setpoint_weights=True, fixed=gains), with_set_points(LAG)
    plant = plant.sample(dt) if dt else plant
    p = (1 - np.exp(-1j * OMEGA * dt)) / dt if dt else 1j * OMEGA
    slope = 0.5 * p / (0.2 * p + 1)
    assert response(pid, plant) == pytest.approx(
        np.c_[1.2 + 3 / p + 0.1 * slope, -2 - 3 / p - slope]
    )
    assert variables_of(pid, plant).states == 2


def test_each_set_point_has_its_own_weight():
    kp = np.array([[1.0, 2], [3, 4]])
    pid = PID("P", setpoint_weights=True, fixed={"kp": kp, "b": [0.5, 0.1]})
    assert response(pid, with_set_points(PAIR))[0] == pytest.approx(np.c_[kp * [0.5, 0.1], -kp])


WEIGHTED = PID(setpoint_weights=True)
STRUCTURES = [
    (Notch(5), LAG),
    (LowPass(3), PAIR),
    (LeadLag(), LAG),
    (Series([PID(), Notch(5), Notch(20), LeadLag(), LowPass(2)]), LAG),
    (Decentralised([Series([Notch(5), PID()]), PID()]), PAIR),
    (WEIGHTED, with_set_points(PAIR)),
    (Series([WEIGHTED, Notch(5), LeadLag()]), with_set_points(LAG)),
    (Series([LowPass(), WEIGHTED, StaticGain()]), with_set_points(LAG)),
]


@pytest.mark.parametrize("dt", [0, DT])
@pytest.mark.parametrize(("structure", "plant"), STRUCTURES)
def test_derivatives_are_exact_and_simpler_structures_are_contained(structure, plant, dt):
    plant = plant.sample(dt) if dt else plant
    check_structure(structure, plant)
    richer, points = variables_of(structure, plant), np.array([0.3 + 2j, 2.0])
    assert structure.complex_step
    while contained := simpler(richer.structure, richer.plant):
        fewer = Variables(contained.structure, richer.plant)
        x = richer.holding(contained.embed(fewer.named(fewer.initial), 1.0))
        expected = fewer.matrices(fewer.initial).at(points)
        assert richer.matrices(x).at(points) == pytest.approx(expected)
        richer = fewer


def test_filters_go_one_at_a_time_before_the_derivative():
    variables, orders = variables_of(Series([PID(), Notch(5), Notch(20), LeadLag()]), LAG), []
    while contained := simpler(variables.structure, variables.plant):
        variables = Variables(contained.structure, variables.plant)
        orders.append(variables.states)
    assert orders == [6, 4, 2, 1]


@pytest.mark.parametrize("last", [Notch(5), LowPass(), LeadLag()])
def test_a_filter_leaves_the_gain_to_the_pid(last):
    plant = Plant(-1e6 * LAG.system)
    alone, filtered = (variables_of(each, plant) for each in (PID(), Series([PID(), last])))
    assert filtered.initial[:3] == pytest.approx(alone.initial)


def test_a_notch_is_tuned_onto_a_resonance_in_data():
    omega = np.union1d(np.geomspace(1e-3, 300, 400), np.linspace(8.01, 12, 200))
    plant = 100 / (s**2 + 0.4 * s + 100) / (s + 1)
    limit, dense = PeakGain("S", limit=1.4), 1j * np.geomspace(1e-3, 300, 20_000)
    plain, notched = (
        tune(control.frd(plant, omega), each, IntegralGain(), constraints=limit, starts=1)
        for each in (PID("PI"), Series([PID("PI"), Notch(9)]))
    )
    assert notched.success
    assert notched.value == pytest.approx(notched.parameters["ki_0"])
    assert notched.value > 2 * plain.value
    assert np.abs(1 / (1 + plant(dense) * notched.controller(dense))).max() < 1.41


def test_only_a_doubt_near_the_end_says_that_the_data_limit_a_design():
    """A long trial step that moves a notch off its mode must not spoil the verdict."""
    data = control.frd(LAG.system, np.geomspace(1e-3, 3, 200))
    loops = prepared_loops(data, PID("P"), PeakGain("S"), ())
    safe, doubtful, scale = np.array([0.5]), np.array([1e3]), np.ones(1)
    assert loops.stable(safe)
    assert not loops.stable(doubtful)
    assert not loops.doubt_near(safe, scale)
    assert "data" in loops.doubt_near(0.99 * doubtful, scale)


def test_a_design_that_the_data_do_limit_is_no_success(monkeypatch):
    monkeypatch.setattr(Loop, "reservation", "")  # the other guard, which would speak first
    omega = np.geomspace(1e-3, 100, 300)
    noise = np.random.default_rng(0).normal(scale=0.03, size=(2, omega.size))
    data = control.frd(LAG.system(1j * omega) * (1 + noise[0] + 1j * noise[1]), omega)
    design = tune(data, PID("P"), PeakGain("S", band=(0.01, 0.1)), starts=1)
    assert design.status == "unverified"
    assert "Limited by the data" in design.message


def test_the_summary_gives_each_pid_in_standard_form():
    pid = PID(fixed={"kp": 2, "ki": 0.5, "kd": 1, "tf": 0.05})
    assert (
        "Standard form: Kp = 2, Ti = 4, Td = 0.5, N = 10\n" in f"{tune(LAG, pid, PeakGain('S'))}\n"
    )
    loops = Decentralised([PID("I", fixed={"ki": 0.1}), Series([1 / (0.1 * s + 1), pid])])
    lines = [each for each in str(tune(PAIR, loops, PeakGain("S"))).split("\n") if "form" in each]
    assert lines == ["Standard form: Kp_1_1 = 2, Ti_1_1 = 4, Td_1_1 = 0.5, N_1_1 = 10"]


@pytest.mark.parametrize(
    ("make", "plant", "words"),
    [
        (lambda: Notch(0), LAG, "omega must"),
        (lambda: Notch(32), LAG.sample(DT), "below the Nyquist frequency, 31.4159"),
        (lambda: Notch(20, bounds={"frequency": (10, 40)}), LAG.sample(DT), "Nyquist"),
        (lambda: Notch(5, fixed={"width": 0}), LAG, "width must be positive"),
        (lambda: Notch(5), with_set_points(LAG), "as many outputs as inputs"),
        (lambda: LowPass(0), LAG, "order must"),
        (lambda: LowPass(fixed={"frequency": 40}), LAG.sample(DT), "Nyquist"),
        (lambda: LeadLag(bounds={"pole": (-1, 1)}), LAG, "pole must be positive"),
        (LeadLag, PAIR, "use Decentralised"),
        (lambda: WEIGHTED, LAG, "use a Diagram"),
        (lambda: WEIGHTED, PAIR, "use a Diagram"),
        (lambda: Series([WEIGHTED, Notch(5)]), LAG, "use a Diagram"),
        (lambda: PID(setpoint_weights=0.5), LAG, "setpoint_weights must"),
    ],
)
def test_bad_settings_are_refused(make, plant, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tune(plant, make(), PeakGain())

"""Margins and crossovers, against closed forms, python-control and plain searches."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import designopt.control as dc
from designopt import Context
from designopt.control import plots
from designopt.control.linsys.crossovers import Boundary, encounters, separators
from designopt.control.linsys.realisation import realise
from designopt.control.testing import check_goal

s, z, ONE, INF = control.tf("s"), control.tf([1, 0], 1, 0.1), control.tf(1, 1), np.inf
GOALS = dc.GainMargin(), dc.PhaseMargin(), dc.DelayMargin(), dc.Crossover()
OMEGA = np.geomspace(1e-2, 1e2, 400)
COUPLED = control.combine_tf(
    [[1 / (s + 1) ** 2, 0.4 / (s + 2)], [-0.5 / (s + 1), 2 / (s + 1) ** 3]]
)
MODE = 25 / (s**2 + 0.1 * s + 25)


def closed(plant, controller=ONE):
    return dc.tune(plant, controller, dc.PeakGain("S")).loops[0]


def margins(loop):
    return np.array([goal.values(loop)[0] for goal in GOALS])


def by_bisection(gain, omega):
    """The four values, from the changes of sign of a loop gain on a grid."""

    def roots(side):
        signs = side(gain(omega)) > 0
        first = np.flatnonzero(np.diff(signs))
        low, high = omega[first], omega[first + 1]
        for _ in range(40):
            middle = (low + high) / 2
            same = (side(gain(middle)) > 0) == signs[first]
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return low, signs[first]

    real = gain(roots(np.imag)[0]).real
    unit, falling = roots(lambda values: np.abs(values) - 1)
    lag = np.angle(-gain(unit))
    return np.array([
        np.exp(np.abs(np.log(-real[real < 0])).min(initial=INF)),
        np.degrees(np.abs(lag).min(initial=INF)),
        (lag % (2 * np.pi) / unit).min(initial=INF),
        unit[falling].min(initial=INF),
    ])  # fmt: skip


def quick_gain_margin(loop, context):
    return GOALS[0]._meter(loop.model).pieces(loop, context)


def one_crossover(gain_margin, lag, omega):
    return gain_margin, np.degrees(lag), lag / omega, omega


SAMPLED_ANGLE = 2 * np.arcsin(0.25)
CLOSED_FORMS = {
    "integrator": (1 / s, one_crossover(INF, np.pi / 2, 1)),
    "delay": (dc.Plant(1 / s, delay=0.5), one_crossover(np.pi, np.pi / 2 - 0.5, 1)),
    "unstable, at zero frequency": (3 / (s - 1), one_crossover(3, np.arctan(8**0.5), 8**0.5)),
    "conditionally stable": (
        1.6 * (s + 1) ** 2 / s**3,
        one_crossover(3.2, 2 * np.arctan(2) - np.pi / 2, 2),
    ),
    "at the Nyquist frequency": (
        0.5 / (z - 1),
        one_crossover(4, (np.pi - SAMPLED_ANGLE) / 2, SAMPLED_ANGLE / 0.1),
    ),
    "undamped": (8 / 10**0.5 * (s + 1) / (s**2 + 1), one_crossover(INF, np.arctan(3), 3)),
    "no crossover": (0.5 / (s + 1), (INF, INF, INF, 0)),
    "unit gain at zero frequency": (1 / (s + 1), (INF, 180, INF, 0)),
    "negative at infinite frequency": ((0.1 - 0.5 * s) / (s + 1), (2, INF, INF, 0)),
    "feedthrough and a delay": (dc.Plant((0.1 + 0.5 * s) / (s + 1), delay=1), (2, INF, INF, 0)),
    "gain above one throughout": ((2 * s + 3) / (s + 1), (INF, INF, 0, INF)),
    "touching the circle": (s / (s**2 + s + 4), (INF, 180, np.pi / 2, 2)),
}  # fmt: skip


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    plant, expected = CLOSED_FORMS[name]
    assert margins(closed(plant)) == pytest.approx(expected, rel=1e-6)


def test_a_phase_that_only_touches_the_axis_limits_the_gain():
    # s^3 + (1 + k) s^2 + (1 + k) s + 4 k is stable for every k > 0 but 1.
    loop = closed(0.25 * (s**2 + s + 4) / (s * (s**2 + s + 1)))
    assert margins(loop)[0] == pytest.approx(4, rel=1e-6)


@pytest.mark.parametrize("dt", [0, 0.05])
def test_random_loops_agree_with_python_control(dt):
    rng, several = np.random.default_rng(5), 0
    for _ in range(14):
        mode, damping = rng.uniform(1, 4), 10 ** rng.uniform(-3, -1.5)
        gain = control.zpk([], [0, -rng.uniform(0.3, 3)], rng.uniform(0.2, 2))
        gain *= control.tf([1, 2 * damping * mode, rng.uniform(0.9, 1.5) * mode**2],
                           [1, 2 * damping * mode, mode**2]) / (s / 20 + 1)  # fmt: skip
        # The bilinear map changes only the frequencies, and python-control is surer without it.
        loop = closed(control.c2d(control.ss(gain), dt, "bilinear") if dt else gain)
        if not loop.stable:
            continue
        factors, degrees, _, _, unit, _ = control.stability_margins(gain, returnall=True)
        unit = 2 / dt * np.arctan(unit * dt / 2) if dt else unit
        delays = np.radians(degrees % 360) / unit
        expected = np.exp(np.abs(np.log(factors)).min()), abs(degrees).min(), min(delays), min(unit)
        assert margins(loop) == pytest.approx(expected, rel=1e-6)
        several += len(unit) > 1
    assert several >= 3


@pytest.mark.parametrize("delay", [0, 0.3])
def test_a_very_narrow_resonance_has_its_crossovers(delay):
    gain = 0.5 / s * (s**2 + 3e-5 * s + 9.0003) / (s**2 + 6e-6 * s + 9)
    omega = np.union1d(np.geomspace(1e-2, 30, 500), 3 + np.linspace(-3e-4, 3e-4, 3001))
    expected = by_bisection(lambda w: gain(1j * w) * np.exp(-1j * w * delay), omega)
    assert expected[2] < 0.5 * (np.pi - delay)  # what the first crossover alone would allow
    assert margins(closed(dc.Plant(gain, delay=delay))) == pytest.approx(expected, rel=1e-5)


def test_a_resonance_thousands_of_turns_out_limits_the_gain():
    mode = 5e4
    gain = 0.1 / s + 0.012 * mode * s / (s**2 + 0.02 * mode * s + mode**2) * s / (s + 2e4)
    omega = np.linspace(mode - 100, mode + 100, 2000)
    expected = by_bisection(lambda w: gain(1j * w) * np.exp(-1j * w), omega)[0]
    loop, context = closed(dc.Plant(gain, delay=1)), Context.unbounded(0)
    assert GOALS[0].values(loop) == pytest.approx(expected, rel=1e-8)
    # The quick search misses it at first, and finds it once the thorough one has.
    first = quick_gain_margin(loop, context)
    assert first.value < first.refined().value == pytest.approx(-expected, rel=1e-8)
    assert quick_gain_margin(loop, context).value == pytest.approx(-expected, rel=1e-8)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("boundary", Boundary)
def test_eigenvalues_alone_separate_the_crossovers(boundary, dt):
    gain = control.ss(
        0.4 * (s**2 + 0.1 * s + 30) / (s**2 + 0.02 * s + 25) / (s * (s + 1)) * (s + 9)
    )
    sensitivity = control.feedback(1, control.c2d(gain, dt, "bilinear") if dt else gain)

    def changes(omega):
        values = sensitivity(np.exp(1j * omega * dt) if dt else 1j * omega)
        return np.count_nonzero(np.diff(boundary.side(values) > 0))

    between = separators(realise(sensitivity, "S"), dt, boundary)
    assert changes(between[between < 30]) == changes(np.linspace(0.1, 7, 1500)) >= 2


def test_the_quick_search_sees_crossovers_on_the_flank_of_a_resonance():
    poles = [-0.07, -0.6883, -3.241 + 17.773j, -2.633e-3 + 0.36336j]
    poles, zero = [*poles, *np.conj(poles[2:])], -2.168e-4 + 0.36425j
    gain = control.zpk([zero, zero.conjugate()], poles, 1551)
    expected = by_bisection(lambda w: gain(1j * w), np.linspace(0.36, 0.37, 500))[0]
    assert quick_gain_margin(closed(gain), Context.unbounded(0)).value == pytest.approx(-expected)


def test_only_crossovers_near_the_margin_are_pieces():
    # The phase crossovers of a delayed integrator leave the factors 1, 5, 9, ... times pi.
    pieces = quick_gain_margin(closed(dc.Plant(1 / s, delay=0.5)), Context.unbounded(0))
    assert pieces.values == pytest.approx([-np.pi])


def test_a_sharp_turn_beside_the_origin_is_polished():
    def curve(omega):
        return 1 / (1 + (omega - 1) + 1j * (1e-3 - (omega - 0.95) ** 2))

    grid = np.array([0.5, 0.7, 1.02, 1.3, 1.6])
    found = encounters(curve, grid, curve(grid), Boundary.AXIS, reach=1, most=9, widest=INF)
    assert found.omega == pytest.approx(0.95 + np.array([-1, 1]) * 1e-3**0.5)


def test_data_give_the_margins_of_their_model():
    for plant, unstable in ((2 / (5 * s + 1), 0), (3 / (s - 1) / (s / 30 + 1), 1)):
        data = control.frd(plant(1j * OMEGA) * np.exp(-0.1j * OMEGA), OMEGA)
        found = margins(closed(dc.Plant(data, unstable_poles=unstable)))
        assert found == pytest.approx(margins(closed(dc.Plant(plant, delay=0.1))), rel=1e-4)


def test_data_that_end_before_the_phase_crossover_bound_the_gain_margin():
    omega = np.geomspace(1e-2, 10, 200)
    reached = dc.tune(control.frd(2 / (1j * omega + 1) ** 2, omega), ONE, dc.GainMargin()).goals[0]
    assert (reached.value, reached.worst_at) == pytest.approx((101 / 2, 10))


@pytest.mark.parametrize("at", ["output", "input"])
def test_several_loops_are_broken_one_at_a_time(at):
    controller = control.ss(np.zeros((2, 2)), np.eye(2), [[0.5, 0.1], [0, 0.2]], np.diag([1, 0.4]))
    loop = closed(dc.Plant(COUPLED, delay=0.2), controller)

    def gain(omega, i):
        g = np.moveaxis(COUPLED(1j * omega) * np.exp(-0.2j * omega), -1, 0)
        k = controller.D + controller.C / (1j * omega[:, None, None])
        m, j = g @ k if at == "output" else k @ g, 1 - i
        return m[:, i, i] - m[:, i, j] * m[:, j, i] / (1 + m[:, j, j])

    expected = np.min([by_bisection(lambda w, i=i: gain(w, i), OMEGA) for i in (0, 1)], axis=0)
    assert [type(goal)(at=at).values(loop)[0] for goal in GOALS] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("plant", "controller"),
    [
        (MODE / (s + 1) ** 2, dc.PID()),
        (dc.Plant(1 / (s - 0.2), delay=0.5), dc.PID("PI")),
        (dc.Plant(1 / (s + 1) ** 2, delay=0.25).sample(0.1), dc.PID("PI")),
        (control.frd(2 * np.exp(-1j * OMEGA) / (5j * OMEGA + 1), OMEGA), dc.PID("PI")),
        (COUPLED, dc.Decentralised([dc.PID("PI")] * 2)),
    ],
    ids=["resonant", "delayed", "discrete", "data", "two loops"],
)
def test_gradients(plant, controller):
    for goal in GOALS:
        check_goal(goal, plant, controller)


@pytest.mark.parametrize(
    ("goal", "plant", "gains"),
    [
        (dc.DelayMargin(), dc.Plant(MODE / (s + 1), delay=0.5), (0.03, 0.3)),
        (dc.GainMargin(), (s + 3) / ((s + 0.5) * (s + 1)), (5, 30)),
        (dc.Crossover(), (s**2 + 0.4 * s + 1) / (s + 1) ** 3, (6, 7)),
        (dc.DelayMargin(), (s + 2) / (s + 1), (0.8, 1)),
    ],
    ids=["resonance", "phase", "dip", "feedthrough"],
)
def test_near_misses_are_pieces_with_exact_gradients(goal, plant, gains):
    fixed = dc.PID("PI", initial=dict(zip(("kp", "ki"), gains, strict=True)))
    loop = dc.tune(plant, fixed, dc.PeakGain("S"), starts=1, max_iterations=0).loops[0]
    loop = loop.moved(np.array(gains, float))
    meter, context = goal._meter(loop.model), Context.unbounded(2)
    pieces = meter.pieces(loop, context)
    assert pieces.sites.rate.any()
    for step in 1e-5 * np.diag(loop.x):
        ahead, behind = (meter.pieces(loop.moved(loop.x + t * step), context) for t in (1, -1))
        assert ahead.values - behind.values == pytest.approx(2 * pieces.slopes(step), rel=1e-5)
        carried = pieces.values_at(loop.x + step) - pieces.values_at(loop.x - step)
        assert carried == pytest.approx(2 * pieces.slopes(step), rel=1e-5)


def test_the_search_stops_short_of_a_resonance_that_would_cross_over():
    design = dc.tune(
        MODE / s, dc.StaticGain(), dc.Crossover(), constraints=dc.PhaseMargin(limit=45)
    )
    peak = -minimize_scalar(lambda w: -abs(MODE(1j * w)) / w, (4.9, 5, 5.1)).fun
    assert design.status == "converged" and design.goals[1].value > 89
    assert 1 - 3e-4 < design.parameters["gain"].item() * peak < 1


def test_the_search_stops_short_of_a_phase_that_would_touch_the_axis():
    # By Routh's test every gain is stable while the PI's zero z has (1.5 z - 5)^2 < 3 (z + 3).
    plant, pi = (s + 3) / ((s + 0.5) * (s + 1)), dc.PID("PI", bounds={"kp": (0, 5)})
    design = dc.tune(plant, pi, dc.IntegralGain(), constraints=dc.GainMargin(limit=100))
    assert design.status == "converged" and design.goals[1].value == INF
    assert 1 - 5e-4 < design.value / (5 * np.roots([2.25, -18, 16]).max()) < 1


def test_a_dip_is_kept_above_one_for_the_sake_of_the_crossover():
    plant, gain = (s**2 + 0.4 * s + 1) / (s * (s + 1) ** 2), dc.StaticGain(initial={"gain": 1})
    effort = dc.PeakGain("KS", band=(1e3, 1e3))
    design = dc.tune(plant, gain, effort, constraints=dc.Crossover(limit=2), starts=1)
    dip = minimize_scalar(lambda w: abs(plant(1j * w)), (0.5, 1, 2)).fun
    assert design.status == "converged" and 1 < design.parameters["gain"].item() * dip < 1 + 3e-4


def test_a_margin_of_zero_leads_to_one_that_is_not():
    gain, wanted = dc.StaticGain(initial={"gain": -0.1}), dc.Crossover(limit=0.5)
    design = dc.tune(1 / (s + 1) ** 3, gain, dc.GainMargin(), constraints=wanted, starts=1)
    assert design.success and design.value == pytest.approx(8 / 1.25**1.5)
    gain, wanted = dc.StaticGain(initial={"gain": 3}), dc.DelayMargin(limit=0.1)
    design = dc.tune((s + 2) / (s + 1), gain, dc.PeakGain("S"), constraints=wanted, starts=1)
    assert design.success and design.goals[1].value >= 0.1 * (1 - 1e-6)


def test_most_integral_gain_for_a_phase_margin():
    # At a crossover w the PI is known: kp - j ki / w = -exp(j margin) / G(j w).
    def pi(w):
        return -np.exp(1j * np.radians(60) + 1j * w) * (1j * w + 1)

    best = -minimize_scalar(lambda w: w * pi(w).imag, bounds=(0.1, 1.5)).fun
    limits = [dc.PhaseMargin(limit=60), dc.GainMargin(limit=1.5)]
    design = dc.tune(dc.Plant(1 / (s + 1), delay=1), dc.PID("PI"), dc.IntegralGain(),
                     constraints=limits)  # fmt: skip
    assert design.success and design.value == pytest.approx(best, rel=1e-6)
    assert [goal.binding for goal in design.goals] == [True, True, False]
    assert "phase margin (degrees)" in str(design)


def test_largest_delay_margin_for_an_unstable_plant():
    def margin(gain):
        omega = brentq(lambda w: gain - np.hypot(1, w) * np.hypot(1, w / 5), 0, 10)
        return (np.arctan(omega) - np.arctan(omega / 5)) / omega

    plant, wanted = 1 / ((s - 1) * (s / 5 + 1)), dc.GainMargin(limit=1.5)
    design = dc.tune(plant, dc.StaticGain(), dc.DelayMargin(), constraints=wanted)
    assert design.success and design.value == pytest.approx(margin(1.5), rel=1e-6)


def test_an_infinite_margin_is_the_best_of_all():
    plant, gain = 1 / (s * (s + 1)), dc.StaticGain()
    alone = dc.tune(plant, gain, dc.GainMargin())
    assert alone.success and alone.value == INF and alone.goals[0].worst_at is None
    soft = [dc.GainMargin(limit=2), dc.PhaseMargin(limit=45), dc.Crossover(limit=1)]
    design = dc.tune(plant, gain, soft)
    assert design.success and design.value == pytest.approx(1, rel=1e-6)
    assert [goal.binding for goal in design.goals] == [False, True, True]


def test_a_signal_of_a_diagram_with_the_outer_loop_opened():
    diagram = dc.Diagram([
        control.tf(3, [1, 2], inputs="u", outputs="flow"),
        control.tf(1, [1, 0], inputs="flow", outputs="level"),
        control.summing_junction(["r", "-level"], "wanted"),
        control.summing_junction(["wanted", "-flow"], "e"),
        dc.Slot("inner", inputs="e", outputs="u"),
    ])  # fmt: skip
    goal = dc.Crossover(at="flow", opened="wanted")
    design = dc.tune(diagram, {"inner": ONE}, goal)
    assert design.value == pytest.approx(5**0.5)
    check_goal(goal, diagram, {"inner": dc.PID("PI")})
    (ax,) = plots.goals(design)
    omega, decibels = ax.lines[0].get_data()
    assert decibels == pytest.approx(20 * np.log10(3 / np.hypot(2, omega)))
    plt.close("all")


def test_plots_mark_each_margin():
    limits = [type(goal)(limit=1) for goal in GOALS]
    design = dc.tune(dc.Plant(1 / s, delay=0.5), ONE, limits)
    bars = [ax.lines[-2].get_xydata() for ax in plots.goals(design, before=2 * ONE)]
    degrees = 90 - np.degrees(0.5)
    tops = [(np.pi, -20 * np.log10(np.pi)), *[(1, degrees / 180 * 50)] * 2, (1, 0)]
    assert np.array(bars)[:, 1] == pytest.approx(np.array(tops))
    plt.close("all")


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        (dc.GainMargin(limit=0.5), r"limit of gain margin \(factor\) must be at least 1"),
        (dc.PhaseMargin(limit=200), "must be from 0 to 180"),
        (dc.Crossover(limit=-1), "must be at least 0"),
    ],
)
def test_a_limit_without_meaning_is_refused(goal, message):
    with pytest.raises(ValueError, match=message):
        dc.tune(1 / s, ONE, goal)

"""Worst-case gains and robust stability, against closed forms and perturbed loops."""

import pickle

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar

import designopt.control as dc
from designopt import Context
from designopt.control import plots
from designopt.control.linsys.matrices import Matrices
from designopt.control.structures.further_state import with_further_state
from designopt.control.structures.structure import Sizing

s = control.tf("s")
G, K, W = 1 / (s + 1) ** 2, 0.8 + 0.4 / s, (s + 0.2) / (0.5 * s + 1)
OMEGA = np.geomspace(1e-3, 1e3, 40001)
# The spinning satellite of Zhou, Doyle and Glover, with a = 10
SATELLITE = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
UNIT = control.ss([], [], [], np.eye(2))


def worst_sensitivity(loop, weight):
    return 1 / (np.abs(1 + loop) - np.abs(weight * loop))


def drawn_loop(*blocks, sums=("r", "-y")):
    slot = dc.Slot("C", inputs="e", outputs="u")
    return dc.Diagram([*blocks, control.summing_junction(list(sums), "e"), slot])


@pytest.mark.parametrize("kind", ["model", "delay", "data", "discrete", "function"])
@pytest.mark.parametrize("drawn", [False, True])
def test_multiplicative_uncertainty_of_every_kind_of_plant(kind, drawn):
    system, controller, omega = control.tf(G, inputs="u", outputs="y"), K, OMEGA
    delay = 0.2 * (kind in ("delay", "discrete"))
    if kind == "discrete":
        system, controller, omega = system.sample(0.1), K.sample(0.1), OMEGA[OMEGA < 31]
    points = np.exp(0.1j * omega) if kind == "discrete" else 1j * omega
    loop = system(points) * controller(points) * np.exp(-1j * omega * delay)
    if kind == "data":
        system = control.frd(system, OMEGA[::20], inputs="u", outputs="y")
    weight = (lambda omega: abs(W(1j * omega))) if kind == "function" else W
    plant = dc.Plant(system, delay=delay, uncertainty=weight)
    if drawn:
        design = dc.tune(drawn_loop(plant), {"C": controller}, dc.PeakGain("S", at="y"))
    else:
        design = dc.tune(plant, controller, dc.PeakGain("S"))
    gain, mu = design.goals
    assert design.success and gain.name.endswith("(worst case)")
    assert gain.value == pytest.approx(worst_sensitivity(loop, W(1j * omega)).max(), 5e-5)
    assert gain.attained == pytest.approx(gain.value, 1e-6)
    assert mu.value == pytest.approx(np.abs(W(1j * omega) * loop / (1 + loop)).max(), 5e-5)
    assert any("unmodelled" in each for each in design.assumptions) == (kind == "data")


def test_a_generalised_plant_has_uncertain_controls():
    g = control.ss(G)
    errors = control.ss(g.A, g.B * [0, 1], -g.C[[0, 0]], [[1, 0], [1, 0]])
    plant = dc.Plant(errors, nmeas=1, ncon=1, uncertainty=W)
    true = worst_sensitivity((G * K)(1j * OMEGA), W(1j * OMEGA)).max()
    assert dc.tune(plant, K, dc.PeakGain()).value == pytest.approx(true, 1e-6)


def test_two_blocks_in_series_add_up():
    diagram = drawn_loop(
        control.tf(G, inputs="u", outputs="y"),
        dc.Unmodelled(0.05, inputs="u", outputs="a"),
        dc.Unmodelled(W / 2, inputs="y", outputs="b"),
        sums=("r", "-y", "-a", "-b"),
    )
    design = dc.tune(diagram, {"C": K}, dc.PeakGain(inputs="r", outputs="e"))
    g, k, w = (each(1j * OMEGA) for each in (G, K, W))
    true = worst_sensitivity(g * k, 0.05 / abs(g) + abs(w) / 2).max()
    assert design.value == pytest.approx(true, 1e-6)
    assert "External inputs: r\n" in f"{design}\n"
    with pytest.raises(ValueError, match="which has u, y, a, b, r, e; got"):
        dc.tune(diagram, {"C": K}, dc.PeakGain(inputs="x", outputs="e"))


def test_independent_errors_are_milder_than_coupled_ones():
    # T = [[1, a], [-a, 1]] / (s + 1), of which mu is sqrt(1 + a^2) and one entry is 1.
    for uncertainty, mu in (0.05, 0.05 * 101**0.5), ([0.5, None], 0.5):
        design = dc.tune(dc.Plant(SATELLITE, uncertainty=uncertainty), UNIT, dc.DecayRate())
        assert design.goals[1].value == pytest.approx(mu, 2e-7)  # 1e-7 is added for the bound
    triangular = control.ss(-np.eye(2), np.eye(2), [[1, 8], [0, 1]], 0, inputs=["v[0]", "v[1]"])
    triangular.set_outputs(["y[0]", "y[1]"])
    diagram = dc.Diagram(
        [
            triangular,
            dc.Unmodelled(0.6, inputs="u", outputs="p"),
            control.summing_junction(["u", "p"], "v", dimension=2),
            dc.Slot("C", inputs="y", outputs="u"),
        ]
    )
    coupled = dc.tune(diagram, {"C": -UNIT}, dc.DecayRate())
    apart = dc.tune(dc.Plant(triangular, uncertainty=0.6), UNIT, dc.DecayRate())
    assert apart.stable and 0.3 <= apart.goals[1].value < 0.3 * (1 + 2e-7)
    t = control.feedback(triangular, np.eye(2))(1j * np.r_[0, OMEGA[::100]]).T
    assert coupled.goals[1].value == pytest.approx(0.6 * np.linalg.norm(t, 2, (1, 2)).max(), 1e-4)
    assert not coupled.stable


def test_the_worst_case_of_two_inputs_is_that_of_a_search_over_their_phases():
    design = dc.tune(dc.Plant(SATELLITE, uncertainty=0.04), UNIT, dc.PeakGain("GS"))

    def gain(point):
        g = SATELLITE(1j * point[0]) * (1 + 0.04 * np.exp(1j * point[1:]))
        return -np.linalg.norm(np.linalg.solve(np.eye(2) + g, g), 2)

    true = -min(minimize(gain, [0.3, a, b]).fun for a in (0.5, 3) for b in (0.5, 3))
    assert design.value == pytest.approx(true, 1e-6)
    assert f"(at least {true:.4f}"[:-1] in str(design)


def test_a_loop_that_a_perturbation_destabilises_is_not_stable():
    plant = dc.Plant(1 / (s - 1), uncertainty=0.625)  # T is 2 at zero frequency
    goals = [dc.PeakGain("S", band=(50, 60), limit=9), dc.PhaseMargin(limit=30)]
    design = dc.tune(plant, control.tf(2, 1), goals)
    assert design.status == "unstable" and not design.stable and design.loops[0].stable
    assert "80% of the size" in design.message
    assert [goal.value for goal in design.goals] == pytest.approx([np.inf, 60, 1.25])
    assert design.goals[1].name.endswith("(nominal)")
    labels = plots.goals(dc.tune(plant, control.tf(2, 1), dc.PeakGain("S")))[0].get_legend()
    assert [each.get_text() for each in labels.texts] == ["tuned", "unperturbed", "no bound"]
    plt.close("all")


def test_robust_stability_limits_a_goal_that_does_not_ask_for_it():
    # T = k / (s + 1 + k), and the weight tends to s / 4, so that W T tends to k / 4.
    design = dc.tune(dc.Plant(1 / (s + 1), uncertainty=s / 4), dc.StaticGain(), dc.DecayRate())
    assert design.success and design.goals[1].binding
    assert design.value == pytest.approx(1 + 4 * 0.999, 1e-5)
    assert pickle.loads(pickle.dumps(design)).goals == design.goals


def test_a_start_that_is_only_nominally_stable_is_made_robust():
    def worst_effort(k):  # robust stability needs k > 2.5
        return k * worst_sensitivity(k / (1j * OMEGA - 1), 0.6).max()

    true = minimize_scalar(worst_effort, bounds=(2.6, 20)).fun
    plant, start = dc.Plant(1 / (s - 1), uncertainty=0.6), dc.StaticGain(initial={"gain": 1.2})
    design = dc.tune(plant, start, dc.PeakGain("KS"), starts=1)
    assert design.success and design.value == pytest.approx(true, 1e-5)
    hopeless = dc.tune(dc.Plant(1 / (s - 1), uncertainty=1.1), start, dc.PeakGain("KS"), starts=1)
    assert hopeless.status == "unstable" and "Not robustly stable" in hopeless.message


def test_the_largest_integral_gain_keeps_the_worst_sensitivity_at_its_limit():
    process = G(1j * OMEGA) * np.exp(-0.3j * OMEGA) / (1j * OMEGA)
    true = brentq(lambda k: worst_sensitivity(k * process, W(1j * OMEGA)).max() - 1.5, 0.01, 0.3)
    design = dc.tune_pid(dc.Plant(G, uncertainty=W), "I", delay=0.3, max_sensitivity=1.5, starts=1)
    assert design.success and design.value == pytest.approx(true, 1e-5)


def test_an_opened_part_has_its_own_worst_case():
    diagram = dc.Diagram(
        [
            dc.Plant(control.tf(1, [1, 0], inputs="u", outputs="v"), uncertainty=0.25),
            dc.Plant(control.tf(1, [1, 0], inputs="v", outputs="y"), uncertainty=0.1),
            control.summing_junction(["r", "-y", "-v"], "e"),
            dc.Slot("C", inputs="e", outputs="u"),
        ]
    )
    goal = dc.PeakGain("T", at="u", opened="y")
    design = dc.tune(diagram, {"C": control.tf(4, 1)}, goal)
    assert design.success and design.goals[2].name.endswith("with y opened")
    assert design.goals[2].value == pytest.approx(0.25)
    loop = 4 / (1j * OMEGA[::40, None]) * (1 + 0.25 * np.exp(1j * np.linspace(0, 7, 700)))
    assert design.value == pytest.approx(np.abs(loop / (1 + loop)).max(), 1e-4)


def test_robust_stability_holds_over_the_ranges_of_parameters():
    plant = dc.Uncertain(
        lambda w: dc.Plant(1 / (s - 1), uncertainty=w), {"w": (0.1, 0.6)}, samples=5
    )
    design = dc.tune(plant, control.tf(2, 1), dc.DecayRate())
    assert not design.stable and design.goals[1].value == pytest.approx(1.2)
    assert design.goals[0].name.endswith("(nominal)")


def test_the_disk_margin_for_independent_changes():
    # S - I / 2 is triangular, so each loop has the margin that it has alone: 2 for an integrator.
    plant = control.ss(np.zeros((2, 2)), np.eye(2), [[1, 8], [0, 1]], 0)
    assert dc.tune(plant, UNIT, dc.DiskMargin(independent=True)).value == pytest.approx(2, 1e-6)
    assert dc.tune(plant, UNIT, dc.DiskMargin()).value < 0.5


def test_that_margin_is_python_controls():
    pytest.importorskip("slycot")
    rng = np.random.default_rng(0)
    plant = control.ss(-np.diag([1.0, 2, 3]), rng.uniform(size=(3, 3)), rng.uniform(size=(3, 3)), 0)
    goal = dc.DiskMargin(independent=True, skew=0.3)
    (margin,) = dc.tune(plant, control.ss([], [], [], np.eye(3)), goal).goals
    omega = np.unique([min(margin.worst_at, 1e9), *np.geomspace(0.01, 100, 15)])
    assert margin.value == pytest.approx(control.disk_margins(plant, omega, 0.3)[0], 1e-6)
    assert margin.attained == pytest.approx(margin.value, 1e-5)


def test_pieces_have_their_derivatives_and_cuts_lie_under_the_bound():
    structure = dc.StaticGain(initial={"gain": [[1.0, 0.01], [-0.02, 1.01]]})
    plant = dc.Plant(SATELLITE, uncertainty=[W / 50, 0.03])
    design = dc.tune(plant, structure, dc.PeakGain("S"), starts=1, max_iterations=0)
    term, x = design._problem.objectives[0], design.loops[0].x
    pieces = term.pieces(x, Context.unbounded(4))
    inner, steps = pieces.inner, 1e-6 * np.eye(4)
    assert inner.frames and (inner.values <= inner.values[inner.sites] * (1 + 1e-8)).all()
    differences = [(pieces.values_at(x + h) - pieces.values_at(x - h)) / 2e-6 for h in steps]
    assert pieces.jacobian() == pytest.approx(np.transpose(differences), rel=1e-3, abs=1e-3)


def test_the_hessian_follows_the_peak_and_the_scalings():
    structure = dc.PID("PI", initial={"kp": 0.8, "ki": 0.4})
    goal = dc.PeakGain(["S", "KS"], weight=[1, 0.2])
    design = dc.tune(dc.Plant(G, uncertainty=W), structure, goal, starts=1, max_iterations=0)
    term, x = design._problem.objectives[0], design.loops[0].x

    def top(x):
        pieces = term.pieces(x, Context.unbounded(2))
        return pieces, pieces.values.argmax(0, keepdims=True)

    def slope(x):
        pieces, row = top(x)
        return pieces.gradients(row)[0]

    pieces, row = top(x)
    differences = np.array([(slope(x + h) - slope(x - h)) / 4e-3 for h in 2e-3 * np.eye(2)])
    assert pieces.hessian(row, np.ones(1)) == pytest.approx(differences, rel=5e-3)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: dc.Plant(G, uncertainty=[W, W]), ValueError, "one for each of the 1 inputs"),
        (lambda: dc.Plant(G, uncertainty=1 / (s - 1)), ValueError, "no unstable pole"),
        (lambda: dc.Plant(G, uncertainty="big"), TypeError, "a number, a system or a function"),
        (lambda: dc.Plant(G, uncertainty=np.nan), ValueError, "finite"),
        (lambda: dc.Plant(SATELLITE, uncertainty=UNIT), ValueError, "scalar for each input"),
        (lambda: dc.Plant(SATELLITE, uncertainty=np.eye(2)), ValueError, "scalar for each input"),
        (lambda: dc.Unmodelled(None, inputs="u", outputs="v"), TypeError, "a number"),
        (lambda: dc.Unmodelled(control.frd(W, [1, 2]), inputs="u", outputs="v"), TypeError, "data"),
        (lambda: dc.Plant(G, uncertainty=s**3), ValueError, "must be proper"),
        (
            lambda: dc.Plant(control.frd(G, OMEGA[::200]), uncertainty=1 / (s**2 + 1e-3 * s + 2)),
            ValueError,
            "peaks near 1.414 rad/s, between two frequencies",
        ),
        (lambda: dc.DiskMargin(independent="yes"), TypeError, "independent"),
    ],
)
def test_bad_input(make, error, words):
    with pytest.raises(error, match=words):
        dc.tune(make(), K, dc.PeakGain("S"))


@pytest.mark.parametrize("dt", [0.0, 0.1])
def test_a_further_state_adds_one_mode_and_keeps_the_others(dt):
    rng, points = np.random.default_rng(0), np.array([0.3j, 1 + 2j, -4.0])
    shapes = {"A": (3, 3), "B": (3, 2), "C": (2, 3), "D": (2, 2)}
    old = {name: rng.standard_normal(shape) for name, shape in shapes.items()}
    sizing = Sizing(
        nmeas=2, ncon=2, dt=dt, omega=1.0, gain=np.outer([1, 1e-2], [1, 1e3]), fastest=5.0
    )
    new, scales = with_further_state(old, 2.0, rng, plant=sizing)
    change = Matrices(*new.values()).at(points) - Matrices(*old.values()).at(points)
    residues = change * (points - (np.exp(-2 * dt) if dt else -2))[:, None, None]
    assert residues == pytest.approx(np.array([np.outer(new["C"][:, 3], new["B"][3])] * 3))
    assert residues.all() and np.count_nonzero(new["A"]) <= 6
    assert all(scales[name].shape == new[name].shape and scales[name].min() > 0 for name in new)


def test_a_further_state_is_tried_far_from_the_plants_corner():
    # With its pole near the plant's, the best that one state gives is 0.739.
    process, weight = 1 / (1000 * s + 1), (0.5 * s + 0.2) / (s + 0.01)
    plant, goal = dc.Plant(process, uncertainty=W), dc.PeakGain("S", weight=weight)
    design = dc.tune(plant, dc.FixedOrder(1), goal, starts=2, tol=3e-3)
    points = 1j * np.geomspace(1e-5, 1e7, 20001)
    worst = worst_sensitivity(process(points) * design.controller(points), W(points))
    assert (
        1 <= design.value / (abs(weight(points)) * worst).max() < 1 + 2e-4
    )  # a flat curve's bound
    assert design.stable and design.value < 0.68

"""Diagrams tuned at default settings, the errors in their wiring, and their plots."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

from designopt.control import (
    PID,
    Decentralised,
    Diagram,
    DiskMargin,
    IntegralGain,
    PeakGain,
    PhaseMargin,
    Plant,
    Rational,
    Slot,
    StaticGain,
    plots,
    tune,
    tune_pid,
)
from designopt.control.goals.step_times import Overshoot
from designopt.control.synthesis.preparation import prepared_loops
from designopt.control.testing import check_goal
from tests.control.diagram_judges import (
    cascade,
    interconnected,
    named,
    peak,
    s,
    single_loop,
    smith_predictor,
    total,
    transfer,
)

ONE = control.tf(1, 1)
OMEGA = np.geomspace(1e-4, 1e3, 4000)
LAG = named(1 / (s + 1) ** 3, "u", "y")
ROBUST = PeakGain("S", at="y", limit=1.4)
CASCADE = cascade(
    named(3 / (s + 2), "u", "flow"), Plant(named(10 / (s + 1) ** 3, "flow", "level"), delay=0.5)
)


@pytest.fixture(scope="module")
def tuned_cascade():
    inner = {"at": "flow", "opened": "wanted"}
    goals = [
        goal
        for speed, place in ((0.2, {"at": "level"}), (2, inner))
        for goal in (
            PeakGain("S", weight=speed / s, **place),
            PeakGain("T", weight=lambda omega, speed=speed: omega / speed, **place),
        )
    ]
    controllers = {"outer": PID(fixed={"tf": 0.1}), "inner": PID("PI")}
    return tune(Diagram(CASCADE), controllers, goals, starts=1)


def test_a_cascade_reaches_the_optimum_of_differential_evolution(tuned_cascade):
    design = tuned_cascade
    outer = transfer(CASCADE, design, OMEGA, ["level"], ["level"])
    inner = transfer(CASCADE, design, OMEGA, ["flow"], ["flow"], opened=["wanted"])
    assert design.success
    assert design.value == pytest.approx(0.98705, 1e-4)
    assert peak(outer * 0.2 / OMEGA[:, None, None]) == pytest.approx(design.goals[0].value, 1e-5)
    assert peak(inner * 2 / OMEGA[:, None, None]) == pytest.approx(design.goals[2].value, 1e-5)
    assert interconnected(CASCADE, design, ["r"], ["level"]).poles().real.max() < 0
    assert design.blocks["inner"](1j) == pytest.approx(
        design.parameters["inner.kp"] - 1j * design.parameters["inner.ki"]
    )
    assert "External inputs: r" in str(design)


def test_a_diagram_is_plotted_with_its_loops_opened(tuned_cascade):
    before = {"outer": 0.01 / s, "inner": ONE}
    axes = plots.goals(tuned_cascade, before=before)
    drawn = next(line for line in axes[2].lines if line.get_label() == "tuned")
    assert drawn.get_ydata().max() == pytest.approx(tuned_cascade.goals[2].value, 1e-3)
    assert plots.nyquist(tuned_cascade, before="start").get_title().endswith("L at level")
    ax = plots.nyquist(tuned_cascade, at="u", opened="wanted", before=before)
    locus = ax.lines[0].get_xydata() @ [1, 1j]  # 3 / (s + 2) is a half circle
    assert np.abs(locus[np.isfinite(locus)] - 0.75) == pytest.approx(0.75)
    ax = plots.step(tuned_cascade, inputs="r", outputs="level", before=tuned_cascade)
    assert ax.lines[-1].get_ydata()[-1] == pytest.approx(1, abs=0.02)
    margin = PhaseMargin(at="flow", opened="wanted")
    assert plots.goals(tune(Diagram(CASCADE), tuned_cascade.blocks, margin), before=before)[0].lines
    plt.close("all")


def test_a_list_of_diagrams_means_all_of_them():
    plants = [named(gain / (s + 1) ** 3, "u", "y") for gain in (1, 2)]
    diagrams = [Diagram(single_loop(each), name=f"load {k}") for k, each in enumerate(plants)]
    design = tune(diagrams, {"C": PID("PI")}, IntegralGain(), constraints=ROBUST, starts=1)
    assert design.value == pytest.approx(0.325317 / 2, 1e-5)
    assert [each.name for each in design.goals[1:] if each.binding] == [
        "peak gain of S at y, load 1"
    ]


def test_each_slot_is_sized_by_what_it_sees():
    """The outer slot sees the closed inner loop, so the inner gain and its sign do not matter."""
    sizes = []
    for gain in (1.0, -1e4):
        blocks = cascade(
            named(gain / (s + 2), "u", "flow"), named(-50 / (9 * s + 1), "flow", "level")
        )
        loops = prepared_loops(Diagram(blocks), {"outer": PID("PI"), "inner": PID("PI")})
        assert loops.stable(loops.variables.initial)
        sizes.append(loops.variables.initial)
    assert sizes[1] == pytest.approx(sizes[0] * [1, 1, -1e-4, -1e-4])


def test_a_cascade_around_an_unstable_process_starts_from_a_static_gain():
    blocks = cascade(
        named(1 / (s - 1) / (0.05 * s + 1), "u", "flow"), named(1 / s, "flow", "level")
    )
    limits = [PeakGain("S", at="u", limit=2), PeakGain("S", at="level", limit=1.5)]
    controllers = {"outer": PID("PI"), "inner": StaticGain()}
    goal = PeakGain(inputs="u", outputs="level", weight=1 / s)
    design = tune(Diagram(blocks), controllers, goal, constraints=limits, starts=1)
    assert design.success
    assert interconnected(blocks, design, ["r"], ["level"]).poles().real.max() < 0
    assert peak(transfer(blocks, design, OMEGA, ["u"], ["u"])) < 2.0001


def test_feedforward_cancels_a_measured_disturbance():
    blocks = [
        named(2e3 / (3 * s + 1), "u", "effect"),
        named(-1 / (4 * s + 1), "d", "load"),
        total(["r", "-effect", "-load"], "e"),
        total(["back", "forward"], "u"),
        Slot("C", inputs="e", outputs="back"),
        Slot("F", inputs="d", outputs="forward"),
    ]
    controllers = {"C": 1e-3 + 2e-4 / s, "F": Rational(1)}
    design = tune(Diagram(blocks), controllers, PeakGain(inputs="d", outputs="e"), starts=1)
    assert design.success
    assert design.blocks["F"](1j) == pytest.approx((3j + 1) / (4j + 1) / 2e3, 1e-5)


def test_a_decoupler_in_series_is_tuned_with_its_controllers():
    gains = np.array([[2.0, -1.5], [1.0, -2.0]])
    blocks = [
        Plant(control.ss(-np.eye(2), gains, np.eye(2), 0), delay=1),
        total(["r", "-y"], "e", dimension=2),
        Slot("D", inputs="v", outputs="u"),
        Slot("PI", inputs="e", outputs=["v[0]", "v[1]"]),
    ]
    decoupler = StaticGain(fixed={"gain": [[1, np.nan], [np.nan, 1]]})
    controllers = {"PI": Decentralised([PID("PI")] * 2), "D": decoupler}
    goal = PeakGain("S", at="y", weight=1 / s)
    design = tune(Diagram(blocks), controllers, goal, constraints=ROBUST, starts=1)
    alone = tune(
        Plant(1 / (s + 1), delay=1),
        PID("PI"),
        PeakGain("S", weight=1 / s),
        constraints=PeakGain("S", limit=1.4),
        starts=1,
    )
    assert design.success
    assert design.value == pytest.approx(alone.value, 1e-3)


def test_a_smith_predictor_is_tuned_for_a_process_that_its_model_misses():
    blocks = smith_predictor(
        1 / (5 * s + 1), 8.0, Plant(named(1.1 / (5 * s + 1), "u", "y"), delay=8.5)
    )
    limit = PeakGain("S", at="y", limit=1.8)
    design = tune(Diagram(blocks), {"C": PID("PI")}, IntegralGain(), constraints=limit, starts=1)
    assert design.success
    assert peak(transfer(blocks, design, OMEGA, ["y"], ["y"])) == pytest.approx(1.8, 1e-4)
    assert interconnected(blocks, design, ["r"], ["y"]).poles().real.max() < 0


def test_the_first_start_is_the_initial_value_of_each_slot():
    controllers = {"outer": PID("I", initial={"ki": 0.01}), "inner": PID("P", initial={"kp": 2})}
    design = tune(Diagram(CASCADE), controllers, DiskMargin(at="u"), starts=1, max_iterations=0)
    assert design.parameters == {"outer.ki": 0.01, "inner.kp": 2}


def test_a_goal_with_a_loop_opened_passes_the_check_of_goals():
    controllers = {"outer": PID("PI"), "inner": PID("PI")}
    check_goal(
        PeakGain("S", at="flow", opened="wanted", band=(1, 1)), Diagram(CASCADE), controllers
    )


def test_an_entry_of_a_vector_may_be_an_external_input():
    plant = control.ss(-1, [[1, 2]], 1, 0)  # from u[0] and u[1] to y[0]
    diagram = Diagram([plant, Slot("C", inputs="y", outputs="u[0]")])
    design = tune(diagram, {"C": -3 * ONE}, PeakGain(inputs="u[1]", outputs="y"))
    assert design.value == pytest.approx(0.5)


def test_goals_on_tracking_default_to_t_at_a_break_point():
    gains = {"outer": 0.02 / s, "inner": (s + 2) / (3 * s * (s + 1))}  # L = 1 / (s (s + 1))
    design = tune(Diagram(CASCADE), gains, Overshoot(at="flow", opened="wanted"))
    assert design.value == pytest.approx(np.exp(-np.pi / np.sqrt(3)))


def loop_with(*others, plant=LAG):
    return Diagram([*single_loop(plant), *others])


def run(diagram=None, controllers=None, goal=ROBUST):
    return tune(
        diagram or loop_with(), {"C": PID("PI")} if controllers is None else controllers, goal
    )


SLOT, ERROR = Slot("C", inputs="e", outputs="u"), total(["r", "-y"], "e")
SQUARE = control.ss(-np.eye(2), np.eye(2), np.eye(2), 0)
LEVEL = named(1 / (s + 1), "u", "level")
SAMPLED = control.tf(1, [1, -0.5], 0.1, inputs="y", outputs="z")
FAULTS = [
    (lambda: run(goal=PeakGain("S", at="yy")), "got 'yy'. Did you mean 'y'"),
    (lambda: run(goal=PeakGain(inputs="r", outputs="y", opened="x")), "opened must name .* 'x'"),
    (lambda: run(goal=PeakGain("KS", at="y")), "needs inputs= and outputs="),
    (lambda: run(goal=DiskMargin()), "needs at=, the signal where .*: one of u, y, r, e"),
    (lambda: run(goal=DiskMargin(at="r")), "none passes through 'r'"),
    (lambda: run(goal=DiskMargin(at="y", opened="y")), "must not share a signal, got 'y'"),
    (lambda: run(goal=DiskMargin(at="y", opened="u")), "through 'y' with 'u' opened"),
    (lambda: run(goal=PeakGain(inputs="y", outputs="r")), "no path leads from 'y' to 'r'"),
    (lambda: run(Diagram([LAG, total(["r", "-meas"], "e"), SLOT])), "drives 'r', 'meas'"),
    (
        lambda: run(
            Diagram([LEVEL, total(["r", "-levle"], "e"), SLOT]),
            goal=PeakGain(inputs="r", outputs="level"),
        ),
        "no block drives the signal 'levle', and none reads 'level'",
    ),
    (
        lambda: run(loop_with(Slot("F", inputs="r", outputs="f")), {"C": PID(), "F": PID("P")}),
        "the slot 'F' is on no loop",
    ),
    (lambda: loop_with(named(1 / s, "r", "u")), "'u' is driven twice, by the slot 'C' and"),
    (lambda: loop_with(Slot("C", inputs="r", outputs="f")), "'C' twice"),
    (lambda: Diagram([LAG, ERROR]), "at least one Slot"),
    (lambda: run(controllers={}), "the slot 'C' is not filled"),
    (lambda: run(controllers={"C": PID(), "K": PID()}), "no slot 'K'; its slots are 'C'"),
    (lambda: run(controllers={"C": SQUARE}), "in the slot 'C', .* got 2 and 2"),
    (lambda: run(controllers={"C": SAMPLED}), "in the slot 'C', .* time base"),
    (lambda: Diagram([SQUARE, ERROR, SLOT]), r"reads 'y', but the signal 'y' is driven as y\[0\]"),
    (lambda: Diagram([SQUARE, total(["r", "-y"], "e", dimension=3), SLOT]), r"reads 'y\[2\]'"),
    (lambda: run(loop_with(SAMPLED)), "dt=0 for the block that gives 'y' and dt=0.1 for .* 'z'"),
    (
        lambda: run(loop_with(total(["y", "b"], "a"), named(ONE, "a", "b"))),
        "algebraic loop through '[ab]', '[ab]' is ill-posed",
    ),
    (
        lambda: run(loop_with(plant=named(-s / (s + 1), "u", "y")), {"C": ONE}),
        "algebraic loop through 'u', 'y', 'e' is ill-posed",
    ),
    (lambda: run([loop_with(), Diagram(CASCADE)]), "must have the same slots"),
    (lambda: Slot("a.b", inputs="e", outputs="u"), "dot"),
    (lambda: tune(LAG, PID(), DiskMargin(at="y")), "at must be one of output, input"),
    (lambda: tune(LAG, PID(), PeakGain("S", opened="u")), "opened is only for a Diagram"),
]
WRONG_TYPES = [
    (lambda: run(controllers=PID()), "must be a dict"),
    (lambda: run(controllers={"C": PID}), r"controller\['C'\] .* add \(\)"),
    (lambda: run([loop_with(), LAG]), "all diagrams or none"),
    (lambda: run(goal=PeakGain(inputs=0, outputs="y")), "inputs must name signals"),
    (lambda: Diagram([LAG, 2.0, SLOT]), r"blocks\[1\]"),
    (lambda: Slot("C", inputs=1, outputs="u"), "inputs must be a signal's name"),
    (lambda: tune_pid(loop_with()), "pass a Diagram to tune"),
]


@pytest.mark.parametrize(("call", "message"), FAULTS + WRONG_TYPES)
def test_a_fault_in_the_wiring_is_named(call, message):
    with pytest.raises(ValueError if (call, message) in FAULTS else TypeError, match=message):
        call()

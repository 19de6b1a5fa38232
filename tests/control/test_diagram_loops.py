"""Diagrams with given controllers: responses, gradients, stability and opened loops."""

import pickle

import control
import numpy as np
import pytest

from designopt.control import (
    PID,
    DecayRate,
    Decentralised,
    Diagram,
    DiskMargin,
    GainMargin,
    PeakGain,
    Plant,
    Rational,
    Slot,
    StepEnvelope,
    tune,
)
from designopt.control.loops.frequency_domain import perron_bound
from designopt.control.loops.kinds import prepare
from designopt.control.synthesis.preparation import prepared_loops
from designopt.control.verdict.stability import Feedback
from tests.control.diagram_judges import (
    cascade,
    data,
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
OMEGA = np.geomspace(1e-3, 1e2, 2000)
CASCADE = {"outer": 0.04 + 0.02 / s, "inner": 0.7 + 1.4 / s}
INNER, OUTER = named(3 / (s + 2), "u", "flow"), named(10 / (s + 1) ** 3, "flow", "level")
DELAYED = cascade(Plant(INNER, delay=0.1), Plant(OUTER, delay=0.5))
TRACKING = PeakGain(inputs="r", outputs="y")


def closed(blocks, controllers):
    loops = prepared_loops(Diagram(blocks), controllers)
    return loops.at(loops.variables.initial)[0]


@pytest.mark.parametrize("kind", ["model", "delay", "data"])
def test_the_standard_loop_drawn_as_a_diagram_is_the_same(kind):
    process, k = 2 / (s + 1) ** 2, 0.5 + 0.3 / s
    plant = data(process, "u", "y", 0.4) if kind == "data" else named(process, "u", "y")
    plant = Plant(plant, delay=0.4 * (kind == "delay"))
    plain = [PeakGain(name) for name in ("S", "T", "KS", "GS", "Ti")] + [DiskMargin()]
    drawn = [
        *(PeakGain(name, at="y") for name in "ST"),
        PeakGain(inputs="r", outputs="u"),
        PeakGain(inputs="u", outputs="y"),
        PeakGain("T", at="u"),
        DiskMargin(at="e"),
    ]
    first, second = tune(plant, k, plain[0]).loops[0], closed(single_loop(plant), {"C": k})
    for one, other in zip(plain, drawn, strict=True):
        assert other.values(second) == pytest.approx(
            one.values(first), 1e-3 if kind == "data" else 1e-8
        )


def test_a_small_error_keeps_its_digits_behind_three_integrators():
    plant = Plant(named(1 / s**2, "u", "y"), delay=0.01)
    k, omega = 1 + 0.1 / s + 2 * s / (0.01 * s + 1), np.array([1e-8, 1e6])
    gain = k(1j * omega) * np.exp(-0.01j * omega) / (1j * omega) ** 2
    loop = closed(single_loop(plant), {"C": k})
    error = loop.response(None, omega, inputs="r", outputs="e").ravel()
    assert error == pytest.approx(1 / (1 + gain), rel=1e-6, abs=0)
    assert loop.response("T", omega, at="y").ravel() == pytest.approx(gain / (1 + gain), 1e-6, 0)


@pytest.mark.parametrize("blocks", [cascade(INNER, OUTER), DELAYED], ids=["model", "delays"])
def test_any_signal_is_an_input_and_an_output(blocks):
    loop, inputs, outputs = closed(blocks, CASCADE), ["r", "u", "level"], ["u", "level", "e2"]
    found = loop.response(None, OMEGA[::50], inputs=inputs, outputs=outputs)
    assert found == pytest.approx(transfer(blocks, loop, OMEGA[::50], inputs, outputs), abs=1e-9)


@pytest.mark.parametrize(
    "blocks",
    [cascade(INNER, OUTER), DELAYED, cascade(DELAYED[0], data(OUTER, "flow", "level"))],
    ids=["model", "delays", "data"],
)
def test_gradients_agree_with_differences(blocks):
    loop = closed(blocks, {"outer": Rational(1), "inner": PID("PI")})
    signals, omega, times = {"inputs": ["r", "u"], "outputs": "flow"}, [0.1, 3.0], [0.9, 6.0]
    quantities = [(lambda each: each.response(None, omega, **signals), "response_gradient", omega)]
    if loop.model.frequencies is None:
        quantities.append((lambda each: each.step(None, times, **signals), "step_gradient", times))
    direction = np.arange(1.0, loop.x.size + 1) * loop.variables.scale
    ahead, behind = (loop.moved(loop.x + step * direction) for step in (1e-5, -1e-5))
    for value, name, where in quantities:
        slope = getattr(loop, name)(None, where, **signals) @ direction
        assert slope == pytest.approx((value(ahead) - value(behind)) / 2e-5, rel=1e-3, abs=1e-5)


def test_a_perfect_smith_predictor_only_delays_the_undelayed_loop():
    loop = closed(smith_predictor(1 / (5 * s + 1), 8.0), {"C": 2.5 + 0.5 / s})
    times = np.array([4.0, 9.0, 12.0, 30.0])
    exact = -np.expm1(-0.5 * np.maximum(times - 8, 0))
    assert loop.stable
    assert loop.step(None, times, inputs="r", outputs="y").ravel() == pytest.approx(exact, abs=1e-4)


def test_steps_through_several_delays_agree_with_a_simulation():
    loop, times = closed(DELAYED, CASCADE), np.linspace(0, 20, 41)
    expected = control.step_response(interconnected(DELAYED, loop, ["r"], ["level"]), times).outputs
    found = loop.step(None, times, inputs="r", outputs="level").ravel()
    assert found == pytest.approx(expected, abs=1e-4)


def drawn_diagram(seed, measured):
    """Blocks in series with fixed and tuned loops around them: as models, as given, and gains."""
    rng, models, given = np.random.default_rng(seed), [], []
    for k in range(2):
        a, gain = 10 ** rng.uniform(-0.5, 0.5, 2)
        kinds = [a / (s + a), a**2 / (s**2 + 0.3 * a * s + a**2), 0.3 / s / (s / a + 1)]
        kind = rng.integers(4)
        system = named(gain * [*kinds, 0.4 * a / (s - 0.2 * a)][kind], f"v{k}", f"y{k}")
        models.append(Plant(system, delay=10 ** rng.uniform(-1.5, 0) * rng.integers(k, 2)))
        frd = data(system, f"v{k}", f"y{k}", models[-1].delay)
        unstable = int(kind == 3)
        given.append(Plant(frd, unstable_poles=unstable) if measured and not k else models[-1])
    rest = [
        total(["u0", "-y0"][: rng.integers(1, 3)], "v0"),
        total(["y0", "u1", "-y1"][: rng.integers(2, 4)], "v1"),
        total(["r", "-y1"], "e"),
        Slot("a", inputs="e", outputs="u0"),
        Slot("b", inputs=str(rng.choice(["r", "y0", "y1"])), outputs="u1"),
    ]
    first, second = 10 ** rng.uniform(-1, 0.5, 2)
    gains = {"a": first * (1 + 0.1 / s), "b": -second / (0.1 * s + 1)}
    return models + rest, given + rest, gains


@pytest.mark.parametrize("measured", [False, True], ids=["delays", "data and delays"])
def test_stability_agrees_with_the_poles_of_pade_approximations(measured):
    verdicts = []
    for seed in range(20):
        models, given, gains = drawn_diagram(seed, measured)
        loop = closed(given, gains)
        verdicts.append(interconnected(models, loop, ["r"], ["e"], 3).poles().real.max() < 0)
        assert loop.stable == verdicts[-1], seed
    assert 4 <= sum(verdicts) <= 16


PLANTS = {
    "model": named(1 / (s + 1) ** 2, "u", "y"),
    "delay": Plant(named(1 / (s + 1) ** 2, "u", "y"), delay=0.3),
    "data": data(1 / (s + 1) ** 2, "u", "y"),
}


@pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
@pytest.mark.parametrize("aside", [1 / (s - 0.1), 1 / s, 1 / (s**2 + 2500)])
def test_a_block_on_no_loop_must_be_stable_itself(plant, aside):
    blocks = [*single_loop(plant), named(aside, "d", "elsewhere")]
    assert tune(Diagram(blocks), {"C": ONE}, TRACKING).status == "unstable"


@pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
def test_a_zero_of_one_block_does_not_hide_an_unstable_pole_of_another(plant):
    blocks = [plant, total(["r", "-y"], "e"), named((s - 1) / (s + 1), "v", "u")]
    diagram = Diagram([*blocks, Slot("C", inputs="e", outputs="v")])
    assert tune(diagram, {"C": 0.1 / (s - 1)}, TRACKING).status == "unstable"
    assert tune(diagram, {"C": 0.1 / (s + 1)}, TRACKING).success


def test_a_smith_predictor_does_not_stabilise_an_integrator():
    design = tune(Diagram(smith_predictor(1 / s, 2.0)), {"C": ONE}, TRACKING)
    assert design.status == "unstable"
    assert "pole at s = 0" in design.message


@pytest.mark.parametrize(("gain", "stable"), [(1.55, True), (1.59, False)])
def test_a_fixed_loop_around_a_delay_is_judged(gain, stable):
    """s + k exp(-s) is stable for k below pi / 2."""
    blocks = [Plant(named(gain / s, "e", "y"), delay=1), total(["v", "-y"], "e")]
    diagram = Diagram([*blocks, Slot("F", inputs="r", outputs="v")])
    assert tune(diagram, {"F": ONE}, TRACKING).stable == stable


def test_a_neutral_loop_is_no_success():
    diagram = Diagram(single_loop(Plant(named((s + 2) / (s + 1), "u", "y"), delay=1)))
    design = tune(diagram, {"C": 1.2 * ONE}, TRACKING)
    assert not design.success
    assert "neutral" in design.message
    assert tune(diagram, {"C": 0.3 * ONE}, TRACKING).success


def test_the_second_opinion_sees_an_unstable_delayed_diagram():
    diagram = single_loop(Plant(named(1 / s, "u", "y"), delay=1))
    assert "real part" in Feedback.of(closed(diagram, {"C": 1.7 * ONE})).objection()
    assert not Feedback.of(closed(diagram, {"C": 1.5 * ONE})).objection()


def test_data_that_end_too_soon_name_their_block():
    short = data(OUTER, "flow", "level", high=0.1)
    design = tune(Diagram(cascade(INNER, short)), CASCADE, PeakGain("S", at="level"))
    assert not design.success
    assert "the block that gives 'level', the data end at 0.1" in design.message


def test_a_peak_of_the_models_above_the_data_is_seen():
    inner = Plant(named(300 / (s + 2), "u", "flow"), delay=0.005)
    blocks = cascade(inner, data(OUTER, "flow", "level", high=10))
    design = tune(Diagram(blocks), CASCADE, PeakGain("S", at="u"))
    true = peak(transfer(cascade(inner, OUTER), design, 30 * OMEGA, ["u"], ["u"]))
    assert design.success
    assert design.goals[0].worst_at > 100
    assert design.value == pytest.approx(true, 2e-3)
    with pytest.raises(ValueError, match="at most the last of the frequencies"):
        design.loops[0].response("S", [100.0], at="level")


def test_a_gain_margin_allows_for_any_phase_above_the_data_and_no_more():
    blocks = cascade(Plant(INNER, delay=0.1), data(1 / (20 * s + 1), "flow", "level", high=3))
    loop = closed(blocks, CASCADE)
    last = loop.response("S", [3.0], at="level").item()
    assert GainMargin(at="level").values(loop) == pytest.approx(1 / abs(1 / last - 1), 0.02)
    # The inner loop's gain is just below one where the data end, and does not depend on them.
    alone = GainMargin(at="u", opened="wanted").values(loop)
    assert GainMargin(at="u").values(loop) == pytest.approx(alone, 1e-3)


def test_two_measured_blocks_with_their_own_frequencies():
    blocks = cascade(data(INNER, "u", "flow", 0.1, 1e-2, 300), data(OUTER, "flow", "level", 0.5))
    design = tune(Diagram(blocks), CASCADE, PeakGain("S", at="level"))
    assert design.success
    assert len(design.assumptions) == 8
    true = peak(transfer(DELAYED, design, OMEGA, ["level"], ["level"]))
    assert design.value == pytest.approx(true, 1e-3)


def test_a_discrete_diagram_has_exact_delays():
    lag = named(control.c2d(control.ss(1 / (s + 1)), 0.1), "u", "y")
    blocks, k = single_loop(Plant(lag, delay=0.3)), control.tf([1, -0.9], [1, -1], 0.1)
    design = tune(Diagram(blocks), {"C": k}, DecayRate())
    poles = control.feedback(control.ss(k * control.tf(1, [1, 0, 0, 0], 0.1)) * lag).poles()
    assert design.value == pytest.approx(-np.log(np.abs(poles).max()) / 0.1)
    assert design.blocks["C"].dt == 0.1


def test_opening_a_loop_leaves_out_its_idle_integrator_and_its_data():
    diagram = Diagram(cascade(INNER, data(OUTER, "flow", "level")))
    inner = control.feedback(control.ss(CASCADE["inner"]) * INNER)
    alone = {"inputs": "wanted", "outputs": "flow", "opened": "wanted"}
    goals = [PeakGain(**alone), StepEnvelope(upper=0.0, horizon=1.0, limit=None, **alone)]
    design = tune(diagram, CASCADE, goals)
    assert design.success
    assert design.goals[0].name.endswith("with wanted opened")
    assert design.goals[1].value == pytest.approx(control.step_response(inner, [0, 1]).outputs[1])
    assert goals[1].values(design.loops[0]) == pytest.approx(design.goals[1].value)


def test_an_opened_signal_is_read_where_it_is_driven():
    goal = PeakGain(inputs="u", outputs="y", opened="y")
    assert tune(Diagram(single_loop(PLANTS["delay"])), {"C": 0.2 / s}, goal).value == pytest.approx(
        1
    )


def test_one_loop_of_a_multivariable_controller_can_be_opened():
    lags = control.ss(-np.eye(2), [[2, 0.5], [0.4, 1]], np.eye(2), 0)
    blocks = [lags, total(["r", "-y"], "e", dimension=2), Slot("C", inputs="e", outputs="u")]
    goal = PeakGain("T", at="y[0]", opened="u[1]")
    design = tune(Diagram(blocks), {"C": Decentralised([2 / s, 1 / s])}, goal)
    assert design.success
    assert design.value == pytest.approx(1 / (0.5 * np.sqrt(1 - 0.25**2)))  # of 4 / (s^2 + s + 4)


def test_what_an_opened_goal_sees_must_be_stable():
    diagram = Diagram(single_loop(named(1 / (s - 1), "u", "y")))
    design = tune(diagram, {"C": 3 * ONE}, PeakGain(inputs="u", outputs="y", opened="e"))
    assert design.status == "unstable"
    assert design.value == np.inf
    assert "the closed diagram is stable, but the part" in design.message


def test_the_closed_diagram_must_be_stable_whatever_is_opened():
    goal = PeakGain("S", at="flow", opened="wanted")
    assert not tune(Diagram(DELAYED), CASCADE | {"outer": 5 / s}, goal).stable


def test_a_design_of_a_diagram_pickles():
    blocks = cascade(DELAYED[0], data(OUTER, "flow", "level"))
    goal = PeakGain("S", at="flow", opened="wanted")
    design = pickle.loads(pickle.dumps(tune(Diagram(blocks), CASCADE, goal)))
    assert goal.values(design.loops[0]) == pytest.approx(design.value)
    assert design.blocks["inner"].input_labels == ["e2"]


def test_the_bound_on_the_loop_gain_sees_a_cycle_of_three():
    cycle = np.roll(np.diag([8.0, 0.5, 2.0]), 1, axis=1)[None]
    assert perron_bound(cycle, np.eye(3)[None]) == pytest.approx(2)


def test_a_double_integrator_has_its_sign_after_rounding_or_sampling():
    rng = np.random.default_rng(0)
    for gain in 10 ** rng.uniform(-3, 3, 8):
        turned = control.similarity_transform(control.ss(gain / s**2), rng.normal(size=(2, 2)))
        sampled = control.c2d(control.ss(gain / s**2 / (1e-4 * s + 1)), 0.01)
        assert [prepare(each)[0].gain_signs() for each in (turned, sampled)] == [1, 1]
        response = prepare(sampled)[0].at(np.ones(1))
        assert response == pytest.approx(sampled(np.exp(0.01j)), 1e-8)


def test_the_peak_and_margin_of_a_fast_loop_are_found_far_above_a_long_delay():
    inner = Plant(named(100 / (s + 1) / (s / 200 + 1), "u", "flow"), delay=0.002)
    blocks = cascade(inner, Plant(named(1 / (100 * s + 1), "flow", "level"), delay=100))
    gains = {"outer": 0.2 + 0.002 / s, "inner": 1 + 3 / s}
    design = tune(Diagram(blocks), gains, PeakGain("S", at="u"))
    true = peak(transfer(blocks, design, np.linspace(100, 200, 1000), ["u"], ["u"]))
    assert design.value == pytest.approx(true, 1e-4)
    alone = GainMargin(at="u", opened="wanted").values(design.loops[0])
    assert GainMargin(at="u").values(design.loops[0]) == pytest.approx(alone, 1e-3)

"""Analysis and tuning over uncertain parameters, against closed forms and dense searches."""

import pickle
from functools import cache

import cloudpickle
import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import brentq

import designopt.control as dc
from designopt.control import PID, PeakGain, Plant, StaticGain, Uncertain, plots, tune
from designopt.control.uncertainty import exchange

s, ONE = control.tf("s"), control.tf(1, 1)
UNIT, SQUARE = {"a": (0, 1)}, {"a": (0, 1), "b": (0, 1)}
BLIND = PeakGain("T", band=(1e3, 1e4))  # a goal that shows nothing of a coming instability


def servo(damping):
    """Under unit feedback, T = 1 / (s^2 + 2 damping s + 1)."""
    return [1], [1, 2 * damping, 0]


def resonance(damping):
    return 1 / (2 * damping * np.sqrt(1 - damping**2))


def where(goal):
    return list(goal.parameters.values())


def summing(k):
    """Under a gain g its pole is at 1 - k g."""
    return [k], [1, -1], 1


def feedforward(k):
    """A generalised plant. Under a gain g its norm is hypot(1 - k g, 1)."""
    return [[-1]], [[1, 0]], [[1], [1], [1]], [[0, -k], [0, 0], [0, 0]]


def balanced(function=feedforward, samples=3, **options):
    """The gain 1/2 leaves the two extreme plants the same norm."""
    plant = Uncertain(function, {"k": (1, 3)}, nominal={"k": 1.5}, samples=samples)
    return dc.tune_hinf(plant, 1, 1, starts=1, tol=1e-7, **options)


@cache
def analysed():
    plant = Uncertain(lambda a: servo(0.2 + (a - 0.37) ** 2), UNIT, samples=12)
    return tune(plant, ONE, PeakGain("T"), constraints=dc.PoleFrequency(limit=2))


# Worst-case analysis


def test_each_kind_of_goal_is_worst_inside_the_range():
    z = 0.2
    expected = {
        dc.H2Norm("T"): np.sqrt(1 / (4 * z)),
        dc.Damping(): z,
        dc.PhaseMargin(): np.degrees(np.arctan(2 * z / np.sqrt(np.hypot(1, 2 * z**2) - 2 * z**2))),
        dc.Overshoot(): np.exp(-np.pi * z / np.sqrt(1 - z**2)),
    }
    plant = Uncertain(lambda a: servo(z + (a - 0.37) ** 2), UNIT, samples=8)
    for goal, value in expected.items():
        design = tune(plant, ONE, goal)
        assert design.status == "evaluated"
        assert design.value == pytest.approx(value, rel=1e-6)
        assert where(design.goals[0]) == pytest.approx([0.37], abs=1e-3)


def test_a_worst_case_among_many_parameters_has_some_inside_and_some_at_their_ends():
    centres = np.array([0.3, -0.2, 1.3, 1.1, -0.4, 1.2, -0.1])
    worst = np.clip(centres, 0, 1)

    def damping(q):
        return 0.1 + 0.1 * ((q - centres) ** 2).sum()

    ranges = {f"q{i}": (0, 1) for i in range(centres.size)}
    plant = Uncertain(lambda **q: servo(damping(np.array([*q.values()]))), ranges, samples=4)
    design = tune(plant, ONE, dc.Damping())
    assert design.value == pytest.approx(damping(worst), rel=1e-6)
    assert where(design.goals[0]) == pytest.approx(worst, abs=1e-3)


def test_a_resonance_is_followed_beneath_a_higher_peak():
    def plant(a):  # a lag of gain 1, beside a mode whose peak is higher only close to 0.37
        mode = (1.001 - (a - 0.37) ** 2) * 2
        matrix = [[-0.01, 0, 0], [0, 0, 1], [0, -1e4, -2]]
        inputs, outputs = [[0.01, 0, 0], [0, 0, 0], [0, mode, 0]], np.diag([1, 1, 0])[:, [0, 2, 1]]
        return Plant(control.ss(matrix, inputs, outputs, 0), nmeas=1, ncon=1)

    design = tune(Uncertain(plant, UNIT, samples=4), 0 * ONE, PeakGain())
    assert design.value == pytest.approx(1.001, rel=1e-6)


def test_a_range_of_many_decades_is_searched_in_each():
    def plant(a):
        return servo(0.6 - 0.4 * np.exp(-(np.log(a / 3e-3) ** 2)))

    design = tune(Uncertain(plant, {"a": (1e-4, 1e3)}, samples=12), ONE, PeakGain("T"))
    assert design.value == pytest.approx(resonance(0.2), rel=1e-6)


def test_a_range_without_width_holds_its_parameter():
    plant = Uncertain(lambda a, b: servo(a * b), {"a": (0.5, 0.5), "b": (0.4, 1)}, samples=4)
    assert tune(plant, ONE, PeakGain("T")).goals[0].parameters == {"a": 0.5, "b": 0.4}
    design = tune(Uncertain(servo, {"damping": (0.3, 0.3)}), ONE, PeakGain("T"))
    assert design.value == pytest.approx(resonance(0.3))


def test_a_limit_that_only_the_inside_breaks_is_reported():
    plant = Uncertain(lambda a: servo(0.2 + (a - 0.25) ** 2), UNIT, samples=8)
    design = tune(plant, ONE, dc.Damping(), constraints=PeakGain("T", limit=2.5))
    assert max(resonance(0.2 + 0.25**2), resonance(0.7)) < 2.5 < resonance(0.2)
    assert design.status == "infeasible" and design.stable and not design.goals[1].met


def test_frequency_response_data_may_be_uncertain():
    omega = np.geomspace(1e-2, 1e2, 400)

    def measured(k):
        return control.frd(k * np.exp(-1j * omega) / (1j * omega + 1), omega)

    design = tune(Uncertain(measured, {"k": (0.5, 1)}, samples=3), ONE, dc.GainMargin())
    crossing = brentq(lambda w: w + np.arctan(w) - np.pi, 1, 3)
    assert design.value == pytest.approx(np.hypot(1, crossing), rel=1e-3)
    assert design.assumptions and design.goals[0].parameters == {"k": 1}


# Islands of instability


def island(radius, slow=None):
    """Ackermann, Hu and Kaesbauer's loop, which is unstable on a disc about (1, 1)."""

    def plant(a, b):
        closed = [1, a + b + 1, a + b + 3, 1 + radius**2 + 6 * (a + b) + 2 * a * b]
        closed = closed if slow is None else np.polymul(closed, [1, slow])
        return closed[-1:], [*closed[:-1], 0]

    return Uncertain(plant, {"a": (0.3, 2.5), "b": (0, 1.7)}, samples=30)


@pytest.mark.parametrize(("radius", "slow"), [(0.1, None), (1e-3, None), (1e-2, 1e-5)])
def test_an_island_of_instability_is_found_even_behind_a_slow_pole(radius, slow):
    design = tune(island(radius, slow), ONE, BLIND)
    assert design.status == "unstable" and not design.stable and design.value == np.inf
    assert np.hypot(*np.subtract(where(design.goals[0]), 1)) <= radius
    assert "the plant with a = " in design.message


@pytest.mark.parametrize("excess", [1e-4, -1e-4])
def test_an_island_is_told_from_a_near_miss_with_a_delay(excess):
    def plant(a):  # k exp(-delay s) / s is stable while k delay < pi / 2
        return Plant(control.tf(np.pi / 2, [1, 0]), delay=1 + excess - (a - 0.37) ** 2)

    design = tune(Uncertain(plant, UNIT, samples=8), ONE, dc.PeakGain("T", band=(0, 0.01)))
    assert design.stable == design.success == (excess < 0)
    assert design.stable or abs(where(design.goals[0])[0] - 0.37) <= 0.01


def test_an_island_is_found_behind_a_slow_mode_of_the_same_frequency():
    def plant(a):
        closed = np.polymul([1, 1e-5, 1.1], [1, (a - 0.37) ** 2 - 1e-6, 1])
        return closed[-1:], [*closed[:-1], 0]

    design = tune(Uncertain(plant, UNIT, samples=4), ONE, BLIND)
    assert not design.stable and abs(where(design.goals[0])[0] - 0.37) <= 1e-3


def test_an_island_is_found_where_a_long_delay_turns_a_resonance_onto_minus_one():
    def plant(delay):  # the gain exceeds 1 only within 5e-5 rad/s of 1 rad/s
        return Plant(control.tf([0.01 * 1.00005, 0], [1, 0.01, 1]), delay=delay)

    design = tune(Uncertain(plant, {"delay": (65, 68)}, samples=4), ONE, BLIND)
    assert not design.stable and where(design.goals[0]) == pytest.approx([21 * np.pi], abs=0.02)


def test_a_loop_on_the_brink_inside_the_range_is_warned_of():
    plant = Uncertain(lambda a: ([1e-7 + (a - 0.37) ** 2], [1, 1]), UNIT, samples=4)
    design = tune(plant, 1 / s, BLIND)
    assert design.stable and "very slow, with a time constant of 1e+07" in design.message


def test_ranges_that_no_controller_stabilises_are_reported():
    plant = Uncertain(lambda k: ([k], [1, -1]), {"k": (-1, 2)}, samples=4)
    design = tune(plant, StaticGain(), PeakGain("T"), starts=1)
    assert design.status == "unstable" and not design.stable
    assert "the plant with k = 0.5 and the plant with k = -1 together" in design.message
    assert "Narrow the ranges" in design.message and "hidden" not in design.message


def test_plants_that_need_opposite_integral_gains_are_named():
    plant = Uncertain(lambda k: ([k], [1, 2, 1]), {"k": (-1, 2)}, samples=4)
    message = tune(plant, PID("PI"), PeakGain("S"), starts=1).message
    assert "k = 0.5 and the plant with k = -1 together: they need integral gains of" in message
    # The steady-state gains have one sign here, and an unstable pole turns the one that is needed.
    plants = [1 / (s + 1), 2 / (s + 1), -1 / (s - 1)]
    message = tune(plants, PID("PI"), PeakGain("S"), starts=1).message
    assert "plant 0 and plant 2 together: they need" in message


def test_a_nominal_plant_that_cannot_be_stabilised_is_named():
    plant = Uncertain(lambda k: ([k], [1, 2, 1]), {"k": (-1, 1)})
    assert "around the plant with k = 0:" in tune(plant, PID("PI"), PeakGain("S"), starts=1).message


@pytest.mark.parametrize("given", [1 / (s + 1), control.ss(-1, 1, 1, 0), Plant(ONE), ([1], [1, 1])])
def test_a_plant_in_the_place_of_the_function_is_refused(given):
    with pytest.raises(TypeError, match=r"must build the plant .* as in lambda a, b:"):
        Uncertain(given, SQUARE)


# Tuning


def test_a_design_balances_the_two_ends_of_a_range():
    design = balanced()
    assert design.success
    assert design.value == pytest.approx(np.hypot(0.5, 1), rel=1e-5)
    assert design.parameters["gain"] == pytest.approx(0.5, rel=1e-5)
    assert design.scenarios[0] == {"k": 1.5}
    assert sorted(each["k"] for each in design.scenarios) == [1, 1.5, 3]


def test_tuning_keeps_the_gain_margin_of_a_plant_inside_the_range():
    def plant(a):  # the loop turns unstable at a gain of 8 / k
        return [2 - 4 * (a - 0.37) ** 2], [1, 3, 3, 1]

    limit = dc.GainMargin(limit=2)
    uncertain = Uncertain(plant, UNIT, samples=8)
    design = tune(uncertain, PID("P"), PeakGain("S", band=(0, 1e-3)), constraints=limit, starts=1)
    assert design.success
    assert design.parameters["kp"] == pytest.approx(2, rel=1e-5)
    assert design.value == pytest.approx(1 / (1 + 2 * plant(1)[0][0]), rel=1e-4)
    assert where(design.goals[0]) == [1]
    assert where(design.goals[1]) == pytest.approx([0.37], abs=2e-3)


def test_tune_hinf_reaches_the_optimum_of_the_worst_plant():
    def plant(a, b):  # the least norm is 1 / hypot(pole, b)
        return [[-1 - (a - 0.3) ** 2]], [[1, b]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]]

    uncertain = Uncertain(plant, {"a": (0, 1), "b": (2, 3)}, samples=8)
    design = dc.tune_hinf(uncertain, 1, 1, starts=1, tol=1e-7)
    assert design.success
    assert design.value == pytest.approx(1 / np.sqrt(5), rel=1e-5)
    assert where(design.goals[0]) == pytest.approx([0.3, 2], abs=2e-3)


def test_tune_pid_holds_its_limit_inside_the_range_with_its_delay():
    plant = Uncertain(lambda a: ([1 - 2 * (a - 0.37) ** 2], [1]), UNIT, samples=4)
    design = dc.tune_pid(plant, "I", delay=2, starts=1)
    omega = np.linspace(0.1, 3, 20001)
    product = brentq(  # of ki, the gain and the delay, on which alone the peak depends
        lambda p: np.abs(1 + p * np.exp(-1j * omega) / (1j * omega)).min() - 1 / 1.4, 0.1, 1
    )
    assert design.success
    assert design.value == pytest.approx(product / 2, rel=1e-5)
    assert design.goals[0].parameters == {}
    assert where(design.goals[1]) == pytest.approx([0.37], abs=2e-3)


def test_a_diagram_may_be_uncertain_and_list_its_slots_in_any_order():
    def diagram(k):  # the pole is at 1 - k * first * second
        slots = [
            dc.Slot("first", inputs="e", outputs="v"),
            dc.Slot("second", inputs="v", outputs="u"),
        ]
        process = control.tf(*summing(k), inputs="u", outputs="y")
        junction = control.ss([], [], [], [[1, -1]], 1, inputs=["r", "y"], outputs="e")
        return dc.Diagram([process, junction, *(slots if k < 2.5 else slots[::-1])])

    plant = Uncertain(diagram, {"k": (1, 3)}, samples=3)
    slots = {"first": StaticGain(), "second": control.tf(4, 1, 1)}
    design = tune(
        plant,
        slots,
        PeakGain(inputs="r", outputs="v", weight=0.1, band=(3, 3.1)),
        constraints=dc.DecayRate(limit=-np.log(0.6)),
        starts=1,
    )
    assert design.success
    assert design.parameters["first.gain"] == pytest.approx(0.1, rel=1e-5)
    assert [goal.parameters for goal in design.goals] == [{"k": 3}, {"k": 1}]


def test_uncertain_and_plain_plants_share_a_controller():
    plants = [control.tf(*summing(1)), Uncertain(summing, {"k": (2, 4)}, samples=3, name="loaded")]
    design = tune(plants, StaticGain(), dc.DecayRate(), starts=1)
    assert design.value == pytest.approx(-np.log(0.6), rel=1e-5)
    assert [(g.plant, g.parameters) for g in design.goals] == [(0, {}), (1, {"k": 4})]
    assert design.goals[1].name.endswith(", loaded")


def test_a_goal_for_another_plant_leaves_the_ranges_stable():
    plants = [control.tf(*summing(1)), Uncertain(summing, {"k": (1, 4)}, samples=3)]
    design = tune(plants, StaticGain(), dc.DecayRate(plants=[0]), starts=1)
    assert design.stable and 0.49 < design.parameters["gain"].item() < 0.5


def test_a_worst_case_that_moves_is_followed_and_idle_scenarios_leave():
    def plant(a):  # the norm 3 - a^2 + (2 a - 0.6) g is highest at a = g, and then least at 0.3
        return [[-1]], [[1, 0]], [[3 - a**2], [1]], [[0, 2 * a - 0.6], [0, 0]]

    design = dc.tune_hinf(Uncertain(plant, UNIT, samples=4), 1, 1, starts=1, tol=1e-4)
    assert design.success and design.value == pytest.approx(3 - 0.3**2, rel=2e-4)
    assert {"a": 1} not in design.scenarios  # the worst plant of the first round


# Budgets, workers and reports


def test_a_search_that_ran_out_of_time_claims_nothing():
    analysis = tune(Uncertain(servo, {"damping": (0.2, 1)}), ONE, PeakGain("T"), max_time=1e-9)
    for design in analysis, balanced(max_time=1e-9):
        assert design.status == "max_time" and not design.stable


def test_rounds_that_run_out_are_no_success(monkeypatch):
    monkeypatch.setattr(exchange, "MOST_ROUNDS", 0)
    design = balanced()
    gain = design.parameters["gain"].item()
    assert not design.success
    assert design.value == pytest.approx(max(np.hypot(1 - k * gain, 1) for k in (1, 3)))


def test_an_interruption_carries_a_design_that_claims_nothing():
    def impatient(k):
        if k == 3:
            raise KeyboardInterrupt
        return feedforward(k)

    with pytest.raises(KeyboardInterrupt) as caught:
        balanced(impatient)
    design = caught.value.design
    assert design.status == "interrupted" and not design.stable


def test_workers_search_the_ranges_and_change_nothing():
    batches = []

    def mapper(function, tasks):  # sends what a process would be sent
        batches.append(tasks := list(tasks))
        return map(pickle.loads(cloudpickle.dumps(function)), tasks)

    serial, spread = balanced(samples=18), balanced(samples=18, workers=mapper)
    assert spread.parameters["gain"] == serial.parameters["gain"]
    assert spread.scenarios == serial.scenarios
    assert max(map(len, batches)) >= 16


def test_progress_shows_the_scenarios_and_the_worst_case(capsys):
    balanced(progress=True)
    assert "scenarios 3, worst case 1.118" in capsys.readouterr().err
    plant = Uncertain(servo, {"damping": (0.25, 1)}, samples=2)
    tune(plant, ONE, dc.Damping())
    assert capsys.readouterr() == ("", "")
    tune(plant, ONE, dc.Damping(), progress=True)
    assert "worst case 0.25" in capsys.readouterr().err


def test_the_summary_has_one_row_a_goal_and_says_that_it_searched():
    text = str(analysed())
    (row,) = [line for line in text.splitlines() if line.startswith("peak gain of T")]
    assert f"{resonance(0.2):.6g}" in row and "a = 0.37" in row
    assert len(analysed().goals) == 2 and "worst for" in text
    assert "search of" in text and "not proved" in text


def test_long_lists_of_parameters_stand_below_the_table_as_text():
    name = "<b>" + "long" * 15
    plant = Uncertain(lambda **q: servo(q[name]), {name: (0.2, 0.5)}, samples=2)
    design = tune(plant, ONE, PeakGain("T"))
    assert f"Worst peak gain of T: {name} = 0.2" in " ".join(str(design).split())
    assert "<b>long" not in design._repr_html_()


def test_a_design_pickles_with_its_function():
    copy = pickle.loads(pickle.dumps(analysed()))
    assert str(copy) == str(analysed()) and copy.scenarios == analysed().scenarios
    plant = pickle.loads(cloudpickle.dumps(Uncertain(summing, {"k": (1, 3)}, nominal={"k": 3})))
    assert plant.at().system(2) == 3


def test_plots_show_the_nominal_loop_the_spread_and_the_worst_case():
    design = pickle.loads(pickle.dumps(analysed()))
    ax = plots.step(design, horizon=10)
    tops = {}
    for line in ax.lines:
        tops.setdefault(line.get_label(), []).append(np.max(line.get_ydata()))

    def top(z):
        return 1 + np.exp(-np.pi * z / np.sqrt(1 - z**2))

    assert tops["nominal"] == pytest.approx([top(0.2 + 0.13**2)], rel=1e-3)
    assert tops["worst peak gain of T"] == pytest.approx([top(0.2)], rel=1e-3)
    assert min(tops["spread"]) == pytest.approx(top(0.2 + 0.63**2), rel=1e-3)
    assert {"nominal", "spread", "worst case"} <= {
        *plots.goals(design)[0].get_legend_handles_labels()[1]
    }
    assert {"nominal", "spread"} <= {*plots.nyquist(design).get_legend_handles_labels()[1]}
    plt.close("all")


# Bad input


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"function": 3}, TypeError, "function must be a callable"),
        ({"ranges": [(1, 2)]}, TypeError, "ranges must be a dict"),
        ({"ranges": {}}, ValueError, "at least one parameter"),
        ({"ranges": {0: (1, 2)}}, TypeError, "the parameters' names"),
        ({"ranges": {"k": 1}}, ValueError, "must be a pair"),
        ({"ranges": {"k": (2, 1)}}, ValueError, "low <= high"),
        ({"ranges": {"k": (1, np.inf)}}, ValueError, "finite"),
        ({"ranges": {"gain": (1, 2)}}, TypeError, "must take the parameters gain"),
        ({"ranges": {f"q{i}": (0, 1) for i in range(101)}}, ValueError, "at most 100"),
        ({"nominal": 1.5}, TypeError, "nominal must be a dict"),
        ({"nominal": {"k": 5}}, ValueError, "must lie in the ranges"),
        ({"nominal": {"q": 1}}, ValueError, "nominal names 'q'"),
        ({"samples": 1}, ValueError, "samples"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        Uncertain(**{"function": summing, "ranges": {"k": (1, 3)}} | arguments)


@pytest.mark.parametrize(
    ("odd", "error", "message"),
    [
        (lambda: None, TypeError, "must return one python-control system"),
        (lambda: [ONE, ONE], TypeError, "must return one python-control system"),
        (lambda: ([np.nan], [1, 1]), ValueError, "finite"),
        (lambda: ([1], [1, 0.5], 0.1), ValueError, "time base|dt"),
        (lambda: (-1, [[1, 1]], 1, [[0, 0]]), ValueError, "same numbers of outputs and inputs"),
        (lambda: 1 / 0, ZeroDivisionError, "division"),
    ],
)
def test_a_fault_in_part_of_the_ranges_names_the_parameters(odd, error, message):
    plant = Uncertain(lambda a: odd() if a == 1 else servo(0.5), UNIT)
    with pytest.raises(error, match=message) as caught:
        tune(plant, ONE, PeakGain("T"))
    assert "a = 1" in " ".join(caught.value.__notes__)

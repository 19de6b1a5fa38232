"""Results and designs as plain data. The files in stored/ are never rewritten: users have such."""

import json
from math import inf, isnan
from pathlib import Path

import control
import numpy as np
import pytest

import designopt as do
from designopt.control import (
    PID,
    DecayRate,
    Diagram,
    FixedOrder,
    IntegralGain,
    PeakGain,
    Slot,
    StaticGain,
    Uncertain,
    tune,
    tune_hinf,
    tune_pid,
)

LAG = control.tf(1, [1, 3, 3, 1])
ERROR = do.semi_infinite_max(
    lambda x, t: x[0] + x[1] * t - t**2, do.Interval(0, 1), absolute=True, name="error"
)


def through_json(outcome):
    data = outcome.to_dict()
    assert json.loads(json.dumps(data, allow_nan=False)) == data
    return data


def kept(name):
    return json.loads((Path(__file__).parent / "stored" / name).read_text(encoding="utf-8"))


def system(data):
    return control.ss(data["A"], data["B"], data["C"], data["D"], data["dt"])


def keys(data):
    """Every path of keys in nested data."""
    if isinstance(data, list):
        return set().union(*map(keys, data))
    if isinstance(data, dict):
        return {(key, *rest) for key, each in data.items() for rest in {(), *keys(each)}}
    return set()


def in_a_diagram(**options):
    process = control.tf(LAG, inputs="u", outputs="y")
    blocks = [
        process,
        control.summing_junction(["r", "-y"], "e"),
        Slot("C", inputs="e", outputs="u"),
    ]
    limit = PeakGain(inputs="r", outputs="e", limit=1.4)
    return tune(Diagram(blocks), {"C": PID("PI")}, DecayRate(), constraints=limit, **options)


def test_a_stored_result_starts_a_run_and_its_keys_are_still_written():
    data = kept("result-1.json")
    for start in data, data["x"]:
        result = do.minimize(ERROR, start, certify=True)
        assert result.history[0].x.tolist() == data["x"]
    fresh = through_json(result)
    assert keys(data) <= keys(fresh)
    assert (fresh["kind"], fresh["status"], fresh["success"]) == ("result", "converged", True)
    assert fresh["x"] == pytest.approx([-1 / 8, 1])
    assert fresh["certificate"]["upper"] == pytest.approx(1 / 8, rel=1e-5)


def test_a_stored_design_starts_a_run_and_its_keys_are_still_written():
    data = kept("design-1.json")
    for initial in data, data["parameters"]:
        fresh = through_json(in_a_diagram(initial=initial, starts=1, max_iterations=0))
        assert fresh["parameters"] == pytest.approx(data["parameters"])
    assert keys(data) <= keys(fresh)
    assert fresh["value"] == pytest.approx(data["value"], rel=1e-4)
    block = data["blocks"]["C"]
    assert (block["inputs"], block["outputs"]) == (["e"], ["u"])
    poles = control.feedback(LAG * system(block)).poles()
    assert -poles.real.max() == pytest.approx(data["value"], rel=1e-4)
    assert -fresh["goals"][0]["worst_at"][0] == pytest.approx(data["value"], rel=1e-4)


def test_the_manual_lists_every_key():
    page = (Path(__file__).parents[1] / "docs" / "saving.md").read_text(encoding="utf-8")
    written = keys(do.minimize(ERROR, [0, 0], certify=True).to_dict())
    written |= keys(tune_pid(LAG, starts=1, max_iterations=0).to_dict())
    names = {path[-1] for path in written if "parameters" not in path[:-1]}
    assert not {name for name in names if f"`{name}`" not in page}


def test_multistart_takes_records():
    data = kept("result-1.json")
    for result in do.multistart(ERROR, data, starts=2), do.multistart(ERROR, starts=[data, [1, 1]]):
        assert data["x"] in [run.history[0].x.tolist() for run in result.runs]
        assert keys(through_json(result)) == keys(do.minimize(ERROR, data).to_dict())


def test_numbers_that_are_not_finite_are_written_as_names():
    undefined = through_json(do.minimize(lambda x: np.sqrt(x), [-1]))
    assert undefined["status"] == "undefined" and not np.isfinite(float(undefined["fun"]))
    assert undefined["certificate"] is None
    unstable = through_json(tune(control.tf(1, [1, -1]), control.tf(0.5, 1), PeakGain("S")))
    assert (unstable["value"], unstable["stable"]) == ("Infinity", False)
    words = do._records.plain(np.array([inf, -inf, np.nan]))
    assert words == ["Infinity", "-Infinity", "NaN"] and isnan(float(words[2]))


def test_the_controller_is_rebuilt_from_its_record():
    plant = control.ss(np.diag([0.5, 0.8]), np.eye(2), np.eye(2), 0, 0.1)
    for structure in StaticGain(), FixedOrder(0), FixedOrder(1):
        design = tune(plant, structure, PeakGain("S"), starts=1, max_iterations=2)
        data = through_json(design)
        rebuilt = system(data["controller"])
        assert rebuilt.dt == 0.1
        assert np.array_equal(rebuilt(0.3j), design.controller(0.3j))
        again = tune(plant, structure, PeakGain("S"), initial=data, starts=1, max_iterations=0)
        assert again.value == pytest.approx(design.value)


def test_every_way_of_tuning_begins_at_initial():
    once = {"starts": 1, "max_iterations": 0}
    gains = {"kp": 0.31, "ki": 0.17}
    first = tune_pid(LAG, initial=gains, **once)
    assert first.parameters == pytest.approx(gains)
    family = Uncertain(lambda k: k * LAG, {"k": (0.9, 1.1)})
    assert through_json(tune_pid(family, initial=first, **once))["parameters"] == pytest.approx(
        gains
    )
    plant = control.ss(-1, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
    design = tune_hinf(plant, 1, 1, initial={"gain": [[-3]]}, **once)
    assert design.value == pytest.approx(10**0.5 / 4)


def test_the_structure_keeps_its_bounds_and_fixed_values():
    structure = PID("PI", fixed={"kp": 0.5}, bounds={"ki": (0, 0.1)})
    options = {"initial": {"kp": 9, "ki": 9}, "starts": 1, "max_iterations": 0}
    design = tune(LAG, structure, IntegralGain(), **options)
    assert design.parameters == pytest.approx({"kp": 0.5, "ki": 0.1})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 2}, "upgrade designopt"),
        ({"format": "1"}, "whole number"),
        ({"format": None}, "whole number"),
        ({"kind": "design"}, "kind 'design'"),
        ({"x": [0, "NaN"]}, "must be finite"),
    ],
)
def test_a_wrong_result_is_refused(change, words):
    for function in do.minimize, do.multistart:
        with pytest.raises(ValueError, match=words):
            function(ERROR, kept("result-1.json") | change)


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        (lambda: kept("design-1.json") | {"format": 2}, "upgrade designopt"),
        (lambda: kept("result-1.json"), "kind 'result'"),
        (lambda: {"format": 1, "kind": "design"}, "no 'parameters'"),
        (lambda: kept("design-1.json"), "has the parameters A, B, C, D, got 'C.kp'"),
        (lambda: {"A": [[-1.0]]}, r"shape \(2, 2\)"),
        (lambda: {"D": "Infinity"}, "must be finite"),
        (lambda: [1, 2], "must be a Design"),
    ],
)
def test_a_wrong_design_is_refused(initial, words):
    with pytest.raises((ValueError, TypeError), match=words):
        tune(LAG, FixedOrder(2), PeakGain("S"), initial=initial())


def test_an_evaluated_design_is_no_start():
    evaluated = tune(LAG, control.tf(1, 1), PeakGain("S"))
    with pytest.raises(ValueError, match="only evaluated"):
        tune_pid(LAG, initial=through_json(evaluated))


def test_a_design_without_its_format_is_refused_as_such():
    data = through_json(tune_pid(LAG, starts=1, max_iterations=0))
    del data["format"]
    with pytest.raises(ValueError, match="format"):
        tune_pid(LAG, initial=data)

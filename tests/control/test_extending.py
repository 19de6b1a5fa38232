"""Users' own goals and structures: their gradients, their settings, and the checks of them."""

import copy
import dataclasses

import control
import numpy as np
import pytest

from designopt.control import (
    PID,
    Damping,
    DecayRate,
    Decentralised,
    DiskMargin,
    FixedOrder,
    Goal,
    H2Norm,
    IntegralGain,
    Parameter,
    PeakGain,
    Plant,
    Rational,
    Series,
    StaticGain,
    StepEnvelope,
    Structure,
    Youla,
    tune,
)
from designopt.control.testing import check_goal, check_structure
from tests.control.judges import LAGS, WOOD_BERRY, data, random_system, s

OMEGA = np.geomspace(1e-3, 1e2, 501)
TIMES = np.array([0.5, 2.0, 7.0])
WIDE = random_system(np.random.default_rng(0), 3, 2, 3)
WIDE.D[:] = 0
PLANTS = {
    "continuous": WIDE,
    "discrete": control.c2d(WIDE, 0.25),
    "delayed": Plant(WIDE, delay=[0.1, 0.2, 0.3]),
    "measured": data(WIDE, OMEGA),
}


def central_differences(loop, measure):
    steps = 1e-6 * np.eye(loop.x.size)
    columns = [measure(loop.moved(loop.x + h)) - measure(loop.moved(loop.x - h)) for h in steps]
    return np.stack(columns, axis=-1) / 2e-6


@pytest.mark.parametrize("kind", PLANTS)
def test_the_gradients_of_a_loop_agree_with_differences(kind):
    structure = FixedOrder(1, initial={"C": 0.02, "D": 0.01}, fixed={"B": [[np.nan, 0.3]]})
    loop = tune(PLANTS[kind], structure, PeakGain("S"), starts=1, max_iterations=0).loops[0]
    omega, stack = OMEGA[250::80], ["GS", "Si"]
    pairs = [
        (loop.response_gradient(stack, omega), lambda each: each.response(stack, omega)),
        (loop.parameter_gradient("B"), lambda each: each.parameters["B"]),
    ]
    if kind != "measured":
        found = loop.step_gradient("KS", TIMES, inputs=[1, 0])
        pairs.append((found, lambda each: each.step("KS", TIMES, inputs=[1, 0])))
    if kind in ("continuous", "discrete"):
        order = np.argsort(loop.poles)
        pairs.append((loop.pole_gradient()[order], lambda each: np.sort(each.poles)))
    for gradient, measure in pairs:
        expected = central_differences(loop, measure)
        assert gradient.shape == expected.shape
        assert gradient == pytest.approx(expected, abs=1e-5 * np.abs(expected).max())


def test_a_loop_says_what_it_cannot_give():
    loop = tune(data(LAGS, OMEGA), PID("PI"), PeakGain("S"), starts=1, max_iterations=0).loops[0]
    with pytest.raises(ValueError, match="needs the closed-loop poles"):
        loop.pole_gradient()
    with pytest.raises(ValueError, match="needs a model"):
        loop.step_gradient("T", TIMES)
    with pytest.raises(ValueError, match="name must be one of kp, ki"):
        loop.parameter_gradient("kd")


class SquaredError(Goal):
    """The sum of the squared errors at some times after a step."""

    times = np.linspace(0.1, 20, 40)

    def __init__(self):
        self.calls = 0

    def values(self, loop):
        self.calls += 1
        return np.sum(loop.step("S", self.times) ** 2)


class WithGradient(SquaredError):
    def gradients(self, loop):
        return 2 * loop.step("S", self.times).ravel() @ loop.step_gradient("S", self.times)[:, 0, 0]


def test_a_gradient_gives_the_same_design_for_fewer_values():
    plain, analytic = SquaredError(), WithGradient()
    first, second = (
        tune(LAGS, PID(), goal, constraints=PeakGain("S", limit=1.5), starts=1)
        for goal in (plain, analytic)
    )
    assert first.success
    assert second.success
    assert second.value == pytest.approx(first.value, rel=1e-6)
    assert analytic.calls < 0.6 * plain.calls


class ResetRate(Goal):
    maximise = True

    def values(self, loop):
        return loop.parameters["ki"]

    def gradients(self, loop):
        return loop.parameter_gradient("ki")


class Skewed(ResetRate):
    def gradients(self, loop):
        return loop.parameter_gradient("ki") + 0.3 * loop.parameter_gradient("kp")


def test_a_wrong_gradient_is_no_success():
    right, wrong = (
        tune(LAGS, PID("PI"), goal, constraints=PeakGain("S", limit=1.4), starts=2)
        for goal in (ResetRate(), Skewed())
    )
    assert right.success
    assert right.value == pytest.approx(0.325317, rel=1e-5)  # from an exhaustive scan
    assert not wrong.success
    assert (
        "Skewed.gradients gives 0.3 for value 0 and kp, where differences give 0" in wrong.message
    )


def test_new_values_do_not_inherit_the_old_gradient():
    class Doubled(PeakGain):
        def values(self, loop):
            return 2 * super().values(loop)

    design = tune(LAGS, PID("PI"), IntegralGain(), constraints=Doubled("S", limit=2.8), starts=1)
    assert design.success
    assert design.value == pytest.approx(0.325317, rel=1e-5)


def test_settings_in_the_body_of_a_subclass_are_its_defaults():
    class Robust(PeakGain):
        channel, limit = "S", 1.4

    class Bounded(PID):
        kind = "PI"
        bounds = {"ki": (0, 0.2)}  # noqa: RUF012

    design = tune(LAGS, Bounded(), IntegralGain(), constraints=Robust(), starts=1)
    assert list(design.parameters) == ["kp", "ki"]
    assert (design.value, design.goals[1].limit) == (pytest.approx(0.2), 1.4)
    assert Robust("T", limit=2).limit == 2


def test_subclasses_may_have_a_plain_init_or_be_dataclasses():
    class Robust(PeakGain):
        def __init__(self, degrees):
            super().__init__("S", limit=1 / (2 * np.sin(np.radians(degrees) / 2)))
            self.degrees = degrees

    @dataclasses.dataclass
    class Bounded(ResetRate):
        limit: float

    assert copy.deepcopy(Robust(60)).degrees == 60
    design = tune(LAGS, PID("PI"), Bounded(0.1), constraints=Robust(40), starts=1)
    assert design.goals[0].met
    assert design.goals[1].value == pytest.approx(1.461902)


@pytest.mark.parametrize(
    "goal",
    [
        PeakGain(["S", "KS"], weight=[1 / (s + 0.1), 0.5]),
        DiskMargin(),
        IntegralGain(),
        H2Norm("GS"),
        DecayRate(),
        Damping(),
        StepEnvelope("T", overshoot=0.1, settling_time=5, horizon=20),
        WithGradient(),
        SquaredError(),
        ResetRate(),
    ],
    ids=lambda goal: type(goal).__name__,
)
def test_sound_goals_pass_their_check(goal):
    assert check_goal(goal, LAGS, PID("PI")) is None


def goal_of(values, gradients=lambda loop: None):
    methods = {"values": staticmethod(values), "gradients": staticmethod(gradients)}
    return type("Faulty", (Goal,), methods)()


def counter():
    calls = []
    return lambda *_, **__: calls.append(0) or len(calls)


def growing():
    count = counter()
    return lambda loop: np.ones(count())


def overwrite(loop):
    loop.x[0] += 1e-9
    return 1.0


FAULTY_GOALS = {
    "must be finite": lambda: goal_of(lambda loop: np.nan),
    "must always return": lambda: goal_of(growing()),
    "keep no state": lambda: goal_of(counter()),
    "leave loop.x unchanged": lambda: goal_of(overwrite),
    "must have shape .1, 2.": lambda: goal_of(lambda loop: 1.0, lambda loop: np.ones(3)),
    "must be real": lambda: goal_of(lambda loop: loop.response("S", 1.0)),
    "gives 0.3 for value 0 and kp": Skewed,
}


@pytest.mark.parametrize("words", FAULTY_GOALS)
def test_faulty_goals_fail_their_check(words):
    with pytest.raises(AssertionError, match=words):
        check_goal(FAULTY_GOALS[words](), LAGS, PID("PI"))


def test_a_goal_is_not_checked_without_a_stable_loop_to_move():
    with pytest.raises(ValueError, match="parameters to tune"):
        check_goal(ResetRate(), LAGS, 0.1 / s)
    with pytest.raises(ValueError, match="able to stabilise"):
        check_goal(ResetRate(), LAGS, PID("P", bounds={"kp": (10, 11)}))


def structure_of(build, parameters=None, **claims):
    usual = {"gain": Parameter(1.0), "pole": Parameter(2.0, lower=0.1)}
    methods = {
        "parameters": staticmethod(parameters or (lambda plant: usual)),
        "build": staticmethod(build),
    }
    return type("Faulty", (Structure,), methods | claims)()


def lag(plant, gain, pole):
    return -pole, 1, gain * pole, 0


@pytest.mark.parametrize(
    ("structure", "plant"),
    [
        (StaticGain([[1, 0], [1, 1]]), WOOD_BERRY),
        (PID(bounds={"tf": (0.01, 1)}), LAGS),
        (FixedOrder(2), control.c2d(LAGS, 0.1)),
        (Series([Rational(2), 1 / (s + 1)]), Plant(LAGS, delay=1)),
        (Decentralised([PID(), 1 / s]), WOOD_BERRY),
        (Youla([-1]), 1 / (s - 1)),
        (structure_of(lag, complex_step=True), LAGS),
        (structure_of(lambda plant, gain, pole: gain / (s + np.sqrt(pole))), LAGS),
    ],
)
def test_sound_structures_pass_their_check(structure, plant):
    assert check_structure(structure, plant) is None


def drifting():
    count = counter()
    return lambda plant, gain, pole: (-pole, 1, gain * count(), 0)


FAULTY_STRUCTURES = {
    "not affine": lambda: structure_of(lag, affine=True),
    "wrong derivative by pole": lambda: structure_of(
        lambda plant, gain, pole: (-abs(pole), 1, gain, 0), complex_step=True
    ),
    "must always return 1 states": lambda: structure_of(
        lambda plant, gain, pole: gain / (s + 1) ** (1 + (pole != 2))
    ),
    "must have 1 inputs": lambda: structure_of(
        lambda plant, gain, pole: ([], [], [], [gain, pole])
    ),
    "finite matrices": lambda: structure_of(lambda plant, gain, pole: (-pole, 1, np.nan, gain)),
    "keep no state": lambda: structure_of(drifting()),
    "same names, shapes": lambda: structure_of(
        lag, lambda plant: {"gain": Parameter(1, fixed=plant.gain < 0), "pole": Parameter(1)}
    ),
}


@pytest.mark.parametrize("words", FAULTY_STRUCTURES)
def test_faulty_structures_fail_their_check(words):
    with pytest.raises(AssertionError, match=words):
        check_structure(FAULTY_STRUCTURES[words](), LAGS)

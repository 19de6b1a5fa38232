"""Every analytic gradient and Hessian against differences, on every kind of plant and structure."""

import attrs
import control
import numpy as np
import pytest

import designopt as do
from designopt.control import (
    PID,
    Damping,
    DecayRate,
    Decentralised,
    DiskMargin,
    FixedOrder,
    H2Norm,
    IntegralGain,
    PeakGain,
    Plant,
    Rational,
    Series,
    StaticGain,
    StepEnvelope,
    Youla,
)
from designopt.control.goals.goal import title_of
from designopt.control.loops.kinds import prepare
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.problem import TuningProblem
from tests.control.judges import data, random_system, s

OMEGA = np.geomspace(1e-3, 1e3, 1500)


def system(dt=0, outputs=2, inputs=2, direct=0.2):
    """Stable, with a static gain near the identity so that small integral gains are too."""
    rng = np.random.default_rng(3)
    found = random_system(rng, 4, outputs, inputs, dt, 0.5)
    a = found.A - np.eye(4) if dt else found.A
    wanted = np.eye(outputs, inputs, inputs - outputs) + 0.2 * rng.normal(size=(outputs, inputs))
    c = (direct * found.D - wanted) @ np.linalg.pinv(np.linalg.solve(a, found.B))
    return control.ss(found.A, found.B, c, direct * found.D, dt)


def lag(dt):
    weight = (s + 2) / (3 * s + 1)
    return control.c2d(weight, dt) if dt else weight


def term_and_point(plant, structure, goal):
    models = prepare(plant)
    variables = Variables(structure, models[0].sizing())
    problem, rng = (
        TuningProblem(ClosedLoops(models, variables), [goal], []),
        np.random.default_rng(0),
    )
    for size in 0.9 ** np.arange(100):
        x = variables.initial * (size if isinstance(structure, PID) else 1)
        x = x + 0.15 * size * variables.scale * rng.normal(size=x.size)
        if problem.loops.stable(x):
            return problem.objectives[0], x, variables.scale * size
    raise AssertionError("no stable point")


def check_gradients(term, x, scale):
    pieces = term.pieces(x, do.Context.unbounded(x.size))
    steps = np.diag(1e-5 * scale)
    expected = np.array([pieces.values_at(x + h) - pieces.values_at(x - h) for h in steps]).T / 2e-5
    assert np.abs(expected).max() > 0
    assert pieces.jacobian() * scale == pytest.approx(expected, abs=2e-6 * np.abs(expected).max())


def frequency_goals(dt):
    weight, mixing = lag(dt), [[1.0, 2.0], [0.5, -1.0]]
    return [
        *(PeakGain(channel) for channel in ("S", "T", "KS", "GS", "Si", "Ti")),
        PeakGain(["S", "KS"], weight=[weight, 0.3], input_weight=mixing),
        PeakGain("T", weight=lambda omega: 1 + omega / (1 + omega), band=(0.1, 3), outputs=1),
        DiskMargin(),
        DiskMargin(at="input", skew=0.5),
        IntegralGain(),
    ]


STEP = StepEnvelope("T", overshoot=0.1, settling_time=3, horizon=9)
EFFORT = StepEnvelope("KS", upper=lambda t: 1 + t, lower=-1, horizon=9)
DELAY = [[0.3, 0.1], [0.2, 0.5]]
CASES = {
    "continuous": (system(), [*frequency_goals(0), STEP, EFFORT, DecayRate(), Damping()]),
    "discrete": (system(0.3), [*frequency_goals(0.3), STEP, DecayRate(), Damping(), H2Norm("S")]),
    "delayed": (Plant(system(direct=0), delay=DELAY), [*frequency_goals(0), STEP, EFFORT]),
    "measured": (data(system(direct=0), OMEGA, 0.1), frequency_goals(0)),
}


@pytest.mark.parametrize(
    ("plant", "goal"),
    [
        pytest.param(plant, goal, id=f"{kind}-{title_of(goal)}")
        for kind, (plant, goals) in CASES.items()
        for goal in goals
    ],
)
def test_goals(plant, goal):
    check_gradients(*term_and_point(plant, PID(fixed={"tf": 0.2}), goal))


@pytest.mark.parametrize("dt", [0, 0.3])
def test_weighted_h2_norm(dt):
    goal = H2Norm(["T", "KS"], weight=[lag(dt), 2.0], input_weight=lag(dt))
    check_gradients(*term_and_point(system(dt), FixedOrder(2, fixed={"D": 0}), goal))


@pytest.mark.parametrize("kind", ["rational", "delayed", "measured"])
def test_generalised_plants(kind):
    whole = system(0, 4, 5, direct=0)
    source = data(whole, OMEGA) if kind == "measured" else whole
    plant = Plant(source, nmeas=1, ncon=2, delay=0 if kind == "rational" else [0, 0.1, 0, 0.2, 0.3])
    check_gradients(*term_and_point(plant, FixedOrder(2), PeakGain(inputs=[0, 2])))


@pytest.mark.parametrize("dt", [0, 0.3])
@pytest.mark.parametrize(
    "structure",
    [
        StaticGain([[1, 0], [1, 1]]),
        FixedOrder(2),
        PID("PD", bounds={"tf": (0.01, 1)}, initial={"tf": 0.3}),
        Decentralised([Rational(2), PID("PD", fixed={"tf": 0.3})], pairing=[(0, 1), (1, 0)]),
        Series([FixedOrder(1, initial={"D": np.eye(2)}), StaticGain()]),
        "Youla",
    ],
    ids=lambda each: type(each).__name__,
)
def test_structures(structure, dt):
    structure = Youla([0.5, 0.2] if dt else [-1, -1]) if structure == "Youla" else structure
    for goal in (PeakGain("S"), StepEnvelope("GS", upper=0, horizon=5)):
        check_gradients(*term_and_point(system(dt), structure, goal))


@pytest.mark.parametrize("dt", [0, 0.3])
@pytest.mark.parametrize("goal", [PeakGain(["S", "KS"]), DiskMargin(), DecayRate()])
def test_hessians_and_the_barrier(goal, dt):
    resonant = control.ss(1 / (s**2 + 0.04 * s + 1), dt=0)
    resonant = control.c2d(resonant, dt) if dt else resonant
    plant = system(dt) + control.append(0.2 * resonant, 0.01 * resonant * lag(dt))
    term, x, scale = term_and_point(plant, FixedOrder(1), goal)
    term, context = attrs.evolve(term, barrier_weight=1e-4), do.Context.unbounded(x.size)
    check_gradients(term, x, scale)
    pieces = term.pieces(x, context)
    row = pieces.values.argmax(keepdims=True)

    def gradients(point):
        there = term.pieces(point, context)
        return np.r_[there.gradients(there.follow(pieces, row)), [there.barrier.gradient]]

    columns = [gradients(x + h) - gradients(x - h) for h in np.diag(1e-4 * scale)]
    both = np.transpose(columns, (1, 0, 2)) * scale / 2e-4
    found = pieces.hessian(row, np.ones(1)), pieces.barrier.hessian
    for hessian, expected in zip(found, both, strict=True):
        scaled = hessian * scale * scale[:, None]
        assert scaled == pytest.approx(expected, abs=3e-3 * np.abs(expected).max())

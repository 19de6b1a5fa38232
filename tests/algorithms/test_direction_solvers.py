"""The two direction solvers agree with each other, and their answers prove themselves optimal."""

import attrs
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import designopt as do

SOLVERS = [do.ActiveSet(), do.SimplexDual()]
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)
each_solver = pytest.mark.parametrize("solver", SOLVERS, ids=repr)


@st.composite
def subproblems(draw, constraints=False):
    """Random problems, with the degeneracies that arise near a solution. All are feasible."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, count = draw(st.integers(1, 8)), draw(st.integers(1, 25))
    rows = count + (draw(st.integers(1, 10)) if constraints else 0)
    gradients = rng.normal(size=(rows, n))
    values = -rng.exponential(size=rows) * draw(st.sampled_from([1.0, 1e-4, 1e-10, 0.0]))
    traits = draw(
        st.sets(st.sampled_from(["low rank", "integer", "columns", "rows", "centred", "repeated"]))
    )
    if "low rank" in traits:
        rank = rng.integers(1, n + 1)
        gradients = gradients[:, :rank] @ rng.normal(size=(rank, n))
    if "integer" in traits:
        gradients, values = gradients.round(), values.round()
    if "columns" in traits:
        gradients *= 10.0 ** rng.uniform(-4, 0, n)
    if "rows" in traits:
        gradients *= 10.0 ** rng.uniform(-4, 0, (rows, 1))
    if "centred" in traits:
        gradients[:count] -= gradients[:count].mean(axis=0)
    if "repeated" in traits:
        copies = rng.integers(rows, size=rows)
        gradients, values = gradients[copies], values[copies]
    values[:count] -= values[:count].max()
    if constraints and draw(st.booleans()):
        # A margin keeps the constraints consistent after rounding, though 0 now violates them.
        margin = 1e-3 * np.linalg.norm(gradients[count:], axis=1)
        values[count:] -= gradients[count:] @ rng.normal(size=n) + margin
    unit = 10.0 ** draw(st.integers(-8, 8))
    start = rng.random(rows) * (rng.random(rows) < 0.4) if draw(st.booleans()) else None
    return do.Subproblem(values * unit**2, gradients * unit, count, start)


def assert_optimal(problem, solution):
    """Check feasibility in the primal and the dual, and a zero gap. Returns the gap's unit."""
    values, gradients, count = problem.values, problem.gradients, problem.count
    step, mu = solution.step, solution.multipliers
    assert mu.min() >= 0
    assert mu[:count].sum() == pytest.approx(1, abs=1e-12)
    norms = np.linalg.norm(gradients, axis=1)
    length = mu @ norms + np.finfo(float).eps * norms.max()
    rows = values + gradients @ step
    assert (rows[count:] <= 1e-9 * norms[count:] * length).all()
    primal = rows[:count].max() + step @ step / 2
    dual = mu @ values - np.sum((mu @ gradients) ** 2) / 2
    unit = mu @ np.abs(values) + length * max(length, norms[:count].max())
    assert abs(primal - dual) <= 1e-11 * unit
    return unit


def assert_solvers_agree(problem):
    first, second = (solver.solve(problem) for solver in SOLVERS)
    unit = max(assert_optimal(problem, first), assert_optimal(problem, second))
    # The objective is strongly convex, so a gap g leaves the step within sqrt(2 g).
    assert np.sum((first.step - second.step) ** 2) <= 8e-11 * unit


@seeded
@given(subproblems())
def test_pieces_alone(problem):
    assert_solvers_agree(problem)


@seeded
@given(subproblems(constraints=True))
def test_with_constraints(problem):
    assert_solvers_agree(problem)


@seeded
@given(subproblems(constraints=True), st.integers(0, 2**32))
def test_inconsistent_constraints_give_none(problem, seed):
    """One more row contradicts a positive combination of the others, as in Farkas's lemma."""
    count = problem.count
    weights = np.random.default_rng(seed).uniform(0.1, 1, problem.values.size - count)
    values, gradients = problem.values[count:], problem.gradients[count:]
    clash = weights @ (np.abs(values) + (gradients**2).sum(axis=1)) + np.sum(problem.gradients**2)
    impossible = do.Subproblem(
        np.append(problem.values, (clash or 1.0) - weights @ values),
        np.vstack((problem.gradients, -weights @ gradients)),
        count,
    )
    assert [solver.solve(impossible) for solver in SOLVERS] == [None, None]


@each_solver
def test_consistency_is_judged_as_highs_judges_it(solver):
    verdicts = set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        values, gradients = rng.normal(size=9), rng.normal(size=(9, 3))
        feasible = linprog(np.zeros(3), gradients[2:], -values[2:], bounds=(None, None)).success
        assert (solver.solve(do.Subproblem(values, gradients, 2)) is not None) == feasible
        verdicts.add(feasible)
    assert verdicts == {True, False}


@settings(seeded, max_examples=40)
@given(subproblems(constraints=True))
def test_the_problem_is_left_unchanged(problem):
    before = [np.copy(each) for each in attrs.astuple(problem)]
    for solver in SOLVERS:
        solver.solve(problem)
    for old, new in zip(before, attrs.astuple(problem), strict=True):
        np.testing.assert_array_equal(old, new)


@each_solver
@pytest.mark.parametrize(
    ("values", "gradients", "count", "step"),
    [
        pytest.param([0], [[3, -4]], 1, [-3, 4], id="steepest descent"),
        pytest.param([0, 0, 0], np.eye(3), 3, [-1 / 3] * 3, id="nearest point of a triangle"),
        pytest.param([0, -1], [[1], [-1]], 2, [-0.5], id="stops at the kink"),
        pytest.param([0, 0, 0], [[1, 1], [1, 1], [-1, 1]], 3, [0, -1], id="duplicates"),
        pytest.param([0, 0, 0], [[1, 1], [0, 1], [-1, 1]], 3, [0, -1], id="collinear"),
        pytest.param([0, 0], [[0, 0], [0, 0]], 2, [0, 0], id="no gradients"),
        pytest.param([0, 2, -2], [[1, 1], [-1, 0], [1, 0]], 1, [2, -1], id="an equality"),
    ],
)
def test_closed_forms(solver, values, gradients, count, step):
    problem = do.Subproblem(np.array(values, float), np.array(gradients, float), count)
    solution = solver.solve(problem)
    assert_optimal(problem, solution)
    np.testing.assert_allclose(solution.step, step, atol=1e-9)


@pytest.mark.parametrize(("count", "size"), [(150, 70), (120, 70), (150, 40)])
def test_the_dual_solver_updates_its_factors(count, size, monkeypatch):
    rng, factorised, qr = np.random.default_rng(0), [], scipy.linalg.qr
    gradients = rng.normal(size=(150, size))
    gradients[5], gradients[7] = gradients[4], 2 * gradients[8] - gradients[9]
    problem = do.Subproblem(-0.01 * rng.random(150), gradients, count)
    monkeypatch.setattr(
        scipy.linalg,
        "qr",
        lambda matrix, **k: factorised.append(matrix.shape[1]) or qr(matrix, **k),
    )
    solution = do.SimplexDual().solve(problem)
    assert problem.primal(solution.step) == pytest.approx(problem.dual(solution.multipliers), 1e-12)
    assert (problem.values + gradients @ solution.step)[count:].max(initial=0) < 1e-13
    assert sum(columns > 40 for columns in factorised) < 15

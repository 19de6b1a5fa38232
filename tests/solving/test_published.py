"""The 40 problems of Luksan and Vlcek, as published and in other units."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

import designopt as do
from benchmarks.problems.luksan_vlcek import LINEARLY_CONSTRAINED, PROBLEMS, jacobian

ALL = PROBLEMS + LINEARLY_CONSTRAINED


def solve(problem, gain=1.0, unit=1.0, analytic=True):
    constraints = []
    if problem.A_ub is not None:
        constraints.append(LinearConstraint(problem.A_ub / unit, -np.inf, problem.b_ub))
    if problem.A_eq is not None:
        constraints.append(LinearConstraint(problem.A_eq / unit, problem.b_eq, problem.b_eq))
    lower = -np.inf if problem.lower is None else problem.lower
    upper = np.inf if problem.upper is None else problem.upper
    function = do.finite_max(
        lambda u: gain * problem.fun(u / unit),
        (lambda u: gain * jacobian(problem.fun, u / unit) / unit) if analytic else None,
    )
    bounds = Bounds(lower * unit, upper * unit)
    return do.minimize(function, problem.x0 * unit, bounds=bounds, constraints=constraints)


@pytest.mark.parametrize("problem", ALL, ids=lambda problem: problem.name)
@pytest.mark.parametrize(
    ("gain", "spread", "analytic"), [(1, 0, True), (1, 0, False), (1e-8, 4, True), (1e8, 4, True)]
)
def test_the_best_known_value_is_reached(problem, gain, spread, analytic):
    unit = 10 ** np.random.default_rng(0).uniform(-spread, spread, problem.x0.size)
    result = solve(problem, gain, unit, analytic)
    assert result.success
    assert result.fun / gain <= problem.best + 1e-6 * abs(problem.best) + 1e-8
    assert result.violation <= 1e-7


def test_no_more_calls_than_the_authors_solver():
    results = [solve(problem) for problem in ALL]
    assert sum(result.nfev for result in results) <= sum(problem.pmin[1] for problem in ALL)
    assert sum(result.njev for result in results) <= sum(problem.pmin[2] for problem in ALL)


@pytest.mark.parametrize("name", ["CB2", "RosenSuzuki", "Bard", "Wong2-linear"])
def test_the_iterates_do_not_depend_on_units(name):
    (problem,) = (each for each in ALL if each.name == name)
    unit = 2.0 ** np.arange(-12, 15, 3)[np.arange(problem.x0.size) % 9]
    plain, scaled = solve(problem), solve(problem, 2.0**-30, unit)
    for ours, theirs in zip(plain.history[:6], scaled.history[:6], strict=True):
        assert theirs.x / unit == pytest.approx(ours.x, rel=1e-6, abs=1e-9)

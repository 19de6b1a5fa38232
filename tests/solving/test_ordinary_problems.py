"""Problems as people type them, with ties, symmetry and round-off where generic data have none."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import designopt as do

ANGLES = np.linspace(0, 1, 20)
ARC = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
TAPS = np.arange(16)
QUARTER = [1.0, np.cos(np.pi / 2)]
SMALL_CIRCLE = NonlinearConstraint(
    lambda x: (x[0] - 1) ** 2 + (x[1] - 10) ** 2, 1, 1, jac=lambda x: [2 * (x - [1, 10])]
)


def helical_valley(x):
    turn = np.arctan2(x[1], x[0]) / (2 * np.pi)
    return [10 * (x[2] - 10 * turn), 10 * (np.hypot(x[0], x[1]) - 1), x[2]]


def watson_constraint(x, t):
    return x[0] ** 2 + 2 * x[0] * x[1] * t - np.sin(t)


# The objective, the start, the bounds, the constraints and the optimum
PROBLEMS = {
    "cos(pi / 2) in an equality": (
        lambda x: x @ x, [0, 0], None, LinearConstraint(QUARTER, 1, 1), 1,
    ),
    "cos(pi / 2) in an inequality": (
        lambda x: x @ x, [0.2, 0.1], None, LinearConstraint(QUARTER, 1), 1,
    ),
    "a faint coefficient": (
        lambda x: abs(x[0] - 1) ** 2 + 1, [0, 0], None, LinearConstraint([1, np.exp(-25)], 1, 1), 1,
    ),
    "lines tied to round-off": (
        lambda x: [0.3 - x[0], 0.1 + 0.2 - 2 * x[0]], [0], [(0, 1)], (), -0.7,
    ),
    "a circle round an arc": (
        lambda c: np.linalg.norm(ARC - c, axis=1), [0, 0], None, (), np.sin(0.5),
    ),
    "a product on a segment": (
        np.prod, [0.5, 0.5], Bounds(0, 1), LinearConstraint([1, 1], 1, 1), 0,
    ),
    "a sum on a circle": (
        np.sum, [1, 1], None, NonlinearConstraint(lambda x: x @ x, 1, 1), -(2**0.5),
    ),
    "the far side of a small circle": (
        do.finite_max(lambda x: (x[0] - 1) ** 2, lambda x: [2 * (x[0] - 1), 0]),
        [10, 10], Bounds(0, np.inf), SMALL_CIRCLE, 0,
    ),
    "a box from its corner": (
        lambda x: -x.prod(), np.zeros(3), Bounds(0, 42), LinearConstraint([1, 2, 2], ub=72), -3456,
    ),
    "a decay rate on a plateau": (
        lambda x: ((np.exp(-x[0] * np.arange(2, 9)) - np.exp(-np.arange(2, 9))) ** 2).sum() + 1,
        [12], None, (), 1,
    ),
    "a start on a jump": (do.finite_max(helical_valley, absolute=True), [-1, 0, 0], None, (), 0),
    "Watson's first": (
        lambda x: x[0] ** 2 / 3 + x[1] ** 2 + x[0] / 2 - x[1], [1, 2], None,
        do.semi_infinite_max(watson_constraint, do.Interval(0, 2)),
        -0.25,
    ),
    "Hock-Schittkowski 33": (
        lambda x: (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2], [0, 0, 5],
        Bounds(0, [np.inf, np.inf, 5]),
        NonlinearConstraint(lambda x: [x[2] ** 2 - x[0] ** 2 - x[1] ** 2, x @ x - 4], 0, np.inf),
        2**0.5 - 6,
    ),
    "a conflict that is round-off": (
        lambda x: (x[0] - 1) ** 2, [3], None,
        do.finite_max(lambda x: [x[0] - 0.3, 0.1 + 0.2 - x[0]]), 0.49,
    ),
    "feasible only elsewhere": (
        lambda x: x[0] ** 2, [-1], None, do.finite_max(lambda x: 18 + 3 * x - x**3), 9,
    ),
    "a start that stands for zero": (
        np.sum, [np.cos(1.5 * np.pi)], None, do.finite_max(lambda x: (x[0] + 1) ** 2 - 2.25), -2.5,
    ),
    "an optimum at the origin": (
        lambda x: np.r_[np.cos(np.outer(np.arange(1, 13), np.arange(1, 6))) @ x, -x.sum()],
        np.ones(5), Bounds(0, 1), (), 0,
    ),
    "an exact fit of magnitudes": (
        lambda x: np.abs(np.exp(-1j * np.outer(3 * ANGLES, TAPS[:4])) @ x - np.exp(-3j * ANGLES)),
        np.zeros(4), None, (), 0,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_optimum_is_reached_and_verified(name):
    objective, x0, bounds, constraints, best = PROBLEMS[name]
    result = do.minimize(objective, x0, bounds=bounds, constraints=constraints)
    assert result.success, result.message
    assert result.fun == pytest.approx(best, rel=1e-7, abs=1e-9)
    assert result.violation < 1e-9
    assert np.abs(result.x).max() < 100
    check = do.verify(objective, result.x, bounds=bounds, constraints=constraints)
    # At the apex of a cone, any value above zero can be lowered by a large share.
    assert check.success or (best == 0 and np.allclose(check.better, result.x, atol=1e-9))


def test_a_filter_with_unit_gain_at_a_quarter_of_the_sampling_rate():
    """In cos 2w it is the Chebyshev polynomial of degree 7, scaled to 1 at w = pi / 2."""
    bands = do.Interval(0, 0.35 * np.pi) | do.Interval(0.65 * np.pi, np.pi)
    leak = do.semi_infinite_max(lambda x, w: np.cos(np.outer(w, TAPS)) @ x, bands, absolute=True)
    unit = LinearConstraint(np.cos(TAPS * np.pi / 2), 1, 1)
    edge = np.cos(0.7 * np.pi)
    result = do.minimize(leak, np.zeros(16), constraints=unit)
    assert result.success
    assert result.fun == pytest.approx(
        1 / np.cosh(7 * np.arccosh((3 + edge) / (1 - edge))), rel=1e-7
    )


def test_a_kink_in_a_constraint_does_not_overstate_the_accuracy():
    floor = {"type": "ineq", "fun": lambda x: 20 + x.min()}
    result = do.minimize(np.sum, np.zeros(20), constraints=floor)
    assert not result.success or result.fun == pytest.approx(-400, rel=1e-7)


def test_only_a_round_off_entry_could_make_it_feasible():
    result = do.minimize(
        lambda x: x @ x,
        [0, 0],
        bounds=[(None, 0), (None, None)],
        constraints=LinearConstraint(QUARTER, 1),
    )
    assert (result.status, result.violation) == (do.Status.INFEASIBLE, pytest.approx(1))


def test_a_valley_that_falls_for_ever_is_unbounded():
    valley = do.finite_max(lambda x: (x[0] - x[1]) ** 2 + x[1] - 1)
    assert do.minimize(lambda x: 4 * x[0], [0, 0], constraints=valley).status is do.Status.UNBOUNDED


@pytest.mark.parametrize("budget", [1, 7, 40])
@pytest.mark.parametrize("semi_infinite", [False, True])
def test_no_function_is_evaluated_beyond_max_evaluations(budget, semi_infinite):
    points = []

    def values(x, t=ANGLES):
        points.append(len(t) if semi_infinite else 1)
        return np.cosh(x[0] - t) + 100 * (x[1] - x[0] ** 2) ** 2

    objective = do.semi_infinite_max(values, do.Interval(0, 1)) if semi_infinite else values
    allowed = budget * (100 if semi_infinite else 1)
    result = do.minimize(objective, [-1.2, 1], max_evaluations=allowed)
    assert result.status is do.Status.MAX_EVALUATIONS
    assert sum(points) <= allowed
    assert semi_infinite or sum(points) == result.nfev == budget
    assert do.minimize(objective, result).fun == pytest.approx(np.cosh(0.5), rel=1e-7)

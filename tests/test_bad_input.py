"""Malformed input raises an error that names the argument, what was expected and what came."""

import math

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import designopt as do

UNIT, SQUARE = do.Interval(0, 1), do.Box([0, 0], [1, 1])


def solve(objective=np.square, x0=(1, 2), **options):
    return do.minimize(objective, x0, **options)


def semi(values, index_set=UNIT, *arguments, **options):
    return solve(do.semi_infinite_max(values, index_set, *arguments, **options))


def rows(z):
    return z.sum(axis=1)


CASES = [
    (lambda: solve(3), "objective.*callable.*3"),
    (lambda: solve(do.FiniteMax), "objective.*instance.*FiniteMax"),
    (lambda: solve(x0=[1, np.nan]), "x0.*finite.*nan at index 1"),
    (lambda: solve(x0=[]), "x0.*at least one"),
    (lambda: solve(x0=np.eye(2)), r"x0.*vector.*\(2, 2\)"),
    (lambda: solve(x0=[1j]), "x0.*real.*complex"),
    (lambda: solve(x0=["a"]), "x0.*real.*'a'"),
    (lambda: solve(x0=[[1], [1, 2]]), "x0.*rectangular"),
    (lambda: solve(x0=np.zeros(1_000_001)), "x0.*1,000,000.*1,000,001"),
    (
        lambda: solve(do.semi_infinite_max(lambda x, y: y, do.Interval(0, 1)), np.zeros(10_001)),
        "x0.*10,000.*10,001.*sparse",
    ),
    (lambda: solve(lambda x: None), "values.*real.*None"),
    (lambda: solve(lambda x: x + 1j), "values.*real.*complex"),
    (lambda: solve(lambda x: np.outer(x, x)), r"values.*vector.*\(2, 2\)"),
    (lambda: solve(lambda x: x[: 1 + (x[0] == 1)] ** 2), r"values.*\(2,\) at every x.*\(1,\)"),
    (
        lambda: solve(lambda x: np.zeros(200_000), np.ones(10_000)),
        "Jacobian.*200,000 x 10,000.*limit",
    ),
    (
        lambda: solve(do.finite_max(lambda x: [*x, 0], lambda x: np.ones((2, 3)))),
        r"jacobian.*\(3, 2\).*\(2, 3\).*transpose",
    ),
    (lambda: solve(do.finite_max(np.square, lambda x: None)), "jacobian.*None"),
    (
        lambda: solve(do.finite_max(np.square, lambda x: scipy.sparse.eye(3))),
        r"jacobian.*\(2, 2\).*\(3, 3\)",
    ),
    (lambda: do.finite_max(np.square, "exact"), "jacobian.*callable.*exact"),
    (lambda: do.maximum(), "functions.*at least one"),
    (lambda: solve(bounds=[(0, 1)]), "bounds.*2 variables.*got 1"),
    (lambda: solve(bounds=(0, 1)), r"bounds.*pairs.*\(0, 1\)"),
    (lambda: solve(bounds=[(0, 1), (3, 2)]), r"bounds.*lower <= upper.*\(3.0, 2.0\) at index 1"),
    (lambda: solve(bounds=Bounds([0, np.nan], 1)), "bounds.*NaN.*index 1"),
    (lambda: solve(constraints=[np.sum]), r"constraints\[0\].*MaxFunction.*finite_max"),
    (lambda: solve(constraints=5), "constraints.*sequence.*5"),
    (
        lambda: solve(constraints=LinearConstraint([[1, 1, 1]], 0)),
        r"constraints\[0\].*2 columns.*\(1, 3\)",
    ),
    (lambda: solve(constraints=LinearConstraint([[1, np.nan]], 0)), r"constraints\[0\].*finite"),
    (
        lambda: solve(constraints=NonlinearConstraint(np.sum, 2, 1)),
        r"constraints\[0\].*lower <= upper",
    ),
    (
        lambda: solve(constraints=NonlinearConstraint(np.square, [0] * 3, 1)),
        r"constraints\[0\].*2 values.*3",
    ),
    (lambda: solve(constraints=NonlinearConstraint(do.finite_max(np.sum), 0, 1)), "lb=-inf.*lb=0"),
    (lambda: solve(constraints={"type": "less", "fun": np.sum}), r"constraints\[0\].*'ineq'.*less"),
    (
        lambda: solve(constraints=NonlinearConstraint(np.sum, 1, 1), keep_feasible=True),
        "keep_feasible.*equality",
    ),
    (lambda: solve(constraints=NonlinearConstraint(None, 0, 1)), r"fun of constraints\[0\].*None"),
    (
        lambda: solve(constraints=NonlinearConstraint(np.sum, 0, 1, jac=np.ones(2))),
        r"jac of constraints\[0\].*callable",
    ),
    (lambda: solve(tol=0), r"tol.*\(0, 1\).*0"),
    (lambda: solve(tol=np.nan), "tol.*nan"),
    (lambda: solve(max_iterations=-1), "max_iterations.*at least 0.*-1"),
    (lambda: solve(max_iterations=2.5), "max_iterations.*whole.*2.5"),
    (lambda: solve(max_time=-1), "max_time.*-1"),
    (lambda: solve(callback=1), "callback.*callable.*1"),
    (lambda: solve(algorithm="SLSQP"), "algorithm.*Algorithm.*SLSQP"),
    (lambda: solve(algorithm=do.Pshenichnyi), r"algorithm.*add \(\)"),
    (lambda: solve(algorithm=do.Pshenichnyi(gamma=[1, 2, 3])), "gamma.*2 pieces.*3"),
    (lambda: do.Pshenichnyi(gamma=-1), "gamma.*positive.*-1"),
    (lambda: do.Pshenichnyi(delta=0), "delta.*0"),
    (lambda: do.Armijo(alpha=1), r"alpha.*\(0, 1\).*1"),
    (lambda: do.VariableMetric(step_rule=0.5), "step_rule.*StepRule.*0.5"),
    (lambda: do.Interval(1, 0), "low < high.*low=1.0 and high=0.0"),
    (lambda: do.Interval(1, 1), "low < high.*Points"),
    (lambda: do.Interval(0, np.inf), "high.*finite.*inf"),
    (lambda: do.Interval(0, 1, log=True), "low.*positive.*0"),
    (lambda: do.Box([0, 0], [1]), "lower and upper.*2 and 1"),
    (lambda: do.Box([0, 2], [1, 1]), "lower <= upper.*index 1"),
    (lambda: do.Box([0] * 33, [1] * 33), "at most 32.*33"),
    (lambda: do.Points([]), r"array.*\(0,\)"),
    (lambda: do.Points(np.broadcast_to(0.0, 10**12)), "array.*at most 50,000,000"),
    (lambda: UNIT | SQUARE, r"union.*\(\) and \(2,\)"),
    (lambda: semi(np.add, (0, 1)), r"index_set.*IndexSet.*\(0, 1\)"),
    (lambda: semi(lambda x, t: x[0] * math.sin(t)), "vectorised.*for point in y"),
    (lambda: semi(lambda x, t: x[0] if t > 0.5 else 0), "vectorised.*for point in y"),
    (lambda: semi(lambda x, t: np.sum(x[0] * t)), r"vectorised.*shape \(\)"),
    (lambda: semi(lambda x, y: x[0] * y[0] + y[1], SQUARE), r"vectorised.*y\[:, 0\]"),
    (lambda: semi(lambda x, t: x[0] * t, UNIT, lambda x, t: t), r"jacobian.*, 2\).*got shape"),
    (lambda: semi(np.add, matrix=np.eye(3)), r"matrix.*2 columns.*\(3, 3\)"),
    (lambda: semi(np.add, matrix=lambda t: np.eye(2)), r"matrix\(y\).*l, 2\).*\(2, 2\)"),
    (lambda: do.composite_max(rows, np.eye(2)), r"matrices.*\(p, l, n\).*\(2, 2\)"),
    (lambda: do.composite_max(rows, [np.eye(2), np.eye(3)]), r"matrices\[1\].*2 columns.*\(3, 3\)"),
    (lambda: do.composite_max([np.sum], [np.eye(2)] * 2), "g.*2 matrices.*1"),
    (lambda: do.composite_max(rows, [np.eye(2)], offsets=[[1, 2, 3]]), r"offsets.*\[2\].*\[3\]"),
    (lambda: solve(do.composite_max(rows, [np.eye(3)])), "matrices.*2 columns.*3"),
    (lambda: solve(do.composite_max(np.sum, [np.eye(2)] * 3)), r"values of g.*\(3,\).*\(1,\)"),
    (lambda: do.check_jacobian(np.square, [1]), "function.*hand-written"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message[:25] for _, message in CASES])
def test_error_message(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()

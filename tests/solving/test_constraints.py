import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, linprog

import designopt as do

DISK = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)
ALGORITHMS = [do.VariableMetric(), do.Pshenichnyi(), do.Pshenichnyi(step_rule=do.ExactLineSearch())]


def equal(function):
    return NonlinearConstraint(function, 0, 0)


# From Hock and Schittkowski's collection, Waechter and Biegler, and Powell's Maratos example.
PUBLISHED = {
    "HS6": (
        lambda x: (1 - x[0]) ** 2,
        [-1.2, 1],
        equal(lambda x: 10 * (x[1] - x[0] ** 2)),
        None,
        0,
    ),
    "HS7": (
        lambda x: np.log(1 + x[0] ** 2) - x[1],
        [2, 2],
        equal(lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4),
        None,
        -(3**0.5),
    ),
    "HS27": (
        lambda x: 0.01 * (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2,
        [2, 2, 2],
        equal(lambda x: x[0] + x[2] ** 2 + 1),
        None,
        0.04,
    ),
    "HS39": (
        lambda x: -x[0],
        [2] * 4,
        equal(lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2]),
        None,
        -1,
    ),
    "HS71": (
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40]),
        [(1, 5)] * 4,
        17.0140173,
    ),
    "HS78": (
        np.prod,
        [-2, 1.5, 2, -1, -1],
        equal(lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]),
        None,
        -2.91970041,
    ),
    "Waechter-Biegler": (
        lambda x: x[0],
        [-2, 3, 1],
        equal(lambda x: [x[0] ** 2 - x[1] - 1, x[0] - x[2] - 0.5]),
        [(None, None), (0, None), (0, None)],
        1,
    ),
    "Maratos": (
        lambda x: 2 * (x @ x - 1) - x[0],
        [np.cos(1), np.sin(1)],
        equal(lambda x: x @ x - 1),
        None,
        -1,
    ),
    "no gradient at the start": (np.sum, [0, 0], equal(lambda x: x @ x - 1), None, -(2**0.5)),
    "repeated equality": (
        lambda x: x @ x,
        [3, 1],
        equal(lambda x: [x.sum() - 1, 3 * x.sum() - 3]),
        None,
        0.5,
    ),
    "feasibility only": (lambda x: 0, [3, 3], equal(lambda x: x @ x - 1), None, 0),
    "undefined until feasible": (
        lambda x: x[0] - np.log(x[0]),
        [-3],
        NonlinearConstraint(lambda x: x**3, 0.1, np.inf),
        None,
        1,
    ),
    "hidden offset": (
        lambda x: x @ x,
        [3, 1],
        do.finite_max(lambda x: 1 + 1e8 - (x.sum() + 1e8)),
        None,
        0.5,
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_nonlinear_constraints(name):
    objective, x0, constraints, bounds, best = PUBLISHED[name]
    result = do.minimize(objective, x0, bounds=bounds, constraints=constraints)
    assert result.success
    assert result.fun == pytest.approx(best, rel=1e-7, abs=1e-12)
    assert result.violation <= 1e-9


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(
    "disk",
    [
        DISK,
        NonlinearConstraint(lambda x: -x @ x, -2, np.inf, jac=lambda x: -2 * x),
        NonlinearConstraint(lambda x: x @ x, -np.inf, 2, jac="cs"),
        {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (2,)},
        do.finite_max(lambda x: x @ x - 2),
        NonlinearConstraint(do.maximum(lambda x: x @ x, lambda x: 0), -np.inf, 2),
    ],
)
def test_the_multiplier_is_the_price_of_the_limit(disk, algorithm):
    """min x + y on a disk of squared radius c is -sqrt(2 c), whose slope at c = 2 is -1/2."""
    result = do.minimize(np.sum, [3, -1], constraints=disk, algorithm=algorithm)
    assert result.success
    assert result.fun == pytest.approx(-2, rel=1e-7)
    assert result.specifications[1].binding
    assert result.specifications[1].multiplier == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_linear_constraints_hold_from_an_infeasible_start(form, algorithm):
    rng = np.random.default_rng(0)
    cost, rows = rng.normal(size=5), rng.normal(size=(7, 5)) * np.geomspace(1e-3, 1e3, 7)[:, None]
    right = np.abs(rows).sum(axis=1) / 4
    reference = linprog(cost, rows[1:], right[1:], rows[:1], right[:1], bounds=(-1, 1))
    low = np.r_[right[0], np.full(6, -np.inf)]
    result = do.minimize(
        lambda x: cost @ x, np.full(5, 9), bounds=Bounds(-1, 1), algorithm=algorithm,
        constraints=LinearConstraint(form(rows), low, right),
    )  # fmt: skip
    assert result.success
    assert result.fun == pytest.approx(reference.fun, rel=1e-8)
    assert all(((rows @ each.x - right) / right).max() < 1e-9 for each in result.history)
    prices = np.abs(np.r_[reference.eqlin.marginals, reference.ineqlin.marginals])
    reported = [each.multiplier for each in result.specifications if each.name == "constraints[0]"]
    assert reported == pytest.approx(prices, rel=1e-6)
    assert result.specifications[1].relation == "=="


def test_a_limit_on_a_semi_infinite_function_is_reported_in_its_own_terms():
    misfit = do.semi_infinite_max(
        lambda x, t: x[0] - t**2, do.Interval(1, 2), absolute=True, name="misfit"
    )
    result = do.minimize(lambda x: x[0], [9], constraints=NonlinearConstraint(misfit, -np.inf, 2))
    report = result.specifications[1]
    assert result.x == pytest.approx([2])
    assert (report.name, report.limit, report.point) == ("misfit", 2, 2)
    assert (report.value, report.multiplier) == pytest.approx((2, 1))


def test_fixed_variables_and_binding_bounds():
    result = do.minimize(
        lambda x: (x - 1) @ (x - 1), [5, 5, 5], bounds=[(2, 2), (None, None), (4, None)]
    )
    assert result.x == pytest.approx([2, 1, 4], abs=1e-6)
    (bound,) = (each for each in result.specifications if each.name == "bounds" and each.point == 2)
    assert (bound.relation, bound.limit, bound.multiplier) == (">=", 4, pytest.approx(6))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_nothing_is_called_outside_the_bounds(algorithm):
    def guarded(function):
        def values(x, *y):
            assert ((x >= 0) & (x <= 1)).all()
            return function(x, *y)

        return values

    objective = do.semi_infinite_max(
        guarded(lambda x, t: x[0] * t - x[1] + x[2] ** 2), do.Interval(1, 2)
    )
    limit = do.finite_max(guarded(lambda x: 0.25 - x[2] ** 2))
    result = do.minimize(
        objective, [7, -7, 7], bounds=Bounds(0, 1), constraints=limit, algorithm=algorithm
    )
    assert result.success
    assert result.x == pytest.approx([0, 1, 0.5], abs=1e-6)


@pytest.mark.parametrize("gain", [1e-8, 1, 1e8])
def test_conflicts_are_named_with_the_least_violation(gain):
    """No line is within 0.1 of t^2 on [0, 1]: the best misses by 0.125."""

    def side(sign, name):
        return do.semi_infinite_max(
            lambda x, t: gain * (sign * (x[0] + x[1] * t - t**2) - 0.1),
            do.Interval(0, 1),
            name=name,
        )

    roomy = do.finite_max(lambda x: x @ x - 100, name="roomy")
    result = do.minimize(
        lambda x: x @ x, [0, 0], constraints=[side(1, "above"), roomy, side(-1, "below")]
    )
    assert result.status is do.Status.INFEASIBLE
    assert result.violation == pytest.approx(0.025 * gain, rel=1e-6)
    assert result.conflicts == ("above", "below")
    assert "above and below" in result.message


@pytest.mark.parametrize(
    ("constraints", "bounds", "least", "conflicts"),
    [
        (LinearConstraint([[1, 1]], 3), Bounds(0, 1), 1, ("constraints[0]", "bounds")),
        (
            [LinearConstraint([[1, 0]], 1), LinearConstraint([[3, 0]], ub=0)],
            None,
            0.75,
            ("constraints[0]", "constraints[1]"),
        ),
        (NonlinearConstraint(lambda x: x @ x, -1, -1), None, 1, ("constraints[0]",)),
        (do.finite_max(lambda x: [x[0] - 1, 1 + 1e-6 - x[0]]), None, 5e-7, ("constraints[0]",)),
    ],
)
def test_infeasible_problems(constraints, bounds, least, conflicts):
    result = do.minimize(lambda x: x @ x, [3, 3], constraints=constraints, bounds=bounds)
    assert result.status is do.Status.INFEASIBLE
    assert result.violation == pytest.approx(least, rel=1e-6)
    assert result.conflicts == conflicts


def test_a_linear_constraint_with_no_slope_is_infeasible():
    result = do.minimize(lambda x: x @ x, [3, 3], constraints=LinearConstraint([[0, 0]], 1))
    assert result.status is do.Status.INFEASIBLE


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_keep_feasible_stays_feasible_over_the_whole_index_set(algorithm):
    def phi(x, t):
        return x[0] + x[1] * np.exp(x[2] * t) + np.exp(2 * t) - 2 * np.sin(4 * t)

    result = do.minimize(
        lambda x: x @ x, [1, 1, 1], constraints=do.semi_infinite_max(phi, do.Interval(0, 1)),
        keep_feasible=True, algorithm=algorithm,
    )  # fmt: skip
    worst = np.array([phi(each.x, np.linspace(0, 1, 10_001)).max() for each in result.history])
    first = int(np.argmax(worst <= 0))
    assert result.success
    assert result.fun == pytest.approx(5.3346872, rel=1e-7)  # Tanaka, Fukushima and Ibaraki
    assert 0 < first < result.nit
    assert (worst[first:] <= 0).all()
    assert (np.diff([each.fun for each in result.history[first:]]) <= 0).all()


def test_scipys_keep_feasible_flag_is_honoured():
    disk = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, keep_feasible=True)
    result = do.minimize(np.sum, [1, -0.5], constraints=disk)
    assert result.success
    assert all(each.violation == 0 for each in result.history)


@pytest.mark.parametrize("seed", [0, 1, 8, 33, 57, 135, 140, 295])
def test_an_equality_that_repeats_another_in_a_curved_form(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    rows = rng.normal(size=(rng.integers(1, n), n))
    right = rows @ rng.normal(size=n)
    twice = equal(lambda x: np.r_[rows @ x - right, np.exp(rows[0] @ x) - np.exp(right[0])])
    result = do.minimize(lambda x: x @ x, 3 * rng.normal(size=n), constraints=twice)
    assert result.success
    assert result.x == pytest.approx(np.linalg.pinv(rows) @ right, abs=1e-4)


@pytest.mark.parametrize("jac", ["2-point", lambda x: [2 * x, x / np.linalg.norm(x)]])
def test_two_forms_of_one_sphere(jac):
    sphere = NonlinearConstraint(lambda x: [x @ x, np.linalg.norm(x)], 1, 1, jac=jac)
    result = do.minimize(lambda x: x @ [1, 2, 3], [1, 0.5, 0.2], constraints=sphere)
    assert result.success
    assert result.fun == pytest.approx(-np.sqrt(14), rel=1e-8)


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_a_small_conflict_between_large_numbers(keep_feasible):
    limits = [do.finite_max(lambda x: 2.4e9 + 1 - x), do.finite_max(lambda x: x - 2.4e9)]
    result = do.minimize(np.sum, [2.4e9], constraints=limits, keep_feasible=keep_feasible)
    assert result.status is do.Status.INFEASIBLE
    assert result.violation == pytest.approx(0.5, rel=1e-5)


def test_a_small_linear_conflict_between_large_numbers():
    gap = LinearConstraint([[-1, 1]], 3)
    result = do.minimize(np.sum, [1.7e9] * 2, bounds=Bounds(1.7e9, 1.7e9 + 1), constraints=gap)
    assert (result.status, result.violation) == (do.Status.INFEASIBLE, 2)


@pytest.mark.parametrize(
    ("objective", "limits"),
    [
        (lambda x: x @ x, lambda x: [1 - x[0] - x[1] ** 2, x[0]]),  # a saddle of the violation
        (lambda x: x[0] ** 2 + 2 * x[1] ** 2, lambda x: 1 - x @ x),  # a maximum on the circle
    ],
)
def test_a_symmetric_start_is_left_along_curved_constraints(objective, limits):
    result = do.minimize(objective, [0, 0], constraints=do.finite_max(limits))
    assert result.success
    assert result.fun == pytest.approx(1, rel=1e-7)


def test_a_start_that_the_projection_would_put_where_it_is_undefined():
    result = do.minimize(
        lambda x: x @ np.log(x), [3, 0.1, 0.1], bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(np.ones(3), 0.5, 0.5),
    )  # fmt: skip
    assert result.success
    assert result.fun == pytest.approx(0.5 * np.log(1 / 6), rel=1e-8)


def test_a_distant_linear_limit_is_not_unbounded():
    result = do.minimize(np.negative, [1], constraints=LinearConstraint([[1]], ub=1e20))
    assert result.success
    assert result.x == pytest.approx([1e20])


def test_an_objective_of_zero_asks_for_feasibility_alone():
    assert do.minimize(lambda x: 0, [0, 0], constraints=DISK).success

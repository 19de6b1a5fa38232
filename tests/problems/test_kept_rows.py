"""Derivatives never evaluate a function outside a LinearConstraint with keep_feasible=True."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog

import designopt as do
from designopt.problems.constraints import read_constraints
from designopt.problems.derivatives.jacobian_check import unexplained, wrong_entries
from designopt.problems.polyhedron import Polyhedron


def region(kind, rng):
    """Return a point, rows A and slacks s of A (z - x) <= s, and which z are bounded below."""
    n = rng.integers(2, 7)
    x = rng.normal(size=n) if rng.random() < 0.5 else rng.choice([0, 0, 1, 2, 6e-17], n)
    count = {"face": 1, "vertex": n}.get(kind, 2 * n)
    rows = rng.integers(-2, 3, (count, n)) + rng.choice([0, np.cos(np.pi / 2)], (count, n))
    inward = 0.5 + rng.random(n)
    rows *= np.where(rows @ inward > 0, -1, 1)[:, None]
    slack = np.zeros(count)
    if kind == "near":
        slack = 10 ** rng.uniform(-18, -3, count)
    if kind == "simplex":
        rows, slack = np.ones((1, n)), np.zeros(1)
        return np.eye(n)[0], rows, slack, np.arange(n) > 0
    if kind in ("flat", "thin"):
        rows[:2] = np.outer([1, -1], np.eye(n)[0] * inward[1] - np.eye(n)[1] * inward[0])
        slack[0] = 10 ** rng.uniform(-8, -5) if kind == "thin" else 0
    return x, rows, slack, rng.random(n) < 0.4


class Model:
    """A smooth function in random units that refuses points outside its region."""

    def __init__(self, kind, seed):
        rng = np.random.default_rng(seed)
        self.x, self.rows, slack, bounded = region(kind, rng)
        self.limit = self.rows @ self.x + slack
        self.lower = np.where(bounded, self.x, -np.inf)
        n = self.x.size
        self.units = np.where(abs(self.x) < 1e-9, 1, 2.0 ** rng.choice([0, 0, -20, 20], n))
        self.a, self.linear = rng.normal(size=(2, 3, n))
        self.a[:, rng.integers(n)] = 0
        constraint = LinearConstraint(self.rows / self.units, ub=self.limit, keep_feasible=True)
        linear = list(read_constraints(constraint, n)[0].values())
        self.context = Polyhedron(self.lower * self.units, np.full(n, np.inf), linear).new_context()

    def values(self, u):
        z = u / self.units
        assert (z >= self.lower).all()
        assert (self.rows @ z - self.limit <= 1e-13 * np.abs(z).max()).all()
        return np.sin(self.a @ z + 1) + self.linear @ z

    def jacobian(self, u):
        return (np.cos(self.a @ (u / self.units) + 1)[:, None] * self.a + self.linear) / self.units

    def pieces(self, jacobian=None):
        return do.finite_max(self.values, jacobian).pieces(self.x * self.units, self.context)

    def largest_effect(self, errors):
        """Return the largest error in the change of a piece over the region near x, by an LP."""
        bounds = [(max(low, -1), 1) for low in self.lower - self.x]
        slack = np.maximum(self.limit - self.rows @ self.x, 0)
        size = np.abs(errors).max() + 1e-300
        costs = np.r_[errors, -errors] / size
        return size * max(-linprog(cost, self.rows, slack, bounds=bounds).fun for cost in costs)


KINDS = ["face", "vertex", "degenerate", "near", "simplex", "thin", "flat"]
SEEDS = range(20)


@pytest.mark.parametrize("kind", KINDS)
def test_differences_stay_inside_and_are_right(kind):
    for seed in SEEDS:
        model = Model(kind, seed)
        for model.context.accurate, allowed in ((True, 1e-6), (False, 1e-4)):
            errors = model.pieces().jacobian() - model.jacobian(model.x * model.units)
            errors *= model.units
            if kind in ("thin", "flat"):
                assert model.largest_effect(errors) < allowed
            else:
                assert np.abs(errors).max() < allowed


@pytest.mark.parametrize("kind", KINDS)
def test_the_jacobian_check_stays_inside(kind):
    rows = np.arange(3)
    for seed in SEEDS[:8]:
        model = Model(kind, seed)
        right = model.pieces(model.jacobian)
        assert wrong_entries(right, rows, 1e-5) == []
        step = 1e-6 * model.units * (-1.0) ** np.arange(model.x.size)
        misfit = unexplained(right, rows, right.jacobian(), step, slice(None))
        assert np.abs(misfit).max() < 1e-4 / model.units.min()
        mistake = np.outer([0, 1, 0], np.eye(model.x.size)[-1] / model.units)
        wrong = model.pieces(lambda u: model.jacobian(u) + mistake)  # noqa: B023
        found = {(each.point, each.column) for each in wrong_entries(wrong, rows, 1e-5)}
        if kind in ("thin", "flat"):  # which entry is at fault cannot be seen from inside
            assert {row for row, _ in found} == {1}
        else:
            assert found == {(1, model.x.size - 1)}


def test_the_flag_is_per_row_and_has_no_effect_on_equalities():
    given = LinearConstraint(np.eye(3), [0, 0, 1], [2, 2, 1], keep_feasible=[True, False, True])
    linear = list(read_constraints(given, 3)[0].values())
    polyhedron = Polyhedron(np.full(3, -5.0), np.full(3, np.inf), linear)
    assert polyhedron.kept.tolist() == [True, False, False] * 2 + [True] * 3
    matrix, limit = polyhedron.new_context().child(0).child(1).kept
    assert (matrix.tolist(), limit.tolist()) == ([[1, 0, 0], [-1, 0, 0]], [2, 0])


def test_a_run_by_differences_stays_inside():
    def cost(x):
        assert x[0] - x[1] < 1e-12
        return (x[0] - 0.9) ** 2 + (x[1] - 0.2) ** 2

    ordered = LinearConstraint([1, -1], ub=0, keep_feasible=True)
    result = do.minimize(cost, [0.3, 0.6], constraints=ordered)
    assert result.success
    assert result.fun == pytest.approx(0.7**2 / 2)

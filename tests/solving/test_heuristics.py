"""Each heuristic of the loop saves work somewhere. The limits lie between with and without."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import designopt as do
from tests.solving.random_problems import case


def test_convex_pieces_put_a_floor_under_the_metric():
    omega = np.r_[np.linspace(0, 0.3, 300), np.linspace(0.4, 1, 600)] * np.pi
    basis, wanted = np.exp(-1j * np.outer(omega, np.arange(60))), np.exp(-20j * omega) * (omega < 1)
    errors = do.finite_max(
        lambda x: np.abs(basis @ x - wanted) ** 2,
        lambda x: 2 * ((basis @ x - wanted).conj()[:, None] * basis).real,
    )
    result = do.minimize(errors, np.zeros(60))
    assert result.success
    assert result.nfev < 110


def test_repeated_corrections_follow_a_curved_valley():
    """The problem OET5."""
    t = np.linspace(0.25, 1, 21)

    errors = do.finite_max(
        lambda x: x[3] - (x[0] * t**2 + x[1] * t + x[2]) ** 2 - np.sqrt(t),
        lambda x: np.c_[-2 * np.polyval(x[:3], t)[:, None] * np.vander(t, 3), np.ones(t.size)],
        absolute=True,
    )
    result = do.minimize(errors, np.ones(4))
    assert result.success
    assert result.nfev < 75


def test_a_cautious_step_rule_does_not_stiffen_the_metric():
    class Quarter(do.StepRule):
        def search(self, line):
            step = 0.25
            while line(step) >= line.value and step > 1e-12:
                step /= 2
            return step

    balls = do.finite_max(lambda x: ((x - np.eye(3)) ** 2).sum(axis=1) * [1, 10, 100])
    result = do.minimize(balls, [3, 2, 1], algorithm=do.VariableMetric(step_rule=Quarter()))
    assert result.success
    assert result.nfev < 1500


def test_feasible_steps_and_their_corrections_aim_inside():
    banana = do.finite_max(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + x[0] ** 2 - 4)
    result = do.minimize(lambda x: x[0], [0.5, 0.1], constraints=banana, keep_feasible=True)
    assert result.fun == pytest.approx(-2)
    assert result.nit < 25


def test_the_recent_fall_gives_a_scale_where_slopes_vanish():
    times = np.arange(2, 9)
    result = do.minimize(
        lambda x: ((np.exp(-x[0] * times) - np.exp(-times)) ** 2).sum() + (x[1] - 1) ** 2, [20, 0]
    )
    assert result.x == pytest.approx([1, 1], rel=1e-5)
    assert result.nfev < 320


def test_an_exact_fit_ends_at_its_round_off():
    powers = np.vander(np.arange(1.0, 9), 5)
    result = do.minimize(do.finite_max(lambda x: powers @ (x - 1), absolute=True), np.zeros(5))
    assert result.success
    assert result.nfev < 90


def test_short_steps_outside_give_way_to_restoration_and_a_fresh_metric():
    """Hock and Schittkowski's problem 80, from a corner."""
    limits = NonlinearConstraint(
        lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1], 0, 0
    )
    corner = np.array([-2.3, 2.3, 3.2, -3.2, -3.2])
    bounds = [(-each, each) for each in np.abs(corner)]
    result = do.minimize(lambda x: np.exp(x.prod()), corner, bounds=bounds, constraints=limits)
    assert result.success
    assert result.nfev < 190


def test_the_units_of_constraints_follow_x():
    parabola = do.finite_max(lambda x: x[0] ** 2 - x[1])
    result = do.minimize(lambda x: -x[0], [0, 1], constraints=parabola)
    assert result.status is do.Status.UNBOUNDED
    assert result.nit < 150


def test_a_fall_that_round_off_stops_far_out_is_unbounded():
    assert case(623)[1].status is do.Status.UNBOUNDED


@pytest.mark.parametrize("seed", [0, 4, 28, 33, 39])
def test_a_pass_after_creeping_along_a_narrow_valley_is_no_success(seed):
    rng = np.random.default_rng(seed)
    size, penalty = rng.integers(3, 6), 10 ** rng.uniform(7, 14)
    bend, pull = rng.uniform(0.5, 2), 10 ** rng.uniform(-4, 0)
    start = rng.uniform(0.3, 1.5, size)
    start[-1] = bend * start[:-1] @ start[:-1]

    def valley(x):
        z = x[:-1]
        return 1 + penalty * (x[-1] - bend * z @ z) ** 2 + pull * (z - 1) @ (z - 1)

    result = do.minimize(valley, start, max_iterations=100)
    assert not result.success or result.fun == pytest.approx(1, rel=1e-6)


def test_a_long_step_of_the_verifier_sets_new_units():
    """Brown's badly scaled function, from zeros."""
    result = do.minimize(
        lambda x: 1 + (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2, [0, 0]
    )
    assert (result.success, result.fun) == (True, pytest.approx(1))

"""theta(x), h(x) and the multipliers, against closed forms and the paper's identities."""

import numpy as np
import pytest

import designopt as do
from designopt.theory import optimality


def test_one_piece_gives_steepest_descent():
    found = optimality(lambda x: x @ x, [1, -2], gamma=4)
    assert (found.theta, found.fun) == pytest.approx((-2.5, 5))
    assert found.direction == pytest.approx([-0.5, 1])
    assert found.multipliers == pytest.approx([1])


@pytest.mark.parametrize("solver", [None, do.SimplexDual()], ids=repr)
@pytest.mark.parametrize("p", [4, 1500])
def test_primal_and_dual_meet_with_a_gamma_for_each_piece(solver, p):
    rng = np.random.default_rng(p)
    values, slopes, gammas = rng.random(p), rng.normal(size=(p, 5)) + 1, rng.uniform(0.1, 9, p)
    pieces = do.finite_max(lambda x: values + slopes @ x, lambda x: slopes)
    found = optimality(pieces, np.zeros(5), gamma=gammas, direction_solver=solver)
    h, mu, gaps = found.direction, found.multipliers, values - values.max()
    assert mu.min() >= 0
    assert mu.sum() == pytest.approx(1)
    assert h == pytest.approx(-mu @ slopes / (mu @ gammas), abs=1e-6)
    assert (gaps + slopes @ h + gammas * (h @ h) / 2).max() == pytest.approx(found.theta, abs=1e-10)
    dual = mu @ gaps - np.sum((mu @ slopes) ** 2) / (2 * mu @ gammas)
    assert dual == pytest.approx(found.theta, abs=1e-10)


def test_delta_hides_the_far_side_of_a_kink():
    thetas = [optimality(lambda x: [x[0], -x[0]], [0.25], delta=each).theta for each in (0.4, 0.6)]
    assert thetas == pytest.approx([-0.5, -0.25 + 0.25**2 / 2])


def test_theta_vanishes_at_a_solution_and_the_peaks_are_named():
    error = do.semi_infinite_max(
        lambda x, t: x[0] + x[1] * t - t**2, do.Interval(0, 1), absolute=True, name="error"
    )
    found = optimality(error, do.minimize(error, [0, 0]))
    assert -1e-9 < found.theta <= 0
    assert found.multipliers == pytest.approx([1])
    shares = [
        sum(a.multiplier for a in found.active if abs(a.point - t) < 1e-4) for t in (0, 0.5, 1)
    ]
    assert shares == pytest.approx([0.25, 0.5, 0.25], abs=1e-6)
    assert "error" in str(found)


def test_the_two_signs_of_an_absolute_piece_share_a_multiplier():
    errors = do.finite_max(lambda x: [x[0] - 1, 3 * x[0] + 1, 0.1], absolute=True)
    assert optimality(errors, [0]).multipliers == pytest.approx([0.75, 0.25, 0])


def test_names_are_escaped_in_notebooks():
    shown = optimality(do.finite_max(lambda x: x, name="<b>"), [0])._repr_html_()
    assert "&lt;b&gt;" in shown


@pytest.mark.parametrize(
    ("objective", "x", "options", "message"),
    [
        (3, [0], {}, "objective must be"),
        (lambda x: x, [np.nan], {}, "x must be finite"),
        (np.log, [-1], {}, "x must be a point where objective is finite"),
        (do.finite_max(lambda x: x, lambda x: [[np.nan]]), [0], {}, "gradients are finite"),
        (lambda x: x, [0], {"gamma": [1, 2]}, "gamma must be one number"),
        (lambda x: x, [0], {"delta": -1}, "delta must be"),
        (lambda x: x, [0], {"direction_solver": do.SimplexDual}, "direction_solver must be"),
    ],
)
def test_bad_input_is_named(objective, x, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        optimality(objective, x, **options)

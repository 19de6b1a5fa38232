"""Observed rates of sequences, and of runs, whose rates are known."""

import numpy as np
import pytest

import designopt as do
from designopt.theory import observed_rate


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("ratio", [0.02, 0.5, 0.9, 0.9999])
@pytest.mark.parametrize(("limit", "unit"), [(0, 1), (-3, 1), (5e-8, 1e-8), (1e12, 1e8)])
def test_a_geometric_sequence_whether_cut_short_or_lost_in_round_off(known, ratio, limit, unit):
    rate = observed_rate(limit + unit * ratio ** np.arange(400), optimum=limit if known else None)
    assert (rate.kind, rate.order) == ("linear", 1)
    assert rate.ratio == pytest.approx(ratio, rel=0.01)
    assert 1 - rate.mean_ratio == pytest.approx(1 - ratio, rel=0.01)


def test_the_ratio_is_the_worse_of_two_that_alternate():
    rate = observed_rate(np.cumprod([1] + [0.9, 0.4] * 12), optimum=0)
    assert (rate.kind, rate.ratio, rate.mean_ratio) == (
        "linear",
        pytest.approx(0.9),
        pytest.approx(0.6),
    )


def test_a_slow_start_is_not_the_rate():
    rate = observed_rate(np.cumprod([1] + [0.99] * 10 + [0.3] * 20), optimum=0)
    assert (rate.kind, rate.ratio) == ("linear", pytest.approx(0.3))


def test_noise_is_left_out():
    noise = 1e-9 * np.random.default_rng(0).uniform(-1, 1, 80)
    values = 2 + 0.5 ** np.arange(80) + noise
    for options in ({}, {"noise": 1e-9}, {"optimum": 2}):
        rate = observed_rate(values, **options)
        assert (rate.kind, rate.ratio) == ("linear", pytest.approx(0.5, abs=0.01))


@pytest.mark.parametrize("optimum", [1, None])
@pytest.mark.parametrize("order", [1.6, 2, 3])
def test_the_order_of_a_superlinear_sequence(optimum, order):
    rate = observed_rate(1 + 0.8 ** (order ** np.arange(14.0)), optimum=optimum)
    assert (rate.kind, rate.order) == ("superlinear", pytest.approx(order, abs=0.3))


@pytest.mark.parametrize("optimum", [0, None])
@pytest.mark.parametrize("power", [1, 2])
def test_a_power_law_is_sublinear(optimum, power):
    assert observed_rate(np.arange(1.0, 300) ** -power, optimum=optimum).kind == "sublinear"


@pytest.mark.parametrize("values", [[1], [2, 2, 2], [3, 2, 1.5], [1, 2, 4, 8, 16, 32, 64]])
def test_no_rate_is_made_up(values):
    rate = observed_rate(values, optimum=0)
    assert rate.kind == "undetermined"
    assert np.isnan(rate.ratio)
    assert str(rate).startswith("No rate")


def test_a_diverging_run_has_no_rate():
    algorithm = do.Pshenichnyi(step_rule=do.FixedStep(length=1.5))
    result = do.minimize(lambda x: x @ x, [1.0], algorithm=algorithm, max_iterations=20)
    assert observed_rate(result).kind == "undetermined"


def test_a_steady_fall_that_was_cut_short_has_no_limit():
    rate = observed_rate([5, 4, 3, 2, 1])
    assert rate.kind == "undetermined"
    assert np.isnan(rate.optimum)


def test_a_piecewise_linear_run_ends_finitely():
    pieces = do.finite_max(lambda x: [x[0], -x[0]], lambda x: [[1], [-1]])
    rate = observed_rate(do.minimize(pieces, [5.5], algorithm=do.Pshenichnyi()))
    assert (rate.kind, rate.ratio) == ("finite", 0)


@pytest.mark.parametrize("budget", [30, 1000])
def test_steepest_descent_shows_the_rate_of_kantorovich(budget):
    algorithm = do.Pshenichnyi(step_rule=do.ExactLineSearch())
    bowl = do.finite_max(lambda x: 7 + x[0] ** 2 + 19 * x[1] ** 2, lambda x: [2, 38] * x)
    rate = observed_rate(do.minimize(bowl, [19, 1], algorithm=algorithm, max_iterations=budget))
    assert (rate.kind, rate.ratio) == ("linear", pytest.approx(0.9**2, abs=0.01))
    assert rate.optimum == pytest.approx(7, abs=1e-4)


def test_the_default_method_is_faster_than_linear():
    def pieces(x):
        return [x[0] ** 2 + x[1] ** 4, (2 - x) @ (2 - x), 2 * np.exp(x[1] - x[0])]

    assert observed_rate(do.minimize(pieces, [2, 2], tol=1e-13)).kind == "superlinear"


@pytest.mark.parametrize(
    ("run", "options", "message"),
    [
        ([], {}, "run must"),
        ([1, np.nan], {}, "run must be finite"),
        ("abc", {}, "run must be real numbers"),
        ([3, 2, 1], {"optimum": 2}, "optimum must not exceed"),
        ([3, 2, 1], {"optimum": np.nan}, "optimum must be"),
        ([3, 2, 1], {"noise": -1}, "noise must be"),
    ],
)
def test_bad_input_is_named(run, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        observed_rate(run, **options)

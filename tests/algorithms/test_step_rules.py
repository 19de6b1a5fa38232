"""Each step rule on lines whose answer is known, and then in whole runs."""

import numpy as np
import pytest

import designopt as do

SEARCHING = [do.Armijo(), do.Interpolation(), do.ExactLineSearch(), do.Nonmonotone()]


def parabola(best, **options):
    """A merit of 1 at step 0, falling to 0 at `best`."""
    return do.Line(lambda t: (t / best - 1) ** 2, value=1.0, predicted=-1 / best, **options)


def values_of(result):
    return np.array([each.fun for each in result.history])


def curved_kink(x):
    """The Maratos example: the minimum is -1 at (1, 0), on the unit circle."""
    return [-x[0], -x[0] + 20 * (x @ x - 1)]


@pytest.mark.parametrize(("alpha", "beta"), [(0.1, 0.5), (0.5, 0.8), (0.9, 0.3)])
@pytest.mark.parametrize("best", [3.0, 0.37, 1e-3])
def test_armijo_takes_the_largest_power_that_passes(alpha, beta, best):
    power = max(0, np.ceil(np.log((2 - alpha) * best) / np.log(beta)))
    assert do.Armijo(alpha=alpha, beta=beta).search(parabola(best)) == pytest.approx(beta**power)


@pytest.mark.parametrize("best", [1e-6, 0.3, 1.0, 2.5, 1e5])
def test_the_exact_search_finds_smooth_and_kinked_minima(best):
    assert do.ExactLineSearch().search(parabola(best)) == pytest.approx(best, rel=1e-7)
    kink = do.Line(lambda t: max(best - t, 5 * (t - best)), value=best, predicted=-0.5)
    assert do.ExactLineSearch().search(kink) == pytest.approx(best, rel=1e-9)


def test_the_exact_search_stops_at_the_limit():
    assert do.ExactLineSearch().search(parabola(9.0, limit=2.0)) == pytest.approx(2.0)


@pytest.mark.parametrize("rule", SEARCHING, ids=repr)
@pytest.mark.parametrize("merit", [lambda t: 2 + t, lambda t: np.nan, lambda t: -np.inf])
def test_no_step_is_taken_without_a_decrease(rule, merit):
    assert rule.search(do.Line(merit, value=1.0, predicted=-1.0)) == 0


@pytest.mark.parametrize("rule", SEARCHING, ids=repr)
def test_an_undefined_stretch_shortens_the_step(rule):
    line = do.Line(lambda t: 1 - t if t < 0.01 else np.nan, value=1.0, predicted=-0.5)
    assert 0 < rule.search(line) < 0.01


def test_a_fixed_step_evaluates_nothing_and_respects_the_limit():
    line = do.Line(pytest.fail, value=1.0, predicted=-1.0, limit=2.0)
    assert [do.FixedStep(length=each).search(line) for each in (0.3, 5)] == [0.3, 2.0]


def test_a_fixed_step_that_is_too_long_is_no_success():
    algorithm = do.Pshenichnyi(step_rule=do.FixedStep(length=1.5))
    result = do.minimize(lambda x: x @ x, [1.0], algorithm=algorithm)
    np.testing.assert_allclose(values_of(result)[:4], [1, 4, 16, 64], rtol=1e-5)
    assert not result.success
    assert result.fun == 1


def test_a_fixed_step_is_cut_where_the_problem_is_undefined():
    algorithm = do.Pshenichnyi(step_rule=do.FixedStep())
    result = do.minimize(
        lambda x: x[0] ** 2 / 2 - 0.1 * np.log(x[0]) + x[0],
        [9],
        algorithm=algorithm,
        max_iterations=1,
    )
    assert 0 < result.history[1].x[0] < 9


@pytest.mark.parametrize(("memory", "step"), [(0, 0.25), (1, 0.5), (2, 0.5), (3, 1.0), (99, 1.0)])
def test_nonmonotone_looks_back_as_far_as_its_memory(memory, step):
    # The merit is 16 at step 1, 2.25 at 1/2 and 1/16 at 1/4.
    line = parabola(0.2, history=[20.0, 0.5, 3.0])
    assert do.Nonmonotone(memory=memory).search(line) == step


def test_nonmonotone_without_memory_is_armijo():
    runs = [
        do.minimize(curved_kink, [0.8, 0.6], algorithm=do.Pshenichnyi(step_rule=rule))
        for rule in (do.Nonmonotone(memory=0), do.Armijo())
    ]
    np.testing.assert_array_equal(*map(values_of, runs))


def test_nonmonotone_rises_but_never_above_its_window():
    algorithm = do.Pshenichnyi(step_rule=do.Nonmonotone(memory=4))
    result = do.minimize(curved_kink, [0.8, 0.6], algorithm=algorithm)
    values = values_of(result)
    assert (np.diff(values) > 0).any()
    assert all(values[i] < values[max(0, i - 5) : i].max() for i in range(1, values.size))
    assert result.success
    assert result.fun == pytest.approx(-1, abs=1e-7)
    assert result.nfev < do.minimize(curved_kink, [0.8, 0.6], algorithm=do.Pshenichnyi()).nfev


def distances(x):
    return [x @ x, (x - 2) @ (x - 2)]


# The Lagrangians' curvature is at most 8, so a fixed step below 1/4 is stable with gamma = 1.
PROBLEMS = {
    "finite": (distances, {}, 2.0),
    "composite": (
        do.composite_max(lambda z: (z**2).sum(axis=1), [np.eye(2)] * 2, offsets=[[0, 0], [6, 8]]),
        {},
        25.0,
    ),
    "semi-infinite": (
        do.semi_infinite_max(lambda x, t: x[0] + x[1] * t - t**2, do.Interval(0, 1), absolute=True),
        {},
        0.125,
    ),
    "bounded": (distances, {"bounds": [(3, None), (None, None)]}, 9.0),
    "constrained": (distances, {"constraints": [do.finite_max(lambda x: x @ x - 0.5)]}, 4.5),
}


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("rule", [*SEARCHING, do.FixedStep(length=0.2)], ids=repr)
@pytest.mark.parametrize("kind", [do.Pshenichnyi, do.VariableMetric])
def test_every_rule_works_with_every_algorithm_and_problem(kind, rule, problem):
    objective, options, optimum = PROBLEMS[problem]
    result = do.minimize(objective, [4, -1], algorithm=kind(step_rule=rule), **options)
    assert result.success, result.message
    assert result.fun == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "name", "value", "error"),
    [
        (do.FixedStep, "length", 0, ValueError),
        (do.FixedStep, "length", np.inf, ValueError),
        (do.FixedStep, "length", "1", TypeError),
        (do.Nonmonotone, "memory", -1, ValueError),
        (do.Nonmonotone, "memory", 1.5, TypeError),
        (do.Nonmonotone, "alpha", 1, ValueError),
        (do.Nonmonotone, "beta", np.nan, ValueError),
        (do.Armijo, "beta", 0, ValueError),
    ],
)
def test_bad_settings_are_named(kind, name, value, error):
    with pytest.raises(error, match=f"{name} must be .* got"):
        kind(**{name: value})

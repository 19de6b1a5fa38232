"""Costly functions: `samples`, `vectorized=False`, workers and budgets."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import designopt as do
from designopt.problems import simulator
from designopt.problems.index_sets import samples_of

CUBIC_ERROR = 0.00552837  # of the best cubic for exp on [-1, 1]; Powell, Approximation Theory
DAMPER_BOUNDS = [(0.5, 1.5), (0.01, 0.5)]


def damper(x, w):
    link = x[0] ** 2 + 2j * w * x[1] * x[0]
    return 1 / abs(1 - w * w + 0.02j * w - 0.05 * w * w * link / (link - w * w))


def misfit(x, t):
    return np.polyval(x, t) - np.exp(t)


class Watched:
    def __init__(self, function):
        self.function, self.seen = function, []

    def __call__(self, x, y):
        self.seen.append((*x, *np.ravel(y)))
        return self.function(x, y)

    def count(self):
        assert len(set(self.seen)) == len(self.seen)
        return len(self.seen)


def costly(function, where, *arguments, **options):
    watched = Watched(function)
    return do.semi_infinite_max(watched, where, *arguments, vectorized=False, **options), watched


def cubic(**options):
    return costly(misfit, do.Interval(-1, 1, samples=60), absolute=True, **options)


@pytest.mark.parametrize("start", [[1, 0.1], [0.7, 0.05], [0.9, 0.2]])
def test_a_damper_takes_few_evaluations(start):
    function, watched = costly(damper, do.Interval(0.5, 1.5, samples=60))
    result = do.minimize(function, start, bounds=DAMPER_BOUNDS, tol=1e-3)
    assert result.success
    assert result.nfev == watched.count() <= 600
    true = damper(result.x, np.linspace(0.5, 1.5, 20_001)).max()
    assert result.fun == pytest.approx(true, rel=1e-4)
    assert true == pytest.approx(5.783765, rel=1e-3)  # SLSQP on 20,001 points
    assert "60 points sampled" in result.coverage


def test_a_magnitude_is_recognised_by_its_sign():
    function, watched = costly(lambda x, t: abs(misfit(x, t)), do.Interval(-1, 1, samples=60))
    result = do.minimize(function, [0, 0, 1, 1], tol=1e-3)
    assert result.success and watched.count() <= 600
    assert result.fun == pytest.approx(CUBIC_ERROR, rel=1e-3)


def test_a_function_that_is_positive_at_first_may_end_negative():
    function, _ = costly(lambda x, t: x[0] ** 2 - 1 + 0 * t, do.Interval(0, 1, samples=10))
    result = do.minimize(function, [3.0], tol=1e-3)
    assert result.success and result.fun == pytest.approx(-1, rel=1e-3)
    assert not do.verify(function, [1.0], tol=1e-3).success


def test_a_tight_tolerance_is_met_and_costs_more():
    counts = []
    for tol in 1e-2, 1e-8:
        function, watched = cubic()
        result = do.minimize(function, np.zeros(4), tol=tol)
        assert result.success
        assert result.fun == pytest.approx(CUBIC_ERROR, rel=max(tol, 1e-6))
        counts.append(watched.count())
    assert counts[0] < counts[1]


def test_a_peak_with_a_kink_is_climbed_to_the_tolerance():
    function, _ = costly(
        lambda x, t: (x[0] - 1) ** 2 + 2 - max(3 * (t - 0.4123), 0.4123 - t),
        do.Interval(0, 1, samples=20),
    )
    assert do.minimize(function, [0.0], tol=1e-4).fun == pytest.approx(2, rel=1e-4)


def test_noise_below_the_tolerance_does_no_harm():
    def noisy(x, w):
        return damper(x, w) * (1 + 1e-6 * np.sin(1e9 * (w + 1.3 * x[0] + x[1])))

    function, watched = costly(noisy, do.Interval(0.5, 1.5, samples=60))
    result = do.minimize(function, [1, 0.1], bounds=DAMPER_BOUNDS, tol=1e-3)
    assert result.success and watched.count() < 1000
    assert result.fun == pytest.approx(5.783765, rel=1e-3)


def test_a_peak_that_only_the_whole_sample_shows_is_found():
    def spiked(x, t):
        return (x[0] - t) ** 2 + 2 * np.exp(-(((t - 0.265) / 0.012) ** 2))

    function, _ = costly(spiked, do.Interval(0, 1, samples=60))
    result = do.minimize(function, [0.9], tol=1e-3)
    assert result.success and result.fun == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("given", [False, True])
def test_a_constraint(given):
    def outside(x, t):
        return x[0] * np.cos(t) + x[1] * np.sin(t) - 1

    jacobian = (lambda x, t: [np.cos(t), np.sin(t)]) if given else None
    disc, watched = costly(outside, do.Interval(0, 6, samples=60), jacobian)
    result = do.minimize(lambda x: -3 * x[0] - 4 * x[1], [0.1, 0.2], constraints=disc, tol=1e-3)
    assert result.success and watched.count() <= 600
    assert result.fun == pytest.approx(-5, rel=1e-3)
    assert np.hypot(*result.x) <= 1 + 1e-4


@pytest.mark.parametrize("s", [2, 3, 4])
def test_a_box_with_an_inner_peak(s):
    # The peak is at y = x / 2, where the value is |x - 1|^2 + |x|^2 / 4 + 1.
    def saddle(x, y):
        return (x - 1) @ (x - 1) + 1 + y[:2] @ x - y @ y

    function, watched = costly(saddle, do.Box([-1] * s, [1] * s, samples=60))
    result = do.minimize(function, [0.1, 1.5], tol=1e-3)
    assert result.success and watched.count() <= 600
    assert result.fun == pytest.approx(1.4, rel=1e-3)


def test_a_product_with_two_pieces_and_their_jacobian():
    where = do.Interval(1, 2, samples=10) * do.Box([-1], [1], samples=3) * do.Points([1.0, 1.5])
    assert samples_of(where) == 30

    def gain(y):
        return y[0] * (1 + 0.1 * y[1]) * y[2]

    function, watched = costly(
        lambda x, y: [x[0] * gain(y) - 1, 1 - x[0] * gain(y)],
        where,
        lambda x, y: [[gain(y)], [-gain(y)]],
    )
    result = do.minimize(function, [1.0], tol=1e-4)
    assert result.success and watched.count() <= 600
    assert result.fun == pytest.approx((3.3 - 0.9) / (3.3 + 0.9), rel=1e-4)


def test_a_vectorised_function_with_samples_repeats_no_point():
    seen = []

    def values(x, t):
        seen.extend((*x, each) for each in t)
        return misfit(x, t)

    bands = do.Interval(-1, 0, samples=30) | do.Interval(0, 1, samples=30) | do.Points([0.5])
    result = do.minimize(do.semi_infinite_max(values, bands, absolute=True), np.zeros(4), tol=1e-3)
    assert result.fun == pytest.approx(CUBIC_ERROR, rel=1e-3)
    assert len(set(seen)) == len(seen) < 1000


@pytest.mark.parametrize("options", [{"complex_step": True}, {"matrix": np.eye(4)[::-1]}])
def test_other_forms_of_function(options):
    result = do.minimize(cubic(**options)[0], np.zeros(4), tol=1e-4)
    assert result.fun == pytest.approx(CUBIC_ERROR, rel=1e-4)


def test_a_matrix_for_each_point():
    function = do.semi_infinite_max(
        lambda z, t: z[0] - np.exp(t), do.Interval(-1, 1, samples=40), lambda z, t: [1.0],
        matrix=lambda t: np.vander(t, 4)[:, None], absolute=True, vectorized=False,
    )  # fmt: skip
    result = do.minimize(function, np.zeros(4), tol=1e-4)
    assert result.fun == pytest.approx(CUBIC_ERROR, rel=1e-4)


def test_more_samples_than_the_default_find_a_narrower_peak():
    def spike(x, t):
        return x[0] + np.exp(-(((t - 0.400015) / 1e-6) ** 2))

    assert do.semi_infinite_max(spike, do.Interval(0, 1))([1.0]) < 1.001
    finer = do.semi_infinite_max(spike, do.Interval(0, 1, samples=400_000))
    assert finer([1.0]) == pytest.approx(2)


def test_workers_get_single_points_and_change_nothing():
    batches = []

    def workers(function, items):
        batches.append(len(items))
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(function, items))

    alone = do.minimize(do.maximum(cubic()[0], lambda x: -1.0), np.zeros(4), tol=1e-3)
    function, watched = cubic()
    both = do.maximum(function, lambda x: -1.0)
    shared = do.minimize(both, np.zeros(4), tol=1e-3, workers=workers)
    assert (shared.x == alone.x).all() and shared.nfev == alone.nfev
    assert max(batches) > 40 and watched.count() < shared.nfev


@pytest.mark.parametrize("most", [1, 40, 100, 200, 300])
@pytest.mark.parametrize("iterations", [1, None])
def test_max_evaluations_is_never_exceeded(most, iterations):
    function, watched = cubic()
    result = do.minimize(
        function, np.zeros(4), tol=1e-3, max_evaluations=most, max_iterations=iterations
    )
    assert watched.count() <= most
    if most > 1:
        true = np.abs(misfit(result.x, np.linspace(-1, 1, 2001))).max()
        assert result.fun == pytest.approx(true, rel=0.05)
    if result.status is do.Status.MAX_EVALUATIONS and 1 < most <= 100:
        assert "no thorough search" in result.coverage


def test_the_record_of_evaluations_is_bounded(monkeypatch):
    monkeypatch.setattr(simulator, "_CAPACITY", 20_000)
    function, context = cubic()[0], do.Context.unbounded(4)
    for k in range(30):
        function.pieces(np.full(4, 0.1 * k), context)
    assert len(context._scratch["ledger"]._pages) < 10


def test_a_point_where_the_simulator_fails_is_named():
    function, _ = costly(lambda x, t: np.nan if t == 1 else x[0], do.Interval(0, 1, samples=9))
    result = do.minimize(function, [1.0])
    assert result.status is do.Status.UNDEFINED and "y = 1" in result.message


def test_certify_takes_one_point_at_a_time():
    def wave(x, t):
        return x[0] * np.sin(t) * np.exp(-t)

    peak = -minimize_scalar(lambda t: -wave([2], t), (0, 1, 3), tol=1e-12).fun
    proof = do.certify(do.semi_infinite_max(wave, do.Interval(0, 3), vectorized=False), [2.0])
    assert proof.success and proof.lower - 1e-12 <= peak <= proof.upper
    corners = do.Box([0, 0], [1, 2], samples=8) | do.Points([[3, 1]])
    pair = do.semi_infinite_max(lambda x, y: [x[0] * y[0], y[1]], corners, vectorized=False)
    assert do.certify(pair, [2.0]).upper == pytest.approx(6)


def test_certify_finds_what_few_samples_miss():
    def spiked(x, t):
        return (x[0] - t) ** 2 + 2 * np.exp(-(((t - 0.265) / 0.002) ** 2))

    function = do.semi_infinite_max(spiked, do.Interval(0, 1, samples=10), vectorized=False)
    assert do.minimize(function, [0.9], tol=1e-3).fun == pytest.approx(0.25, rel=1e-3)
    result = do.minimize(function, [0.9], tol=1e-3, certify=True)
    assert result.success and result.fun == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("samples", "error"),
    [(1, ValueError), (10**7, ValueError), (2.5, TypeError), ("60", TypeError), (True, TypeError)],
)
def test_bad_samples(samples, error):
    with pytest.raises(error, match="samples must be"):
        do.Interval(0, 1, samples=samples)
    with pytest.raises(error, match="samples must be"):
        do.Box([0, 0], [1, 1], samples=samples)


def test_bad_functions():
    where = do.Interval(0, 1, samples=9)
    with pytest.raises(TypeError, match="vectorized must be True or False"):
        do.semi_infinite_max(misfit, where, vectorized="no")
    with pytest.raises(ValueError, match="at most 1,000,000"):
        do.Interval(0, 1, samples=2000) * do.Interval(0, 1, samples=2000)
    with pytest.raises(TypeError, match="pass vectorized=False"):
        do.semi_infinite_max(lambda x, t: float(t), where)([1.0])
    for values, message in [
        (lambda x, t: np.eye(2), "must be a number, or shape"),
        (lambda x, t: [1.0] * (1 + (t > 0.5)), "equally many pieces"),
        (lambda x, t: None, "got None"),
        (lambda x, t: 1j, "must be real"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            costly(values, where)[0]([1.0])
    with pytest.raises(ValueError, match=r"must have shape \(4,\)"):
        do.minimize(costly(misfit, where, lambda x, t: [1.0])[0], np.zeros(4))


def test_a_fit_does_not_hide_between_two_samples():
    function, _ = costly(misfit, do.Interval(-1, 1, samples=2), absolute=True)
    assert function([0, 0, np.sinh(1), np.cosh(1)]) == pytest.approx(0.5576, rel=1e-3)


def test_many_tolerances_cost_no_mixed_terms():
    where = do.Box([-1] * 20, [1] * 20, samples=60)
    function, watched = costly(lambda x, y: (x[0] - 1 + y.mean() / 10) ** 2 + 1, where)
    result = do.minimize(function, [3.0], tol=1e-3)
    assert result.success and result.fun == pytest.approx(1.01, rel=1e-3)
    assert watched.count() < 4000

"""Peaks that are narrow, hidden, moving or noisy, and what it costs to find them."""

import pickle

import numpy as np
import pytest

import designopt as do
from designopt.problems.context import probing
from designopt.problems.search import sampler
from designopt.problems.search.accuracy import Accuracy
from designopt.problems.search.ascent import ascend


class Recorded:
    """A function that keeps the index points of every call."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, x, y):
        self.calls.append(y)
        return self.function(x, y)

    @property
    def points(self):
        return sum(map(len, self.calls))


def cube(dimension):
    return do.Box([-1] * dimension, [1] * dimension)


def worst_case(phi, index_set):
    return do.semi_infinite_max(lambda x, y: phi(y), index_set)([0])


def mode(w, centre, q):
    """The magnitude of a band-pass mode. Its peak is exactly 1, at `centre`."""
    return 1 / np.hypot(1, q * (w / centre - centre / w))


def hump(w):
    return 1 / np.abs(1 - w**2 + 1j * w)


def spike(distance, width):
    return np.exp(-((distance / width) ** 2))


@pytest.mark.parametrize(
    ("tolerances", "axis", "q"), [(1, 1, 1e4), (3, 0, 1e3), (3, 2, 1e4), (6, 6, 1e3), (16, 5, 1e3)]
)
def test_a_resonance_is_found_and_followed_whichever_coordinate_is_the_frequency(
    tolerances, axis, q
):
    best = np.linspace(-1.4, 1.3, tolerances)

    def gain(y):
        w, z = y[:, axis], np.delete(y, axis, axis=1)
        centre = 3.3 / np.sqrt((1 + 0.5 / tolerances * z).prod(axis=1))
        return np.maximum(hump(w), (3 - ((z - best) ** 2).mean(axis=1) / 4) * mode(w, centre, q))

    ones = np.ones(tolerances)
    box = do.Box(np.insert(-ones, axis, 0.1), np.insert(ones, axis, 10))
    expected = 3 - ((best - best.clip(-1, 1)) ** 2).mean() / 4
    assert worst_case(gain, box) == pytest.approx(expected, rel=1e-9)


def test_a_mode_that_shows_only_when_two_tolerances_differ():
    def gain(y):
        w, mistuning = y[:, 0], y[:, 1] - y[:, 2]
        return np.maximum(hump(w), 0.7 * np.abs(mistuning) * mode(w, 3.7 + y[:, 3] / 50, 1e4))

    index_set = do.Interval(0.1, 100, log=True) * cube(5)
    assert worst_case(gain, index_set) == pytest.approx(1.4, rel=1e-9)


def test_a_mode_that_shows_only_at_the_worst_corner():
    def gain(y):
        w, strain = y[:, 0], y[:, 1:].mean(axis=1)
        return hump(w) + strain / 10 + 5 * np.maximum(10 * strain - 9, 0) * spike(w - 7.3, 5e-3)

    assert worst_case(gain, do.Interval(0.1, 10) * cube(12)) == pytest.approx(
        5.1 + hump(7.3), rel=1e-8
    )


def test_a_ridge_that_is_highest_where_it_leaves_the_box():
    def gain(y):
        w, z = y[:, 0], y[:, 1:]
        centre = 9.7 * np.exp(z @ [0.05, 0.02])
        return (2 + z @ [0.1, 0.1]) * mode(w, centre, 1e4)

    # The crest stays in the band while 0.05 z0 + 0.02 z1 <= log(10 / 9.7). Just beyond, the gain
    # at the band's edge falls by 1e8 times the square of the detuning, so little more is won.
    expected = 2.1 + 0.1 * (np.log(10 / 9.7) - 0.02) / 0.05
    assert worst_case(gain, do.Box([1, -1, -1], [10, 1, 1])) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("dimension", [2, 4])
def test_the_points_of_a_sample_differ_in_every_coordinate(dimension):
    psi = do.semi_infinite_max(phi := Recorded(lambda x, y: y.sum(axis=1)), cube(dimension))
    psi([0])
    first_of_thorough = next(y for y in phi.calls if len(y) == 4200)
    inner = first_of_thorough[(np.abs(first_of_thorough) < 1).all(axis=1)]
    assert min(len(np.unique(each)) for each in inner.T) > 0.9 * len(inner)


def test_a_ridge_without_flanks_is_followed():
    def phi(y):
        return y[:, 0] / 10 + (2 + y[:, 1:].mean(axis=1)) * spike(y[:, 0] - y[:, 1:] @ tilt, 1e-4)

    tilt = np.array([0.2, -0.1, 0.3, 0.1])
    assert worst_case(phi, cube(5)) == pytest.approx(3.05, rel=1e-8)


def test_a_mode_that_is_low_where_it_is_crossed():
    """It lies in a trough of many ripples, and stands above them only near one corner."""

    def phi(y):
        height = 0.5 + 2 * ((1 + y[:, 1:].mean(axis=1)) / 2) ** 6
        return np.cos(80 * np.pi * y[:, 0]) + height * spike(y[:, 0] - 0.3125, 1e-4) + y[:, 1] / 1e3

    assert worst_case(phi, do.Interval(0, 1) * cube(8)) == pytest.approx(1.501, rel=1e-8)


def test_narrow_smooth_peaks_need_no_evolution_strategy():
    phi = Recorded(lambda x, y: np.cos(90 * y).sum(axis=1) - (y**2).sum(axis=1))
    pieces = do.semi_infinite_max(phi, cube(2)).pieces(np.zeros(1), do.Context.unbounded(1))
    assert phi.points < 3000
    assert pieces.refined().value == pytest.approx(2, rel=1e-12)


def test_an_ascent_leaves_a_saddle():
    def saddle(u, _):
        return (u[:, 0] - 0.5) * (u[:, 1] - 0.5)

    heights = np.zeros(1)
    ascend(saddle, np.full((1, 2), 0.5), heights, Accuracy(1.0, 1e-15, 1e-13, 0.0))
    assert heights == 0.25


def test_tolerances_that_end_at_a_face_cost_one_point_each():
    phi = Recorded(lambda x, y: np.exp(y / 9) @ np.cos(np.arange(30)))
    do.semi_infinite_max(phi, cube(30)).pieces(np.zeros(1), do.Context.unbounded(1))
    assert phi.points < 4000


def test_hills_are_found_one_coordinate_at_a_time():
    centre = np.linspace(-0.7, 0.7, 20)
    peak = worst_case(
        lambda y: (np.cos(7 * (y - centre)) - (y - centre) ** 2).sum(axis=1), cube(20)
    )
    assert peak == pytest.approx(20, rel=1e-10)


def test_a_corner_that_almost_ties_is_a_piece():
    psi = do.semi_infinite_max(lambda x, y: y @ x, cube(12))
    x = np.r_[1e-3, np.ones(11)]
    pieces = psi.pieces(x, do.Context.unbounded(12))
    assert pieces.values_at(np.r_[-1, x[1:]]).max() == pytest.approx(12)


def test_a_refused_step_adds_every_peak_that_overtook():
    def phi(x, t):
        return 1 - t + x[0] * (spike(t - 0.41, 0.02) + spike(t - 0.72, 0.02))

    psi, context = do.semi_infinite_max(phi, do.Interval(0, 1)), do.Context.unbounded(1)
    here, trial = psi.pieces(np.zeros(1), context), psi.pieces(np.array([3.0]), context)
    added = np.sort(here.extended(trial).values_at(trial.x))[-2:]
    assert added == pytest.approx([3.28, 3.59], abs=1e-3)


def test_each_of_many_pieces_is_ascended():
    def phi(x, y):
        flat = 1 + np.cos(9 * y.sum(axis=1))[:, None] / 100 - np.arange(40) / 1e3
        return np.c_[flat, 2 - 100 * ((y - 0.3) ** 2).sum(axis=1)]

    psi = do.semi_infinite_max(phi, cube(9))
    assert psi.pieces(np.zeros(1), do.Context.unbounded(1)).value == pytest.approx(2)


def test_the_sample_grows_when_it_misses_many_peaks():
    def phi(x, t):
        return spike(np.sin(100 * (t - x[0])), 0.03) * (1 - (t - x[0]) ** 2) + t / 1e3

    psi, context = do.semi_infinite_max(phi, do.Interval(0, 1)), do.Context.unbounded(1)
    centres = np.arange(1, 21) * 0.618 % 1
    for centre in centres[:10]:
        psi.pieces(np.array([centre]), context).refined()
    found = [psi.pieces(np.array([centre]), context).value for centre in centres[10:]]
    assert np.isclose(found, 1 + centres[10:] / 1e3, rtol=0, atol=1e-6).mean() >= 0.7


def test_a_faint_spike_on_a_hill_is_kept():
    """It is too low for the grid's curvature to mark it as narrow."""

    def phi(x, t):
        return 1 - (t - 0.5) ** 2 + 3e-5 * spike(t - 0.5023, 5e-5)

    psi, context = do.semi_infinite_max(phi, do.Interval(0, 1)), do.Context.unbounded(1)
    before = psi.pieces(np.zeros(1), context)
    highest = before.refined().value
    before.accept(np.arange(1))
    assert psi.pieces(np.zeros(1), context).value == pytest.approx(highest, abs=1e-10)
    assert highest > 1 + 2e-5


def test_a_new_spike_does_not_displace_a_known_one():
    start = sampled_point(do.Interval(0, 1))[0]

    def phi(x, t):
        return 2 * spike(t - start - x[0] / 9, 1e-7) + x[0] * spike(t - 1 + start, 1e-4)

    psi, context = do.semi_infinite_max(phi, do.Interval(0, 1)), do.Context.unbounded(1)
    psi.pieces(np.zeros(1), context)
    assert psi.pieces(np.ones(1), context).refined().value == pytest.approx(2)


def test_creases_that_meet():
    normals = np.random.default_rng(0).normal(size=(4, 2)).T
    peak = worst_case(
        lambda y: 1 - np.abs((y - 0.3) @ normals.T).sum(axis=1) - ((y - 0.3) ** 2).sum(axis=1),
        cube(4),
    )
    assert peak == pytest.approx(1, rel=1e-8)


def sidelobes(weights, y):
    """The power of an array whose elements' gains are uncertain by 2%; y[:, 0] is the angle."""
    phases = np.exp(1j * np.pi * y[:, :1] * np.arange(weights.size))
    return np.abs((weights * (1 + 0.02 * y[:, 1:]) * phases).sum(axis=1)) ** 2


def highest_sidelobe(weights, edge):
    """At each angle the sums form a polygon, whose corners can be listed."""

    def at(angles):
        z = weights * np.exp(1j * np.pi * angles[:, None] * np.arange(weights.size))
        signs = np.sign((z[:, None] * (z.conj() * np.exp(1j * (np.pi / 2 + 1e-9)))[..., None]).real)
        spread, nominal = 0.02 * (signs * z[:, None]).sum(axis=2), z.sum(axis=1)[:, None]
        return np.maximum(abs(nominal + spread), abs(nominal - spread)).max(axis=1) ** 2

    angles = np.linspace(edge, 1, 1401)
    near = angles[np.argsort(-at(angles))[:6], None] + np.linspace(-5e-4, 5e-4, 201)
    return at(near.ravel().clip(edge, 1)).max()


def test_smooth_peaks_among_many_tolerances_are_cheap():
    def weights(x):
        return np.r_[x, x[::-1]] / (2 * x.sum())

    phi = Recorded(lambda x, y: sidelobes(weights(x), y))
    psi = do.semi_infinite_max(phi, do.Interval(3 / 16, 1) * cube(16))
    result = do.minimize(psi, np.ones(8), bounds=[(0.01, 2)] * 8)
    assert result.success
    assert result.fun == pytest.approx(highest_sidelobe(weights(result.x), 3 / 16), rel=1e-7)
    assert phi.points < 1_500_000


def test_the_best_of_a_million_corners():
    rng = np.random.default_rng(3)
    factor = rng.normal(size=(20, 20))
    halves = 2.0 * np.indices((2,) * 10).reshape(10, -1).T - 1
    first, second = halves @ factor[:10], halves @ factor[10:]
    every = (first**2).sum(axis=1)[:, None] + 2 * first @ second.T + (second**2).sum(axis=1)
    found = worst_case(lambda y: ((y @ factor) ** 2).sum(axis=1), cube(20))
    assert found == pytest.approx(every.max(), rel=1e-12)


def sampled_point(index_set):
    """Return an inner point that every ordinary search of a function of one variable samples."""
    phi = Recorded(lambda x, y: 0 * y.reshape(len(y), -1)[:, 0])
    do.semi_infinite_max(phi, index_set).pieces(np.zeros(1), do.Context.unbounded(1))
    rows = phi.calls[0].reshape(len(phi.calls[0]), -1)
    return rows[np.abs(rows - 0.3).max(axis=1).argmin()]


def lucky_spike(index_set, path, height):
    """A spike across y[0] that only a search at x = 0 can see, as it then lies on the sample."""
    start = sampled_point(index_set)[0]

    def phi(x, y):
        y = y.reshape(len(y), -1)
        slope = y[:, 0] / 10 - y[:, 1:].sum(axis=1) / 5
        narrow = height(x[0]) * spike(y[:, 0] - start - path(x[0]), 1e-7)
        return (x[0] - 1) ** 2 + np.maximum(slope, narrow + slope - y[:, 0] / 10)

    return do.semi_infinite_max(phi, index_set)


SETS = [do.Interval(0, 1), do.Box([0, 0], [1, 1])]


@pytest.mark.parametrize("index_set", SETS, ids=["interval", "box"])
@pytest.mark.parametrize("path", [lambda x: 0.2 * x, lambda x: np.sin(3 * x) / 8])
def test_a_spike_that_was_seen_once_is_followed_as_it_moves(index_set, path):
    psi = lucky_spike(index_set, path, lambda x: 1 + x**2)
    assert psi([0.5]) < 1  # unaided, even the thorough search misses it
    context = do.Context.unbounded(1)
    for x in 0, 0.6, 1, -0.03, 0.999, 0.5:
        found = psi.pieces(np.array([x], float), context).value
        assert found == pytest.approx((x - 1) ** 2 + 1 + x**2, rel=1e-8)


def test_a_mode_that_only_trial_points_see_does_not_stall_the_run():
    def gain(x, w):
        main = 1 / (1 - w**2 + 2j * x[0] * w)
        weak = 3e-3 * x[1] / (1 - (w / 2.7355) ** 2 + 1e-3j * w / 2.7355)
        return np.abs(main + weak) + x[0] + 1 / x[1]

    band, bounds = do.Interval(0.1, 100), [(0.01, 1), (0.1, 10)]
    result, told = (
        do.minimize(do.semi_infinite_max(gain, each), [0.3, 1], bounds=bounds)
        for each in (band, band | do.Interval(2.72, 2.75))
    )
    assert result.success
    assert result.fun == pytest.approx(told.fun, rel=1e-6)


@pytest.mark.parametrize("index_set", SETS, ids=["interval", "box"])
def test_a_spike_at_a_trial_point_is_found_at_an_earlier_iterate(index_set):
    psi, context = lucky_spike(index_set, lambda x: x / 9, lambda x: 2), do.Context.unbounded(1)
    iterate = psi.pieces(np.ones(1), context).refined()
    assert iterate.value < 1
    psi.pieces(np.zeros(1), context)
    assert iterate.refined().value == pytest.approx(2)


@pytest.mark.parametrize("index_set", SETS, ids=["interval", "box"])
def test_a_spike_is_remembered_while_it_is_gone(index_set):
    psi = lucky_spike(index_set, lambda x: x / 9, lambda x: max(2 - x * x, 0))
    context = do.Context.unbounded(1)
    for x in [0, 1, *range(2, 12)]:
        psi.pieces(np.array([x], float), context)
    assert psi.pieces(np.ones(1), context).value == pytest.approx(1)
    assert psi.pieces(np.array([0.5]), context).value == pytest.approx(2)


def test_a_broad_peak_in_a_large_box_is_not_lost():
    """Only at x = 0 is its hill so wide that a sample finds it."""
    centre = np.linspace(-0.6, 0.6, 8)

    def phi(x, y):
        width = 0.1 if x[0] else 3.0
        return np.maximum(y[:, 0], 2 - ((y - centre) ** 2).sum(axis=1) / width**2)

    psi, context = do.semi_infinite_max(phi, cube(8)), do.Context.unbounded(1)
    assert psi([1]) == pytest.approx(1)
    psi.pieces(np.zeros(1), context)
    assert psi.pieces(np.ones(1), context).value == pytest.approx(2)


@pytest.mark.parametrize("index_set", [do.Interval(0, 1), cube(4)], ids=["interval", "box"])
def test_hints_stay_bounded(index_set):
    psi = do.semi_infinite_max(
        lambda x, y: np.sin(x[0] + 40 * x[0] * y).reshape(len(y), -1).sum(axis=1), index_set
    )
    context, sizes = do.Context.unbounded(1), []
    for x in np.linspace(10, 20, 60) / (1 if index_set.shape == () else 50):
        psi.pieces(np.array([x]), context).accept(np.arange(2))
        sizes.append(len(pickle.dumps(context.memory)))
    assert sizes[-1] < 1.2 * sizes[40] < 50_000


def damper(x, w):
    link = x[0] ** 2 + 2j * w * x[1] * x[0]
    return 1 / abs(1 - w * w + 0.02j * w - 0.05 * w * w * link / (link - w * w))


@pytest.mark.parametrize("tolerances", [0, 3])
@pytest.mark.parametrize("noise", [1e-6, 1e-4])
def test_noise_ends_soon_and_is_named(tolerances, noise):
    rng, band = np.random.default_rng(1), do.Interval(0.5, 1.5)
    index_set, bounds = band * cube(tolerances) if tolerances else band, [(0.5, 1.5), (0.01, 0.5)]

    def clean(x, y):
        y = y.reshape(len(y), -1)
        return damper(x, y[:, 0]) * (1 + y[:, 1:].sum(axis=1) / 100)

    phi = Recorded(lambda x, y: clean(x, y) * (1 + noise * rng.normal(size=len(y))))
    result = do.minimize(do.semi_infinite_max(phi, index_set), [1, 0.1], bounds=bounds)
    exact = do.semi_infinite_max(clean, index_set)
    assert exact(result.x) <= do.minimize(exact, [1, 0.1], bounds=bounds).fun * (1 + 100 * noise)
    assert phi.points < 2_000_000
    assert "noise of about" in result.coverage
    assert not (result.success and noise > 1e-5)


def test_a_luckier_sample_is_no_missed_peak_but_a_real_one_is():
    rng = np.random.default_rng(0)

    def phi(x, t):
        return 1e-4 * rng.normal(size=t.size) - (t - 0.5) ** 2 + x[0] * spike(t - 0.7123, 2e-4)

    psi = do.semi_infinite_max(phi, do.Interval(0, 1))
    pieces = psi.pieces(np.zeros(1), do.Context.unbounded(1))
    assert pieces.refined() is pieces
    assert ", 1 peak polished" in pieces.coverage()
    assert psi([0.06]) == pytest.approx(0.06 - 0.2123**2, abs=1e-3)


@pytest.mark.parametrize("index_set", [do.Interval(0, 1), cube(3)], ids=["interval", "box"])
@pytest.mark.parametrize("derivative", [{}, {"complex_step": True}])
@pytest.mark.parametrize("budget", [50, 2000, 9000])
def test_evaluations_are_counted_by_the_point(index_set, derivative, budget):
    def sides(x, y):
        error = x[0] + x[1] * (t := y.reshape(len(y), -1)[:, 0]) - np.exp(t)
        return np.c_[error, -error]

    psi = do.semi_infinite_max(phi := Recorded(sides), index_set, **derivative)
    result = do.minimize(psi, [0, 0], max_evaluations=budget)
    assert result.status is do.Status.MAX_EVALUATIONS
    assert phi.points <= budget
    assert result.nfev == len(phi.calls)
    if np.isfinite(result.fun):
        assert "no thorough search" in result.coverage


@pytest.mark.parametrize("limit", [5, 300, 3000])
def test_a_deadline_is_kept_inside_a_search(monkeypatch, limit):
    """On this clock each index point takes a second, and nothing else takes any time."""
    phi = Recorded(lambda x, t: np.polyval(x, t) - np.exp(t))
    monkeypatch.setattr(sampler.time, "time", lambda: 1e9 + phi.points)
    psi = do.semi_infinite_max(phi, do.Interval(-1, 1), absolute=True)
    assert do.minimize(psi, np.zeros(2), max_time=limit).status is do.Status.MAX_TIME
    assert phi.points <= limit + 25


@pytest.mark.parametrize("seed", range(3))
def test_a_floor_that_no_design_lowers_is_a_solution(seed):
    # With gain errors of 10% and alternating signs, any symmetric array has a sidelobe of 0.01.
    def sidelobe(x, y):
        weights = np.r_[x, x[::-1]] / (2 * x.sum()) * (1 + 0.1 * y[:, 1:])
        return np.abs((weights * np.exp(1j * np.pi * y[:, :1] * np.arange(6))).sum(axis=1)) ** 2

    recorded = Recorded(sidelobe)
    function = do.semi_infinite_max(recorded, do.Interval(0.5, 1) * cube(6))
    start = 1 + 0.05 * np.random.default_rng(seed).normal(size=3)
    result = do.minimize(function, start, bounds=[(0.01, 2)] * 3)
    assert result.success and result.fun == pytest.approx(0.01, rel=1e-9)
    assert recorded.points < 400_000


def test_a_gradient_that_is_only_round_off_is_zero():
    def values(x, y):
        return np.where(y == 0, (0.1 * x[0] + 0.1 * x[1]) / x.sum(), np.exp(30 * x[0] - 40))

    function = do.semi_infinite_max(values, do.Points([0, 1]))
    for x in np.random.default_rng(0).uniform(1, 1.5, (20, 2)):
        gradients = function.pieces(x, do.Context.unbounded(2)).gradients(np.arange(2))
        assert not gradients[0].any() and gradients[1, 0] > 0


def test_a_box_is_sampled_again_only_after_a_real_step():
    recorded = Recorded(lambda x, y: (x[0] + y @ np.linspace(0.5, 1, 12)) ** 2)
    function, context = do.semi_infinite_max(recorded, cube(12)), do.Context.unbounded(1)

    def cost(x):
        before = recorded.points
        pieces = function.pieces(np.array([x]), context)
        assert pieces.value == pytest.approx((x + 9) ** 2)
        pieces.accept(pieces.values.argmax(keepdims=True))
        return recorded.points - before

    _, near, far = cost(1.0), cost(1.01), cost(2.0)
    assert near < far - 600
    with probing(context):
        assert cost(3.0) < near / 2


def test_tolerances_reach_their_faces_without_mixed_terms():
    recorded, slopes = Recorded(lambda _, y: y @ slopes), np.linspace(0.5, 1, 20)
    places = np.full((1, 20), 0.4)
    ascend(lambda y, _: recorded(None, y), places, places @ slopes, Accuracy(15, 1e-14, 1e-12, 0))
    assert (places == 1).all() and recorded.points < 20 * 19 / 2

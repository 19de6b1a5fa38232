"""The plots draw the right data."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint

import designopt as do
from designopt import plots


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


def drawn(ax, label):
    (line,) = [each for each in ax.lines if each.get_label().startswith(label)]
    data = line.get_xydata()
    return data[np.lexsort(data.round(4).T[::-1])]


def line_error(index_set, **options):
    return do.semi_infinite_max(
        lambda x, t: x[0] + x[1] * np.ravel(t) - np.ravel(t) ** 2,
        index_set,
        absolute=True,
        **options,
    )


def test_convergence_shows_a_known_linear_rate():
    # With gamma = 4, each step halves x, and theta is -x^2 / 2.
    square = do.finite_max(lambda x: x**2 + 1, lambda x: 2 * x)
    result = do.minimize(square, [1], algorithm=do.Pshenichnyi(gamma=4), max_iterations=5)
    ax = plots.convergence(result, optimum=1)
    assert_allclose(drawn(ax, "|worst case")[:, 1], 0.25 ** np.arange(6))
    assert_allclose(drawn(ax, "predicted")[:5, 1], 0.25 ** np.arange(5) / 2)
    assert len(ax.lines) == 2 and ax.get_yscale() == "log"


def test_convergence_shows_the_violation_and_overlays_runs():
    result = do.minimize(np.sum, [3, 4], constraints=do.finite_max(lambda x: x @ x - 1))
    assert drawn(plots.convergence(result), "violation")[0, 1] == 24
    _, ax = plt.subplots()
    assert all(plots.convergence(result, label=name, ax=ax) is ax for name in "ab")
    assert ax.get_legend_handles_labels()[1] == ["a", "b"]


def test_convergence_of_runs_that_took_no_step():
    with pytest.raises(ZeroDivisionError) as caught:
        do.minimize(lambda x: 1 / 0, [1])
    for result in caught.value.result, do.minimize(lambda x: np.nan, [1]):
        assert "ended at its start" in plots.convergence(result).texts[0].get_text()


@pytest.mark.parametrize(
    "index_set",
    [
        do.Interval(1, 2),
        do.Interval(1, 2, log=True),
        do.Box([1], [2]),
        do.Points(np.linspace(1, 2, 11)),
        do.Interval(1, 1.2) | do.Points([1.5]) | do.Interval(1.9, 2),
    ],
    ids=repr,
)
def test_a_curve_with_its_binding_points(index_set):
    error = line_error(index_set)
    ax = plots.semi_infinite(error, do.minimize(error, [0, 0]))
    assert_allclose(drawn(ax, "binding"), [[1, -0.125], [1.5, 0.125], [2, -0.125]], atol=1e-5)
    assert_allclose(drawn(ax, "worst case")[:, 1], 0.125)
    curves = ax.lines[: len(index_set.parts)]
    t, heights = np.concatenate([each.get_xydata() for each in curves]).T
    assert_allclose(heights, 0.125 - (t - 1.5) ** 2, atol=1e-7)
    assert (t.min(), t.max()) == pytest.approx((1, 2))
    assert len({each.get_color() for each in curves}) == 1
    assert (ax.get_xscale() == "log") == getattr(index_set, "log", False)


def test_zero_stays_visible_beside_a_logarithmic_interval():
    ax = plots.semi_infinite(line_error(do.Points([0]) | do.Interval(0.1, 10, log=True)), [1, 1])
    assert ax.get_xscale() == "symlog" and ax.get_xlim()[0] <= 0


def test_a_narrow_peak_is_drawn_at_its_full_height():
    resonance = do.semi_infinite_max(
        lambda x, w: 1 / np.abs(1 - w**2 + 2j * x[0] * w), do.Interval(0.1, 7, log=True)
    )
    ax = plots.semi_infinite(resonance, [1e-4])
    assert drawn(ax, "value")[:, 1].max() == pytest.approx(5000, rel=1e-6)
    assert_allclose(drawn(ax, "worst point"), [[1, 5000]], rtol=1e-6)


@pytest.mark.parametrize(
    ("values", "matrix"),
    [
        (lambda z, t: z[0] + z[1] * t, [[1, 1], [0, 2]]),
        (lambda z, t: z[:, 0], lambda t: np.stack((1 + 0 * t, 1 + 2 * t), axis=1)[:, None]),
    ],
)
def test_matrix_forms(values, matrix):
    function = do.semi_infinite_max(values, do.Interval(0, 1), matrix=matrix)
    t, heights = drawn(plots.semi_infinite(function, [1, 2]), "value").T
    assert_allclose(heights, 3 + 4 * t)


def test_unnamed_functions_get_only_their_own_points():
    # The least x that lies above 4 t (1 - t) is 1, which touches at t = 1/2.
    span = do.Interval(0, 1)
    objective = do.semi_infinite_max(lambda x, t: x[0] + t, span)
    tight = do.semi_infinite_max(lambda x, t: 4 * t * (1 - t) - x[0], span)
    loose = do.semi_infinite_max(lambda x, t: -t - x[0], span)
    result = do.minimize(objective, [3], constraints=[tight, loose])
    assert_allclose(drawn(plots.semi_infinite(objective, result), "binding"), [[1, 2]])
    assert_allclose(drawn(plots.semi_infinite(tight, result), "binding"), [[0.5, 0]], atol=1e-6)
    ax = plots.semi_infinite(loose, result)
    assert_allclose(drawn(ax, "worst point"), [[0, -1]])
    assert_allclose(drawn(ax, "limit")[:, 1], 0)


def test_unnamed_functions_that_nearly_agree_are_told_apart():
    span = do.Interval(0, 1)
    lower = do.semi_infinite_max(lambda x, t: 1e6 + x[0] ** 2 + t - 1, span)
    upper = do.semi_infinite_max(lambda x, t: 1e6 + x[0] ** 2 + t, span)
    result = do.minimize(do.maximum(lower, upper), [3])
    assert_allclose(drawn(plots.semi_infinite(upper, result), "binding"), [[1, 1e6 + 1]])
    assert_allclose(drawn(plots.semi_infinite(lower, result), "worst point"), [[1, 1e6]])


def test_a_limit_other_than_zero():
    # The steepest line that stays within 1 of t^2 on [0, 1] misses it by -1 at 0 and by 1 at 1.
    error = line_error(do.Interval(0, 1))
    result = do.minimize(
        lambda x: -x[1], [0, 0], constraints=NonlinearConstraint(error, -np.inf, 1)
    )
    ax = plots.semi_infinite(error, result)
    assert_allclose(drawn(ax, "limit ±1")[:, 1], 1)
    assert_allclose(drawn(ax, "binding"), [[0, -1], [1, 1]])


def test_the_members_of_a_maximum_share_the_axes():
    left = line_error(do.Interval(1, 1.6), name="cost in $, $x^")
    both = do.maximum(left, lambda x: -1.0, line_error(do.Interval(1.8, 2)))
    ax = plots.semi_infinite(both, do.minimize(both, [0, 0]))
    assert_allclose(drawn(ax, "binding")[:, 0], [1, 1.5, 2], atol=1e-5)
    assert ax.get_legend_handles_labels()[1][:2] == [r"cost in \$, \$x^", "member 1"]


def test_a_map_over_a_union():
    # The smallest circle round this set has (0, 0) and (4, 3) as a diameter.
    index_set = do.Box([0, 0], [1, 2]) | do.Points([[4, 3], [2, 2]]) | do.Box([2, 1], [3, 1])
    distance = do.semi_infinite_max(lambda x, y: ((y - x) ** 2).sum(axis=1), index_set)
    ax = plots.semi_infinite(distance, do.minimize(distance, [0, 0]))
    assert_allclose(drawn(ax, "binding points (worst case 6.25)"), [[0, 0], [4, 3]], atol=1e-9)
    mesh, *dots = ax.collections
    places = [mesh.get_coordinates(), *(each.get_offsets() for each in dots)]
    for shown, y in zip(ax.collections, places, strict=True):
        assert_allclose(shown.get_array(), ((y - [2, 1.5]) ** 2).sum(axis=-1), atol=1e-3)
        assert shown.norm is mesh.norm
    assert places[0][[0, -1], [0, -1]].tolist() == [[0, 0], [1, 2]]


def test_a_slice_of_a_larger_box():
    function = do.semi_infinite_max(lambda x, y: y @ x, do.Box([0, 5, 0], [1, 5, 2]))
    ax = plots.semi_infinite(function, [1, 1, -1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y[0]", "y[2]")
    assert_allclose(drawn(ax, "worst point (worst case 6)"), [[1, 0]])


def test_a_function_that_is_undefined_in_places_is_still_drawn():
    function = do.semi_infinite_max(lambda x, t: np.sqrt(t - x[0]), do.Interval(0, 1))
    t, heights = drawn(plots.semi_infinite(function, [0.5]), "value").T
    assert_allclose(heights[t > 0.5] ** 2, t[t > 0.5] - 0.5)


SQUARE = do.semi_infinite_max(lambda x, y: y.sum(axis=1), do.Box([0, 0], [1, 1]))
CUBE = do.semi_infinite_max(lambda x, y: y.sum(axis=1), do.Box([0, 0, 0], [1, 1, 1]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: plots.convergence([1]), TypeError, "result must be an instance of Result"),
        (lambda: plots.semi_infinite(np.sin, [1]), TypeError, "function must be a SemiInfiniteMax"),
        (lambda: plots.semi_infinite(SQUARE, [np.nan]), ValueError, "result must be finite"),
        (lambda: plots.semi_infinite(SQUARE, [1], ax=3), TypeError, "ax must be an instance"),
        (lambda: plots.semi_infinite(CUBE, [1]), ValueError, "1 or 2 coordinates vary, got 3"),
        (lambda: plots.semi_infinite(do.maximum(SQUARE, SQUARE), [1]), ValueError, "each member"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
    assert not plt.get_fignums()


def test_a_map_over_a_product_has_a_logarithmic_axis():
    index_set = do.Interval(0, 1) * do.Interval(0.01, 100, log=True)
    function = do.semi_infinite_max(lambda x, y: y[:, 0] - np.log10(y[:, 1]) ** 2, index_set)
    ax = plots.semi_infinite(function, [0])
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")
    assert_allclose(ax.collections[0].get_coordinates()[::60, 0, 1], [0.01, 1, 100])
    assert_allclose(drawn(ax, "worst point"), [[1, 1]], atol=1e-5)


@pytest.mark.parametrize("others", [do.Box([1, 0], [2, 1]), do.Points([[1, 0], [1, 1], [2, 1]])])
def test_curves_along_one_coordinate_pass_through_the_binding_points(others):
    def phi(x, y):
        return x[0] - y[:, 0] * y[:, 2] - y[:, 1]

    error = do.semi_infinite_max(phi, others * do.Interval(1, 10, log=True), absolute=True)
    ax = plots.semi_infinite(error, do.minimize(error, [0]), along=2)
    assert_allclose(drawn(ax, "binding"), [[1, 10], [10, -10]])
    for line, (gain, offset) in zip(ax.lines, [(1, 0), (2, 1)], strict=False):
        assert_allclose(line.get_ydata(), 11 - gain * line.get_xdata() - offset, atol=1e-7)
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "y[2]")
    with pytest.raises(ValueError, match=r"along.*0 to 2, got 3"):
        plots.semi_infinite(error, [0], along=3)


@pytest.mark.parametrize(
    ("name", "labels"), [("gap", ["gap[0]", "gap[1]"]), (None, ["piece 0", "piece 1"])]
)
def test_each_piece_has_its_curve(name, labels):
    gap = do.semi_infinite_max(
        lambda x, t: np.c_[x[0] - t, 3 * t - x[0]], do.Interval(0, 1), name=name
    )
    ax = plots.semi_infinite(gap, do.minimize(gap, [0]))
    assert_allclose(drawn(ax, labels[0])[[0, -1], 1], [1.5, 0.5])
    assert_allclose(drawn(ax, labels[1])[[0, -1], 1], [-1.5, 1.5])
    assert_allclose(drawn(ax, "binding"), [[0, 1.5], [1, 1.5]])


def test_a_map_shows_the_largest_piece():
    function = do.semi_infinite_max(lambda x, y: y, do.Box([0, 0], [1, 2]))
    (mesh,) = plots.semi_infinite(function, [0]).collections
    assert_allclose(mesh.get_array(), mesh.get_coordinates().max(axis=-1))

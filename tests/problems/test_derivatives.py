import numpy as np
import pytest

import designopt as do


def jacobian(values, x, lower=-np.inf, upper=np.inf, **options):
    x = np.array(x, float)
    context = do.Context(lower + 0 * x, upper + 0 * x)
    return do.finite_max(values, **options).pieces(x, context).jacobian()


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1, 1e4, 1e9])
@pytest.mark.parametrize("start", [0, 1e-9, 1])
def test_differences_do_not_depend_on_units(unit, start):
    found = jacobian(lambda x: np.exp(x[0] / unit), [start * unit])
    assert found[0, 0] * unit == pytest.approx(np.exp(start), rel=1e-7)


def test_differences_under_a_large_offset():
    assert jacobian(lambda x: 1e8 + np.exp(x[0]), [1])[0, 0] == pytest.approx(np.e, rel=1e-3)


def test_differences_at_an_inflection():
    assert jacobian(lambda x: 2 + np.sin(3 * x[0]), [0])[0, 0] == pytest.approx(3, rel=1e-6)


def test_differences_of_linear_functions_are_nearly_exact():
    matrix = np.random.default_rng(0).normal(size=(9, 4))
    assert jacobian(lambda x: matrix @ x + 1, np.zeros(4)) == pytest.approx(matrix, abs=1e-12)


@pytest.mark.parametrize("x", [0.5, 0.5 + 1e-12, 0.5000001])
def test_differences_stay_inside_narrow_bounds(x):
    def values(point):
        assert 0.5 <= point[0] <= 0.5000001
        return np.exp(point[0])

    assert jacobian(values, [x], 0.5, 0.5000001)[0, 0] == pytest.approx(np.exp(x), rel=1e-6)


def test_differences_turn_away_from_an_undefined_side():
    found = jacobian(lambda x: x[0] ** 2 if x[0] <= 1 else np.nan, [1])
    assert found[0, 0] == pytest.approx(2, rel=1e-6)


def test_differences_lengthen_under_noise():
    rng = np.random.default_rng(0)
    found = jacobian(lambda x: np.exp(x[0]) + 1e-7 * rng.normal(size=3), [1])
    assert found[:, 0] == pytest.approx(np.e, rel=1e-3)


def test_the_complex_step_is_exact():
    assert jacobian(np.sin, [1], complex_step=True)[0, 0] == pytest.approx(np.cos(1), rel=1e-15)


def test_the_complex_step_refuses_a_function_that_drops_it():
    with pytest.raises(TypeError, match="complex_step"):
        jacobian(np.abs, [1], complex_step=True)


def values(x):
    return np.array([1e6 * x[0] * x[1], np.sin(x[0]) + 1e-4 * x[2] ** 2])


def right(x):
    return np.array([[1e6 * x[1], 1e6 * x[0], 0], [np.cos(x[0]), 0, 2e-4 * x[2]]])


@pytest.mark.parametrize("x", [[1, 2, 3], [0, 0, 0], [1e-7, 1e5, -1]])
def test_a_right_jacobian_passes(x):
    assert do.check_jacobian(do.finite_max(values, right, absolute=True), x) == []


@pytest.mark.parametrize("entry", [(0, 1), (1, 0), (1, 2)])
def test_a_wrong_entry_is_named_however_small(entry):
    def wrong(x):
        matrix = right(x)
        matrix[entry] *= 1.01
        return matrix

    (found,) = do.check_jacobian(do.finite_max(values, wrong, name="gain"), [1, 2, 3])
    assert (found.name, found.point, found.column) == ("gain", *entry)
    assert found.estimated == pytest.approx(right([1, 2, 3])[entry], rel=1e-4)


def test_a_wrong_entry_at_a_bound():
    function = do.finite_max(lambda x: np.sqrt(x - 1) ** 2, lambda x: [[2.0]])
    (found,) = do.check_jacobian(function, [1], bounds=[(1, 2)])
    assert found.estimated == pytest.approx(1)


def test_a_wrong_semi_infinite_jacobian_names_the_index_point():
    function = do.semi_infinite_max(
        lambda x, t: x[0] * t + x[1], do.Interval(2, 3), lambda x, t: np.c_[t, t]
    )
    wrong = do.check_jacobian(do.maximum(function, np.sum), [1, 1])
    assert {each.column for each in wrong} == {1}
    assert wrong[0].point == 3


def test_a_kink_is_not_blamed_on_the_jacobian():
    assert do.check_jacobian(do.finite_max(np.abs, lambda x: [[1.0]]), [0]) == []


@pytest.mark.parametrize(
    ("values", "slope", "x", "bounds"),
    [
        (lambda x: np.sin(x / 1e-6), lambda x: np.cos(x / 1e-6) / 1e-6, 0, None),
        (lambda x: x * np.log(x) + 1, lambda x: np.log(x) + 1, 1e-15, [(1e-15, 1)]),
    ],
)
def test_right_jacobians_where_differences_are_hard(values, slope, x, bounds):
    assert do.check_jacobian(do.finite_max(values, slope), [x], bounds=bounds) == []


@pytest.mark.parametrize("x", [1e-19, 1e-100])
def test_differences_at_round_off_around_zero(x):
    assert jacobian(lambda x: (x[0] - 1) ** 2, [x])[0, 0] == pytest.approx(-2, rel=1e-7)

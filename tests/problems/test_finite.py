import attrs
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import designopt as do

TRIANGLE = np.array([[0.0, 0], [4, 0], [0, 3]])  # its enclosing circle: centre (2, 1.5), radius 2.5


def squares(x):
    return ((x - TRIANGLE) ** 2).sum(axis=1)


def slopes(x):
    return 2 * (x - TRIANGLE)


def assert_encloses(result):
    assert result.success
    assert result.fun == pytest.approx(6.25, rel=1e-8)
    assert result.x == pytest.approx([2, 1.5], abs=1e-4)


@attrs.frozen
class Slotted(do.FiniteMax):
    points: np.ndarray

    def values(self, x):
        return ((x - self.points) ** 2).sum(axis=1)


class Plain(do.FiniteMax):
    def __init__(self):
        self.points = TRIANGLE

    def values(self, x):
        return squares(x)

    def jacobian(self, x):
        return slopes(x)


@pytest.mark.parametrize(
    "function",
    [
        Slotted(TRIANGLE),
        Plain(),
        squares,
        do.finite_max(squares, complex_step=True),
        do.finite_max(lambda x: list(squares(x)), lambda x: slopes(x).tolist()),
        do.finite_max(lambda x: tuple(squares(x)), lambda x: scipy.sparse.coo_matrix(slopes(x))),
        do.finite_max(lambda x: squares(x)[:, None], lambda x: np.asfortranarray(slopes(x))),
        do.finite_max(
            lambda x: pd.Series(squares(x), [7, 3, 5]), lambda x: pd.DataFrame(slopes(x))
        ),
        do.maximum(*(lambda x, p=p: (x - p) @ (x - p) for p in TRIANGLE)),
    ],
)
def test_ways_to_write_a_function(function):
    assert_encloses(do.minimize(function, [9, 9]))


@pytest.mark.parametrize(
    "x0",
    [(9, 9), np.array([9, 9]), np.float32([9, 9]), [[9], [9]], pd.Series([9.0, 9.0], ["a", "b"])],
)
def test_ways_to_write_a_start(x0):
    result = do.minimize(squares, x0)
    assert_encloses(result)
    assert result.x.shape == (2,)


def test_a_scalar_start_and_a_scalar_value():
    result = do.minimize(do.finite_max(lambda x: (x[0] - 3) ** 2 + 1, lambda x: 2 * (x[0] - 3)), 0)
    assert result.success
    assert result.x == pytest.approx([3], abs=1e-6)


def test_values_in_single_precision():
    result = do.minimize(lambda x: squares(x).astype(np.float32), [9, 9])
    assert squares(result.x).max() == pytest.approx(6.25, rel=1e-6)


@pytest.mark.parametrize("copies", [1, 3000])
def test_a_function_that_reuses_its_buffers_and_spoils_its_argument(copies):
    centres = np.repeat(TRIANGLE, copies, axis=0)
    out, rows = np.empty(len(centres)), np.empty(centres.shape)

    def both(x):
        rows[:] = 2 * (x - centres)
        out[:] = (rows**2).sum(axis=1) / 4
        x[:] = np.nan

    def values(x):
        both(x)
        return out

    def jacobian(x):
        both(x)
        return rows

    assert_encloses(do.minimize(do.finite_max(values, jacobian), [9, 9]))


def test_the_users_arrays_are_not_modified():
    matrix = np.random.default_rng(0).normal(size=(4000, 4))
    data, x0 = matrix[:, 0] ** 2, np.ones(4)
    for array in (matrix, data, x0):
        array.flags.writeable = False
    function = do.finite_max(lambda x: matrix @ x - data, lambda x: matrix, absolute=True)
    assert do.minimize(function, x0, bounds=[(-1, 2)] * 4).success


def test_absolute_reports_the_users_piece_numbers():
    result = do.minimize(do.finite_max(lambda x: x[0] - np.array([1, 2, 7]), absolute=True), [0])
    assert result.fun == pytest.approx(3)
    assert {piece.point: round(piece.multiplier, 6) for piece in result.active} == {0: 0.5, 2: 0.5}


def test_calls_are_counted_as_the_user_would():
    calls = [0, 0]

    def counted(function, slot):
        def wrapper(x):
            calls[slot] += 1
            return function(x)

        return wrapper

    for jacobian in (counted(slopes, 1), None):
        calls[:] = 0, 0
        result = do.minimize(do.finite_max(counted(squares, 0), jacobian), [9, 9])
        assert [result.nfev, result.njev] == calls


def test_pieces_at_minus_infinity_are_ignored():
    result = do.minimize(lambda x: [x[0] ** 2, -np.inf, (x[0] - 2) ** 2], [5])
    assert result.success
    assert result.fun == pytest.approx(1)


def test_an_undefined_gradient_of_a_slack_piece_is_ignored():
    function = do.finite_max(lambda x: [x[0] ** 2 + 1, 0.0], lambda x: [[2 * x[0]], [np.nan]])
    assert do.minimize(function, [5]).success


def test_maximum_mixes_every_kind():
    mixed = do.maximum(
        do.finite_max(lambda x: x @ x, name="origin"),
        do.composite_max(lambda z: (z**2).sum(axis=1), [np.eye(2)], offsets=[[-4, 0]], name="east"),
        do.semi_infinite_max(
            lambda x, t: x[0] ** 2 + (x[1] - t) ** 2, do.Interval(1, 3), name="north"
        ),
    )
    result = do.minimize(mixed, [9, 9])
    assert_encloses(result)
    assert [each.name for each in result.specifications] == ["origin", "east", "north"]
    assert result.specifications[2].point == 3


def test_a_subclass_may_set_its_jacobian_to_none():
    class Bare(Plain):
        jacobian = None

    assert_encloses(do.minimize(Bare(), [9, 9]))

"""Products of index sets, and several pieces at each index point."""

import pickle

import numpy as np
import pytest

import designopt as do
from designopt import testing

UNIT, BAND = do.Interval(0, 1), do.Interval(0.1, 10, log=True)
SQUARE, PAIR = do.Box([2, 4], [3, 5]), do.Points([6, 7])


@pytest.mark.parametrize(
    ("index_set", "lowest", "highest"),
    [
        (BAND * SQUARE, [0.1, 2, 4], [10, 3, 5]),
        (SQUARE * BAND, [2, 4, 0.1], [3, 5, 10]),
        (UNIT * BAND, [0, 0.1], [1, 10]),
        (PAIR * BAND, [6, 0.1], [7, 10]),
        (PAIR * PAIR, [6, 6], [7, 7]),
        (UNIT * (PAIR * SQUARE) * do.Points([[8, 9]]), [0, 6, 2, 4, 8, 9], [1, 7, 3, 5, 8, 9]),
        ((UNIT | PAIR) * (BAND | do.Points([-1])), [0, -1], [7, 10]),
        (BAND * do.Box([1, 2], [1, 3]) | do.Box([0, 0, 0], [1, 1, 1]), [0, 0, 0], [10, 1, 3]),
    ],
    ids=repr,
)
def test_a_product_has_its_factors_coordinates_in_order(index_set, lowest, highest):
    index_set = pickle.loads(pickle.dumps(index_set))
    assert index_set.shape == (len(lowest),)
    along = do.semi_infinite_max(lambda x, y: y @ x, index_set)
    assert [along(axis) for axis in np.eye(len(lowest))] == pytest.approx(highest)
    assert [-along(-axis) for axis in np.eye(len(lowest))] == pytest.approx(lowest)


def test_a_product_holds_only_its_own_points():
    seen = []

    def phi(x, y):
        seen.append(y)
        return -((y[:, 0] - 6.4) ** 2) - (y[:, 1] - 1.7) ** 2

    psi = do.semi_infinite_max(phi, PAIR * (UNIT | do.Interval(2, 3, log=True)))
    assert psi([0]) == pytest.approx(-(0.4**2) - 0.3**2)
    scenario, along = np.concatenate(seen).T
    assert set(scenario) == {6, 7}
    assert ((along >= 0) & (along <= 1) | (along >= 2) & (along <= 3)).all()


def test_a_product_of_unions_is_a_union_of_products():
    parts = ((UNIT | BAND) * SQUARE * PAIR).parts
    assert [part.factors for part in parts] == [(UNIT, SQUARE, PAIR), (BAND, SQUARE, PAIR)]
    assert repr(UNIT * SQUARE) == f"{UNIT!r} * {SQUARE!r}"


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (UNIT, 2, "product.*index sets.*2"),
        (UNIT, do.Box([0] * 32, [1] * 32), "at most 32 dimensions.*33"),
        (UNIT, do.Points(np.arange(10_001)), "at most 10,000.*10,001"),
        (do.Points(np.arange(10**4)), do.Points(np.arange(10**4)), "at most 50,000,000"),
    ],
)
def test_a_bad_product_is_refused(first, second, message):
    with pytest.raises((TypeError, ValueError), match=message):
        first * second


def test_a_run_over_a_product_is_reported_and_continued():
    # The best constant for w t over [0.1, 10] x [1, 2] lies half-way between 0.1 and 20.
    error = do.semi_infinite_max(
        lambda x, y: x[0] - y.prod(axis=1), BAND * do.Interval(1, 2), absolute=True
    )
    rough = do.minimize(error, [-50], max_iterations=1)
    result = do.minimize(error, pickle.loads(pickle.dumps(rough)))
    assert result.success
    assert result.fun == pytest.approx(9.95)
    assert sorted(each.point.tolist() for each in result.active) == [[0.1, 1], [10, 2]]
    assert "[10, 2]" in str(result)


def sides(x, t):
    """The error of a line against t^2, twice as costly above as below, and a piece that is idle."""
    error = x[0] + x[1] * t - t**2
    return np.stack((2 * error, -error, np.sin(9 * t) - 2 + 0 * error), axis=1)


def sides_jacobian(x, t):
    return np.array([2, -1, 0])[:, None] * np.vander(t, 2, increasing=True)[:, None]


def through_z(z, t):
    return sides(z.T, t)


def identities(t):
    return np.tile(np.eye(2), (len(t), 1, 1))


@pytest.mark.parametrize("index_set", [UNIT, do.Points([0, 0.5, 1]), UNIT | do.Points([0.2])])
@pytest.mark.parametrize("matrix", [None, np.eye(2), identities], ids=["x", "A", "A(y)"])
@pytest.mark.parametrize("derivative", [{}, {"jacobian": sides_jacobian}, {"complex_step": True}])
def test_several_pieces_at_each_point(index_set, matrix, derivative):
    error = do.semi_infinite_max(through_z, index_set, matrix=matrix, name="error", **derivative)
    result = do.minimize(error, [0, 0])
    assert result.success
    assert result.fun == pytest.approx(1 / 6, rel=1e-8)
    binding = sorted((each.name, round(each.point, 4)) for each in result.active)
    assert binding == [("error[0]", 0.5), ("error[1]", 0), ("error[1]", 1)]


@pytest.mark.parametrize("index_set", [do.Box([0], [1]), UNIT * UNIT, UNIT * SQUARE * SQUARE])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_peak_is_found_under_another_piece(index_set, sign):
    """At almost every point the flat piece is the larger one."""

    def phi(x, y):
        middle = np.array([0.3137, 2.6, 4.6, 2.6, 4.6])[: y.shape[1]]
        middle[1:] = 0.6 if y.shape[1] == 2 else middle[1:]
        bump = (1 + 1e-9) / (1 + 30 * ((y - middle) ** 2).sum(axis=1))
        return sign * np.c_[np.ones(len(y)), bump]

    psi = do.semi_infinite_max(phi, index_set, absolute=sign < 0)
    assert psi([0]) == pytest.approx(1 + 1e-9, abs=1e-11)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("index_set", [UNIT * PAIR, UNIT * BAND])
def test_several_pieces_conform(index_set, absolute):
    def phi(x, y):
        return sides(x, y[:, 0]) * (1 + np.sin(y[:, 1:]) / 10)

    testing.check_max_function(do.semi_infinite_max(phi, index_set, absolute=absolute), [0.1, 0.7])


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_one_piece_may_be_a_row_or_a_column(shape):
    error = do.semi_infinite_max(lambda x, t: (x[0] - t).reshape(shape), UNIT, absolute=True)
    assert [each.name for each in do.minimize(error, [0]).active] == ["objective"] * 2


@pytest.mark.parametrize("index_set", [UNIT, do.Points([0, 1, 2])])
@pytest.mark.parametrize(
    ("values", "jacobian", "message"),
    [
        (lambda x, t: x[0] * t[:, None] - t, None, "k was 1 in another call"),
        (lambda x, t: np.array([x[0] * t, t]), None, r", k\) for k pieces.*shape \(2, "),
        (sides, lambda x, t: np.vander(t, 2), r"jacobian.*, 3, 2\).*got shape \(\d+, 2\)"),
    ],
)
def test_pieces_of_a_wrong_shape_are_refused(index_set, values, jacobian, message):
    with pytest.raises(ValueError, match=message):
        do.minimize(do.semi_infinite_max(values, index_set, jacobian), [1, 1])


def test_workers_change_nothing():
    members = [
        do.semi_infinite_max(lambda x, y: sides(x, y[:, 0]) * y[:, 1:], UNIT * others)
        for others in (do.Interval(0.5, 1), do.Points([0.3, 0.9]))
    ]
    serial, spread = (do.minimize(do.maximum(*members), [0, 0], workers=n) for n in (1, 2))
    assert spread.success
    assert spread.fun == pytest.approx(1 / 6, rel=1e-8)
    assert spread.x == pytest.approx(serial.x, abs=1e-9)

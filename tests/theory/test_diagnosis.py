"""Diagnoses of solutions whose structure is known by construction."""

import numpy as np
import pytest

import designopt as do
from designopt.theory import diagnose


def bowls(slopes, centre=0.0, unit=1.0, x_unit=1.0):
    """Convex pieces that all equal `unit` at `centre`, and one more that is lower there."""
    slopes = np.vstack((slopes, np.ones(len(slopes[0]))))
    heights, bends = np.append(np.ones(len(slopes) - 1), 0.99), 1.0 + np.arange(len(slopes))

    def values(x):
        move = x / x_unit - centre
        return unit * (heights + slopes @ move + bends * (np.cosh(move) - 1).sum())

    return do.finite_max(values)


def properties(found):
    return (
        found.unique_multipliers,
        found.strict_complementarity,
        found.affinely_independent,
        found.haar,
        found.subspace.shape[1],
    )


# The gradients at the solution; then unique, strict, independent, Haar, and the subspace's size.
STRUCTURES = {
    "smooth": ([[0, 0]], (True, True, True, False, 2)),
    "kink": ([[1, 0], [-3, 0]], (True, True, True, False, 1)),
    "idle piece": ([[1, 0], [-1, 0], [0, 1]], (True, False, True, False, 1)),
    "duplicate": ([[1, 0], [1, 0], [-1, 0]], (False, False, False, False, 1)),
    "two smooth": ([[0, 0], [0, 0]], (False, False, False, False, 2)),
    "vertex": ([[1, 0], [-1, 1], [-1, -2]], (True, True, True, True, 0)),
    "crowded vertex": ([[1, 0], [-1, 1], [-1, -2], [1, 1]], (False, False, False, True, 0)),
    "cross": ([[1, 0], [-1, 0], [0, 1], [0, -1]], (False, False, False, False, 0)),
}


@pytest.mark.parametrize(("slopes", "expected"), STRUCTURES.values(), ids=STRUCTURES)
@pytest.mark.parametrize(
    ("centre", "unit", "x_unit"), [(0, 1, 1), (0.7, 1e-8, 1e4), (0, 1e8, np.array([1e-4, 1e3]))]
)
def test_structure_is_read_from_an_ordinary_result_in_any_units(
    slopes, expected, centre, unit, x_unit
):
    objective = bowls(slopes, centre, unit, x_unit)
    found = diagnose(objective, do.minimize(objective, np.array([2, -1]) * x_unit))
    assert found.stationary
    assert [each.point for each in found.active] == list(range(len(slopes)))
    assert properties(found) == expected
    assert found.null_space is None
    multipliers = np.array([each.multiplier for each in found.active])
    assert multipliers.sum() == pytest.approx(1)
    assert multipliers @ slopes == pytest.approx([0, 0], abs=1e-5)


def test_a_multiplier_is_positive_if_it_can_be():
    found = diagnose(bowls([[1, 0], [2, 0], [-1, 0], [0, 1]]), [0, 0])
    assert [each.multiplier > 0 for each in found.active] == [True, True, True, False]
    assert np.abs(found.subspace.T) == pytest.approx(np.array([[0, 1]]), abs=1e-6)


def test_a_steep_piece_keeps_its_tiny_multiplier():
    found = diagnose(lambda x: [x[0], -1e8 * x[0]], [0])
    assert found.active[1].multiplier == pytest.approx(1e-8)
    assert found.haar


def test_an_inexact_point_is_refined():
    found = diagnose(bowls(STRUCTURES["idle piece"][0]), [1e-4, -1e-3])
    assert found.x == pytest.approx([0, 0], abs=1e-6)
    assert len(found.active) == 3


def test_a_point_far_from_a_solution_is_described_as_it_is():
    found = diagnose(bowls([[1, 0], [-3, 0]]), [-1, 1])
    assert not (found.stationary or found.haar or found.strict_complementarity)
    assert (found.x.tolist(), found.subspace) == ([-1, 1], None)
    assert str(found).startswith("Not a stationary point")


def test_scale_says_what_is_near():
    tiny = bowls([[1, 0], [-3, 0]], x_unit=1e-6)
    assert properties(diagnose(tiny, [0, 0], scale=1e-6)) == STRUCTURES["kink"][1]
    assert not diagnose(tiny, [0, 1e-6], scale=1e-6).stationary


@pytest.mark.parametrize("n", [2, 5, 8])
def test_chebyshev_approximation_alternates_at_a_haar_point(n):
    error = do.semi_infinite_max(
        lambda x, t: np.polyval(x, t) - t**n, do.Interval(-1, 1), absolute=True
    )
    found = diagnose(error, do.minimize(error, np.zeros(n)))
    assert properties(found) == (True, True, True, True, 0)
    extremes = -np.cos(np.pi * np.arange(n + 1) / n)
    assert sorted(each.point for each in found.active) == pytest.approx(extremes, abs=1e-5)


def test_a_whole_curve_of_active_points():
    circle = do.semi_infinite_max(
        lambda x, t: (x[0] - np.cos(t)) ** 2 + (x[1] - np.sin(t)) ** 2, do.Interval(0, 2 * np.pi)
    )
    found = diagnose(circle, do.minimize(circle, [1, 2]))
    assert len(found.active) > 20
    assert all(each.multiplier > 0 for each in found.active)
    assert not found.unique_multipliers
    assert "more" in str(found)


def test_too_many_subsets_leave_haar_undecided():
    slopes = np.random.default_rng(0).normal(size=(60, 10))
    found = diagnose(do.finite_max(lambda x: slopes @ x, lambda x: slopes), np.zeros(10), tol=1e-9)
    assert found.haar is None
    assert "undecided" in str(found)


@pytest.mark.parametrize("condition", [1, 1e6])
def test_null_spaces_of_all_and_of_the_active_matrices(condition):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0]
    pair, third = np.array([[1], [1 / condition]]) * turn[:2], 1e-3 * turn[[2, 2]]
    objective = do.composite_max(
        lambda z: (z**2).sum(axis=1), [pair, pair, third], lambda z: 2 * z,
        offsets=[[1, 1], [-1, 1], [0, 0]],
    )  # fmt: skip
    algorithm = do.VariableMetric(metric=do.CompositeMetric())
    found = diagnose(objective, do.minimize(objective, np.ones(4), algorithm=algorithm))
    assert properties(found) == (True, True, True, False, 3)
    for space, rows in ((found.null_space, turn[3:]), (found.active_null_space, turn[2:])):
        np.testing.assert_allclose(space @ space.T, rows.T @ rows, atol=1e-8)


def test_bad_input_is_named():
    held = do.minimize(lambda x: x @ x, [3], bounds=[(1, None)])
    with pytest.raises(ValueError, match=r"x must be .* held by bounds"):
        diagnose(lambda x: x @ x, held)
    with pytest.raises(ValueError, match="scale must be one positive number"):
        diagnose(lambda x: x @ x, [0, 0], scale=[1, 2, 3])
    with pytest.raises(ValueError, match="tol must be in"):
        diagnose(lambda x: x @ x, [0, 0], tol=1)

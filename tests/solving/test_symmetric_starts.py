"""Starts at which every variable is the same, and which are saddles or maxima."""

import numpy as np
import pytest

import designopt as do

CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]])


def darkness(x):
    return -sum(1 / (0.1 + ((CORNERS - lamp) ** 2).sum(1)) for lamp in x.reshape(-1, 2))


@pytest.mark.parametrize("lamps", [2, 3, 4])
def test_a_saddle_whose_multipliers_are_not_unique(lamps):
    centre, apart = np.full(2 * lamps, 0.5), np.r_[1, 0, -1, np.zeros(2 * lamps - 3)]
    assert darkness(centre + 1e-3 * apart).max() < darkness(centre).max()
    assert not do.verify(darkness, centre).success
    result = do.minimize(darkness, centre, bounds=[(0, 1)] * 2 * lamps)
    assert result.success
    assert result.fun < darkness(centre + 0.1 * apart).max()


@pytest.mark.parametrize("stages", [3, 5, 8])
def test_a_saddle_whose_value_is_small_beside_the_other_pieces(stages):
    """Stagger tuning: the gain at the two edges of the band is the least."""

    def loss(x):
        return -np.prod(1 / (1 + (np.linspace(-2, 2, 21)[:, None] - x) ** 2), axis=1)

    result = do.minimize(loss, np.zeros(stages))
    assert result.success
    assert result.fun < loss(np.r_[1, -1, np.zeros(stages - 2)]).max() < -(5.0**-stages)


@pytest.mark.parametrize("analytic", [False, True])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("count", [3, 5])
def test_angles_are_not_thrown_far_by_vanishing_slopes(count, start, analytic):
    i, j = np.triu_indices(count, 1)
    pairs = np.eye(count)[i] - np.eye(count)[j]
    jacobian = (lambda x: -np.sin(x[i] - x[j])[:, None] * pairs) if analytic else None
    nearness = do.finite_max(lambda x: np.cos(x[i] - x[j]), jacobian)
    result = do.minimize(nearness, np.full(count, start))
    assert (result.success, result.fun) == (True, pytest.approx(np.cos(2 * np.pi / count)))
    assert np.abs(result.x).max() < 1e4

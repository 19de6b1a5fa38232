"""Points that are no minima, each of which would pass without one of the verifier's heuristics."""

import numpy as np
import pytest

import designopt as do

TURN = np.linalg.qr(np.random.default_rng(6).normal(size=(6, 6)))[0]
COUNT = np.arange(1.0, 7)


def inflection(x):
    z = TURN @ (x - COUNT)
    return 1 + z[0] ** 3 + 50 * z[0] ** 4 + z[1:] @ z[1:]


POINTS = {
    "the probes see only third derivatives": (lambda x: 1 + x.prod(), np.zeros(3)),
    "a dip along a soft axis, before the first step": (inflection, COUNT),
    "a dip between two steps": (
        lambda x: 1 + x[0] ** 2 + max(x[1] - 1, 0) ** 3 * (x[1] - 2), [0, 0],
    ),
    "a typed start with no ties": (
        lambda x: 1 + (x[1] - 2) ** 2 + (x[3] - 4) ** 2 * (x[5] - 6), COUNT,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", POINTS)
def test_a_degenerate_saddle_is_refuted(name):
    function, x = POINTS[name]
    check = do.verify(function, x)
    assert function(check.better) < function(np.array(x, float))

"""A run that spends its budget advises continuing only where that can gain something."""

import numpy as np
import pytest

import designopt as do


def cb2(x):
    return [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]


@pytest.mark.parametrize("budget", [1, 3, 6, 10, 15, 20, 30])
def test_following_the_advice_ends(budget):
    result = [2, 2]
    for _ in range(60):
        result = do.minimize(cb2, result, max_evaluations=budget)
        if "to continue" not in result.message:
            break
    assert result.success or "would repeat this work" in result.message
    assert do.minimize(cb2, result).fun == pytest.approx(1.9522245)


def test_the_message_says_where_the_budget_ran_out():
    needed = do.minimize(cb2, [2, 2]).nfev
    first, early, last = (
        do.minimize(cb2, [2, 2], max_evaluations=budget).message for budget in (2, 20, needed - 1)
    )
    assert "before any step" in first
    assert "before converging" in early
    assert "while verifying" in last

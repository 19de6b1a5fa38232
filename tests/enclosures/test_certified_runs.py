"""`minimize(certify=True)`: no proof, no success."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import scipy.special
from scipy.optimize import NonlinearConstraint

import designopt as do

UNIT = do.Interval(0, 1)


def spike(t, at=0.7312345):
    return np.exp(-(((t - at) / 1e-8) ** 2))


def hidden(x, t):
    """The best constant for t plus a spike of height 2 errs by (0.7312345 + 2) / 2."""
    return x[0] - t - 2 * spike(t)


ERROR = do.semi_infinite_max(hidden, UNIT, absolute=True, name="error")
BEST = 2.7312345 / 2


def test_a_missed_peak_is_fed_back():
    assert do.minimize(ERROR, [0]).fun == pytest.approx(0.5)
    result = do.minimize(ERROR, [0], certify=True)
    proof = result.certificate
    assert result.success and proof.success and result.fun == pytest.approx(BEST, rel=1e-8)
    assert proof.lower <= result.fun <= proof.upper <= result.fun * (1 + 1e-8)
    assert [each.name for each in result.specifications] == ["error"]
    assert "Proved error: at most 1.3656172" in str(result) and "Searched" not in str(result)
    assert pickle.loads(pickle.dumps(result)).certificate.upper == proof.upper
    assert do.minimize(ERROR, result, certify=True).fun == pytest.approx(BEST, rel=1e-8)


def test_a_missed_peak_in_a_box_and_a_maximum():
    where = UNIT * do.Points([1, 2]) * UNIT
    bump = do.semi_infinite_max(lambda x, y: y[:, 1] * spike(y[:, ::2]).prod(1) - x[0], where)
    result = do.minimize(do.maximum(lambda x: x, bump), [0], certify=True)
    assert result.success and result.fun == pytest.approx(1)
    assert [each.name for each in result.specifications] == ["objective[0]", "objective[1]"]


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_a_constraint_is_backed_off_until_it_is_proved(keep_feasible):
    reach = do.semi_infinite_max(
        lambda x, t: x[0] * np.cos(t) + x[1] * np.sin(t), do.Interval(0, 7), name="reach"
    )
    limits = [NonlinearConstraint(np.sum, -9, 9), NonlinearConstraint(reach, -np.inf, 3)]
    result = do.minimize(
        lambda x: -x @ [1, 2], [0, 0], constraints=limits, keep_feasible=keep_feasible, certify=True
    )
    assert result.success and result.violation == 0
    assert do.certify(reach, result.x, tol=1e-14).upper <= 3
    assert result.fun == pytest.approx(-3 * 5**0.5, rel=1e-8)
    assert [each.limit for each in result.specifications] == [None, 9, 3]


def test_a_missed_peak_in_a_constraint():
    limit = do.semi_infinite_max(lambda x, t: x[0] - 1 + spike(t) / 4, UNIT)
    result = do.minimize(lambda x: -x, [0], constraints=limit, certify=True)
    assert result.success and 0.75 - 1e-8 < result.x[0] <= 0.75
    result = do.minimize(lambda x: -x, [0], bounds=[(0.9, 2)], constraints=limit, certify=True)
    assert result.status is do.Status.INFEASIBLE and result.violation == pytest.approx(0.15)


def test_a_constraint_that_is_pinned_at_its_limit_is_not_proved():
    limit = do.semi_infinite_max(lambda x, t: x[0] * t - np.sin(t), UNIT)
    result = do.minimize(lambda x: -x, [0], constraints=[limit], certify=True)
    assert not result.success and "cannot be backed off" in result.message
    assert result.x == pytest.approx(np.sin(1)) and "Proved" not in str(result)


@pytest.mark.parametrize("as_constraint", [False, True])
def test_a_hidden_undefined_point_is_no_success(as_constraint):
    holed = do.semi_infinite_max(lambda x, t: x[0] ** 2 - 5 + np.sqrt(1 - 2 * spike(t)), UNIT)
    problem = (
        {"objective": np.square, "constraints": holed} if as_constraint else {"objective": holed}
    )
    result = do.minimize(x0=[1], certify=True, **problem)
    assert not result.success and "undefined near y = 0.73123" in result.message


def test_an_exact_fit_is_proved_to_round_off():
    error = do.semi_infinite_max(
        lambda x, t: x[0] * np.exp(x[1] * t) - np.exp(t), UNIT, absolute=True
    )
    result = do.minimize(error, [0.5, 0.5], certify=True)
    assert result.success and result.certificate.upper < 1e-9


def test_budgets_cover_all_rounds_and_the_proofs():
    seen = []
    counting = do.semi_infinite_max(
        lambda x, t: seen.append(len(t)) or hidden(x, t), UNIT, absolute=True
    )
    whole = do.minimize(counting, [0], certify=True)
    needed = sum(seen)
    seen.clear()
    first = do.minimize(counting, [0])
    for budget in sum(seen) + 5, sum(seen) + 400, needed - 1:
        seen.clear()
        result = do.minimize(counting, [0], certify=True, max_evaluations=budget)
        assert result.status is do.Status.MAX_EVALUATIONS and sum(seen) <= budget
    assert do.minimize(counting, [0], certify=True, max_evaluations=needed).success

    result = do.minimize(ERROR, [0], certify=True, max_iterations=first.nit)
    assert result.status is do.Status.MAX_ITERATIONS and result.nit == first.nit < whole.nit
    assert result.fun > 2  # the spike is counted, though there was no time to mend it
    assert do.minimize(ERROR, [0], certify=True, max_time=1e-9).status is do.Status.MAX_TIME


def test_a_refusal_carries_the_unproved_result():
    bessel = do.semi_infinite_max(lambda x, t: x[0] ** 2 + scipy.special.j0(t), UNIT, name="J")
    with pytest.raises(TypeError, match="In J: The function j0") as raised:
        do.minimize(bessel, [1], certify=True)
    assert not raised.value.result.success and raised.value.result.fun == pytest.approx(1)


def test_multistart_and_workers():
    both = do.maximum(ERROR, lambda x: x - 5)
    assert do.multistart(both, [0], starts=2, certify=True).certificate.upper == pytest.approx(BEST)
    with ProcessPoolExecutor(1) as pool:
        assert do.minimize(both, [0], certify=True, workers=pool).fun == pytest.approx(BEST)

"""The checks of a `Metric` and of an `Algorithm`, which are watched at work."""

import copy
import pickle
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array
from designopt._settings import require_instance, settings
from designopt.algorithms.base import Algorithm
from designopt.algorithms.metrics import Metric, Secant
from designopt.algorithms.model import Direction, Model
from designopt.algorithms.variable_metric import VariableMetric
from designopt.testing.trials import (
    require,
    require_array,
    require_multipliers,
    solve_known_problems,
)


def check_metric(metric: Metric) -> None:
    """Check that a metric keeps the contract of `Metric`.

    With it, `VariableMetric` must solve problems of every kind, some with zero or negative
    curvature, and repeat its runs exactly. On the way, every factor must be square, finite and
    nonsingular, and `update` must leave its arguments unchanged.

    Parameters
    ----------
    metric : Metric

    Raises
    ------
    AssertionError
        With the case and the fault.

    Examples
    --------
    >>> import designopt as do
    >>> from designopt.testing import check_metric
    >>> check_metric(do.BFGS())
    """
    require_instance(metric, "metric", Metric)
    solve_known_problems(metric, VariableMetric(metric=_WatchedMetric(inner=metric)))


def check_algorithm(algorithm: Algorithm) -> None:
    """Check that an algorithm keeps the contract of `Algorithm`.

    It must solve small, well-scaled problems of every kind, and repeat its runs exactly. On the
    way, every `Direction` must agree with itself and with the model, the model must be left
    unchanged, and every state must pickle.

    Parameters
    ----------
    algorithm : Algorithm

    Raises
    ------
    AssertionError
        With the case and the fault.

    Examples
    --------
    >>> import designopt as do
    >>> from designopt.testing import check_algorithm
    >>> check_algorithm(do.Pshenichnyi())
    """
    require_instance(algorithm, "algorithm", Algorithm)
    watched = _WatchedAlgorithm(
        inner=algorithm,
        step_rule=algorithm.step_rule,
        direction_solver=algorithm.direction_solver,
        second_order=algorithm.second_order,
    )
    solve_known_problems(algorithm, watched)


@attrs.frozen(kw_only=True)
class _WatchedMetric(Metric):
    inner: Metric

    def start(self, model: Model) -> Array:
        return _checked_factor(self.inner.start(model), model.x.size, "start")

    def update(self, factor: Array, secant: Secant) -> Array:
        given = {"factor": factor, "secant.step": secant.step, "secant.change": secant.change}
        before = copy.deepcopy(given)
        updated = self.inner.update(factor, secant)
        for name, array in given.items():
            same = np.array_equal(array, before[name], equal_nan=True)
            require(same, f"update must not modify {name}")
        curvature = f"update, given step @ change = {secant.step @ secant.change:.3g},"
        return _checked_factor(updated, secant.step.size, curvature)


def _checked_factor(factor: Any, size: int, source: str) -> Array:
    what = f"the factor that {source} returns"
    require_array(factor, (size, size), what)
    require(np.linalg.slogdet(factor).sign != 0, f"{what} must be nonsingular, got {factor}")
    return factor


@settings
class _WatchedAlgorithm(Algorithm):
    inner: Algorithm
    second_order: bool

    def start(self, model: Model) -> Any:
        return _checked_state(self.inner.start(model), "start")

    def update(self, state: Any, secant: Secant) -> Any:
        return _checked_state(self.inner.update(state, secant), "update")

    def reject(self, state: Any, direction: Direction, decrease: float, predicted: float) -> Any:
        return _checked_state(self.inner.reject(state, direction, decrease, predicted), "reject")

    def direction(self, model: Model, state: Any) -> Direction | None:
        values, x = model.values.copy(), model.x.copy()
        found = self.inner.direction(model, state)
        same = np.array_equal(values, model.values) and np.array_equal(x, model.x)
        require(same, "direction must not modify model.values or model.x")
        if found is not None:
            _check_direction(found, model)
        return found


def _checked_state(state: Any, source: str) -> Any:
    try:
        pickle.dumps(state)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        require(False, f"the state that {source} returns must pickle, as a Result does: {error}")
    return state


def _check_direction(found: Any, model: Model) -> None:
    require(
        isinstance(found, Direction),
        f"direction must return a Direction or None, got {found!r:.60}",
    )
    n, rows = model.x.size, np.asarray(found.rows)
    require_array(found.step, (n,), "Direction.step")
    require_array(found.factor, (n, n), "Direction.factor")
    require_array(found.scaled_step, (n,), "Direction.scaled_step")
    require_array(found.multipliers, rows.shape, "Direction.multipliers")
    require_array(found.gradients, (rows.size, n), "Direction.gradients")
    pieces = rows < model.count
    require_multipliers(found.multipliers, pieces, 1e-6)
    require(
        np.allclose(found.gradients, model.gradients(rows), rtol=1e-9, atol=0),
        "Direction.gradients must be model.gradients(Direction.rows)",
    )
    error = np.abs(found.factor @ found.scaled_step - found.step)
    require(
        (error <= 1e-9 * np.abs(found.factor) @ np.abs(found.scaled_step)).all(),
        "Direction.step must equal factor @ scaled_step; to change the step, change the factor",
    )
    terms = np.abs(model.values[rows]) + np.abs(found.gradients) @ np.abs(found.step)
    reached = (model.values[rows] + found.gradients @ found.step)[pieces].max()
    require(
        reached - 1e-9 * terms.max() <= found.slope <= found.theta + 1e-9 * terms.max(),
        f"slope must be the linear model's change at the step, {reached:.6g}, and at most theta, "
        f"got slope {found.slope:.6g} and theta {found.theta:.6g}",
    )

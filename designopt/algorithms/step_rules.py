"""Step rules: how far to go along a search path."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import attrs
import numpy as np
import scipy.optimize

from designopt._settings import Configurable, between, settings

_SHORTEST = 1e-30


class Line:
    """The merit function along a search path: all that a `StepRule` sees.

    ``line(t)`` is cached, and is inf where the problem is undefined or out of bounds.

    Parameters
    ----------
    merit : callable
        The merit at step t.
    value : float
        ``line(0)``.
    predicted : float
        theta(x) < 0, the change that the quadratic model predicts at t = 1.
    slope : float, optional
        The change that the linear model predicts at t = 1. The default is twice `predicted`.
    history : sequence of float
        The merit at earlier iterates, oldest first. It does not include `value`.
    limit : float or callable
        The largest step that stays within bounds and linear constraints; at least 1.

    Examples
    --------
    >>> import designopt as do
    >>> line = do.Line(lambda t: (4 * t - 1) ** 2, value=1.0, predicted=-4.0)
    >>> do.Armijo(alpha=0.5, beta=0.5).search(line)
    0.25
    """

    def __init__(
        self,
        merit: Callable[[float], float],
        *,
        value: float,
        predicted: float,
        slope: float | None = None,
        history: Sequence[float] = (),
        limit: float | Callable[[], float] = np.inf,
    ) -> None:
        self.value = value
        self.predicted = predicted
        self.slope = 2 * predicted if slope is None else slope
        self.history = history
        self._limit = limit
        self._merit = merit
        self._known = {0.0: value}

    @property
    def limit(self) -> float:
        """The largest step that stays within bounds and linear constraints."""
        if callable(self._limit):
            self._limit = self._limit()
        return self._limit

    def __call__(self, step: float) -> float:
        """Return the merit at `step`."""
        step = float(step)
        if step not in self._known:
            value = self._merit(step) if 0 < step <= 1 or 1 < step <= self.limit else np.inf
            self._known[step] = value if abs(value) < np.inf else np.inf
        return self._known[step]


class StepRule(Configurable, ABC):
    """A rule for the length of a step. Subclass it and define `search`.

    Examples
    --------
    >>> import designopt as do
    >>> class Halving(do.StepRule):
    ...     def search(self, line):
    ...         for step in 0.5 ** np.arange(50):
    ...             if line(step) <= line.value + 0.1 * step * line.predicted:
    ...                 return step
    ...         return 0.0
    >>> algorithm = do.VariableMetric(step_rule=Halving())
    >>> do.minimize(lambda x: (x[0] - 3) ** 2 + 1, [0], algorithm=algorithm).x.round(6)
    array([3.])
    """

    @abstractmethod
    def search(self, line: Line) -> float:
        """Return the step to take, or 0.0 if none is acceptable."""


@settings
class Armijo(StepRule):
    """The largest beta^k with ``line(beta^k) - line(0) <= alpha beta^k theta`` (eq. 37).

    Parameters
    ----------
    alpha : float in (0, 1)
        The constant of the sufficient-decrease condition.
    beta : float in (0, 1)
        The factor by which a refused step shrinks.

    References
    ----------
    L. Armijo, "Minimization of functions having Lipschitz continuous first partial derivatives",
    Pacific Journal of Mathematics 16 (1966).

    Examples
    --------
    >>> import designopt as do
    >>> algorithm = do.Pshenichnyi(step_rule=do.Armijo(alpha=0.5, beta=0.8))
    >>> do.minimize(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], [7], algorithm=algorithm).x.round(6)
    array([1.])
    """

    alpha: float = attrs.field(default=0.1, validator=between(0, 1))
    beta: float = attrs.field(default=0.5, validator=between(0, 1))

    def search(self, line: Line) -> float:
        """Return the step to take, or 0.0 if none is acceptable."""
        step = 1.0
        while measurable(line, step):
            if line(step) - line.value <= self.alpha * step * line.predicted:
                return step
            step *= self.beta
        return 0.0


@settings
class Interpolation(StepRule):
    """Armijo's test, with each refused step replaced by the minimum of a fitted parabola.

    Parameters
    ----------
    alpha : float in (0, 1)
        The constant of the sufficient-decrease condition.

    Examples
    --------
    >>> import designopt as do
    >>> do.Interpolation().search(do.Line(lambda t: (5 * t - 1) ** 2, value=1.0, predicted=-5.0))
    0.2
    """

    alpha: float = attrs.field(default=0.02, validator=between(0, 1))

    def search(self, line: Line) -> float:
        """Return the step to take, or 0.0 if none is acceptable."""
        step, least = 1.0, 0.1
        while measurable(line, step):
            change = line(step) - line.value
            if change <= self.alpha * step * line.predicted:
                return step
            if change == np.inf:
                step *= 3 * least
            else:
                fitted = -line.slope * step / (2 * (change - line.slope * step))
                step *= min(max(fitted, least), 0.6)
            least = max(least / 2, 0.01)
        return 0.0


class ExactLineSearch(StepRule):
    """The step that minimises the merit along the path (Step 2 of Algorithm 2.1).

    The minimum is bracketed from the unit step, so it is the nearest local one.

    Examples
    --------
    >>> import designopt as do
    >>> line = do.Line(lambda t: abs(t - 7.0), value=7.0, predicted=-0.5)
    >>> round(do.ExactLineSearch().search(line), 9)
    7.0
    """

    def search(self, line: Line) -> float:
        """Return the step to take, or 0.0 if none decreases the merit."""
        low, best, high = 0.0, 1.0, min(3.0, line.limit)
        while not line(best) < line.value:
            best, high = best / 3, best
            if not measurable(line, best):
                return 0.0
        while line(high) < line(best):
            if high > 1 / _SHORTEST:
                return high
            low, best, high = best, high, min(3 * high, line.limit)

        if high == best and not line(best * (1 - 1e-9)) < line(best):
            return best
        best *= 1 - 1e-9 * (high == best)
        if not line(best) < min(line(low), line(high)):
            return best
        # The minimum is often a kink, so it is located far more finely than a smooth one could be.
        ceiling = line.value + 1e6 * (line.value - line(best))
        unit = 2.0 ** np.round(np.log2(best))
        found = scipy.optimize.minimize_scalar(
            lambda share: min(line(share * unit), ceiling),
            bracket=(low / unit, best / unit, high / unit),
            options={"xtol": 1e-11},
        )
        return float(found.x * unit)


def measurable(line: Line, step: float) -> bool:
    """Whether the decrease expected at `step` could still show in floating point."""
    return step == 1 or (step > _SHORTEST and line.value + step * line.slope < line.value)

"""The direction-finding problem, and the abstract solver of it."""

from abc import ABC, abstractmethod

import attrs
import numpy as np

from designopt._arrays import Array
from designopt._settings import Configurable


@attrs.define(eq=False)
class Subproblem:
    """The quadratic program of the paper's eq. 6, with linear constraints.

    With m(d) = values + gradients @ d::

        minimise    max(m(d)[:count]) + |d|^2 / 2
        subject to  m(d)[count:] <= 0

    The metric is already absorbed in the gradients, and the rows are a small working set.

    Attributes
    ----------
    values : ndarray, shape (k,)
    gradients : ndarray, shape (k, n)
        Rows may be dependent or repeated.
    count : int
        The first `count` rows are pieces of the objective and the rest are constraints.
    start : ndarray, shape (k,), optional
        Multipliers of a similar problem, for a warm start.
    relative_gap, absolute_gap : float
        A duality gap of ``relative_gap * abs(optimum) + absolute_gap`` is small enough.
    deadline : float
        The ``time.time()`` at which the run ends. A later answer is not used, so a solver may then
        return at once.

    Examples
    --------
    >>> import numpy as np, designopt as do
    >>> problem = do.Subproblem(np.zeros(2), np.array([[1.0, 1.0], [-1.0, 1.0]]), 2)
    >>> solution = do.SimplexDual().solve(problem)
    >>> round(problem.primal(solution.step), 9), round(problem.dual(solution.multipliers), 9)
    (-0.5, -0.5)
    """

    values: Array
    gradients: Array
    count: int
    start: Array | None = None
    relative_gap: float = 1e-12
    absolute_gap: float = 0.0
    deadline: float = attrs.field(default=np.inf, kw_only=True)

    def primal(self, step: Array) -> float:
        """Return the objective at `step`: if that is feasible, an upper bound on the optimum."""
        pieces = self.values[: self.count] + self.gradients[: self.count] @ step
        return float(pieces.max() + step @ step / 2)

    def dual(self, multipliers: Array) -> float:
        """Return the lower bound on the optimum that `multipliers` prove (eq. 8)."""
        residual = multipliers.dot(self.gradients)
        return float(multipliers.dot(self.values) - residual.dot(residual) / 2)

    def first_multipliers(self) -> Array:
        """Return `start`, scaled to be feasible in the dual; without one, the largest piece."""
        if self.start is not None and (total := np.add.reduce(self.start[: self.count])) > 0:
            return self.start / total
        multipliers = np.zeros(self.values.size)
        multipliers[self.values[: self.count].argmax()] = 1.0
        return multipliers


@attrs.define(eq=False)
class Solution:
    """The solution of a `Subproblem`.

    Attributes
    ----------
    step : ndarray, shape (n,)
        The minimiser d, which equals ``-multipliers @ gradients``.
    multipliers : ndarray, shape (k,)
        Non-negative, and those of the objective's pieces sum to 1.

    Examples
    --------
    >>> import numpy as np, designopt as do
    >>> do.ActiveSet().solve(do.Subproblem(np.zeros(1), np.array([[2.0]]), 1)).step.round(6)
    array([-2.])
    """

    step: Array
    multipliers: Array


class DirectionSolver(Configurable, ABC):
    """A solver of the direction-finding problem. Subclass it and define `solve`.

    Examples
    --------
    >>> import designopt as do
    >>> class Counting(do.DirectionSolver):
    ...     sizes = []
    ...     def solve(self, problem):
    ...         self.sizes.append(len(problem.values))
    ...         return do.ActiveSet().solve(problem)
    >>> algorithm = do.VariableMetric(direction_solver=Counting())
    >>> do.minimize(lambda x: [x[0], -x[0]], [1], algorithm=algorithm).success, Counting.sizes[0]
    (True, 2)
    """

    @abstractmethod
    def solve(self, problem: Subproblem) -> Solution | None:
        """Return the solution, or None if the constraints are inconsistent."""

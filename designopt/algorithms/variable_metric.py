"""The default algorithm."""

import attrs

from designopt._arrays import Array
from designopt._settings import instance, settings
from designopt.algorithms.base import Algorithm
from designopt.algorithms.metrics import BFGS, Metric, Secant
from designopt.algorithms.model import Direction, Model
from designopt.algorithms.step_rules import Interpolation, StepRule
from designopt.algorithms.working_set import find_direction


@settings
class VariableMetric(Algorithm):
    """Pshenichnyi's method in a metric that follows the problem, with a second-order correction.

    The direction minimises ``max_j (f_j + <grad f_j, h>) + h' B h / 2``.

    Parameters
    ----------
    metric : Metric
        Gives B. The default is `BFGS`.
    step_rule : StepRule
        The default is `Interpolation`.
    direction_solver : DirectionSolver
        The default is `ActiveSet`.

    Examples
    --------
    >>> import designopt as do
    >>> algorithm = do.VariableMetric(step_rule=do.Armijo())
    >>> do.minimize(lambda x: [x @ x, (x - 2) @ (x - 2)], [5, 0], algorithm=algorithm).x.round(4)
    array([1., 1.])
    """

    metric: Metric = attrs.field(default=BFGS(), validator=instance(Metric))
    step_rule: StepRule = attrs.field(default=Interpolation(), validator=instance(StepRule))
    second_order = True

    def start(self, model: Model) -> Array:
        """Return the metric's first factor."""
        return self.metric.start(model)

    def direction(self, model: Model, state: Array) -> Direction | None:
        """Return the search direction in the present metric."""
        return find_direction(model, state, self.direction_solver, shortfall=0.3)

    def update(self, state: Array, secant: Secant) -> Array:
        """Return the metric's next factor."""
        return self.metric.update(state, secant)

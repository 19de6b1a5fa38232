"""The abstract algorithm."""

from abc import ABC, abstractmethod
from typing import Any

import attrs

from designopt._arrays import Array
from designopt._settings import Configurable, instance, settings
from designopt.algorithms.active_set import ActiveSet
from designopt.algorithms.metrics import Secant
from designopt.algorithms.model import Direction, Model
from designopt.algorithms.step_rules import Armijo, StepRule
from designopt.algorithms.subproblem import DirectionSolver
from designopt.algorithms.working_set import find_direction


@settings
class Algorithm(Configurable, ABC):
    """A way to choose search directions. `minimize` runs the loop and gives the verdict.

    Subclass it and define `direction`, usually by way of `solve`. An algorithm holds settings
    only: what it learns in a run is the state that `start`, `update` and `reject` return.

    Parameters
    ----------
    step_rule : StepRule
    direction_solver : DirectionSolver

    Attributes
    ----------
    second_order : bool
        Whether the loop may add steps of its own: a second-order correction, and a last Newton
        step. If False, as here, a run goes to a point that refutes it only when it is stuck.

    Examples
    --------
    >>> import designopt as do
    >>> class Relative(do.Algorithm):
    ...     def direction(self, model, state):
    ...         return self.solve(model, np.diag(model.sizes))
    >>> do.minimize(lambda x: [x[0], 2 - x[0]], [4], algorithm=Relative()).x.round(6)
    array([1.])
    """

    step_rule: StepRule = attrs.field(default=Armijo(), validator=instance(StepRule))
    direction_solver: DirectionSolver = attrs.field(
        default=ActiveSet(), validator=instance(DirectionSolver)
    )
    second_order = False

    def start(self, model: Model) -> Any:
        """Return the first state, which must pickle. It is also called to restart the method."""
        return None

    @abstractmethod
    def direction(self, model: Model, state: Any) -> Direction | None:
        """Return the search direction, or None if the linearised constraints are inconsistent."""

    def update(self, state: Any, secant: Secant) -> Any:
        """Return the state after a step."""
        return state

    def reject(self, state: Any, direction: Direction, decrease: float, predicted: float) -> Any:
        """Return a state in which to try again after the step rule accepted no step, or None.

        At the unit step the merit fell by `decrease`, which is -inf where it is undefined, and
        the model had `predicted` another. After None, the default, the point is verified.
        """
        return None

    def solve(self, model: Model, factor: Array) -> Direction | None:
        """Find the direction with `direction_solver`, in the metric of inverse W W' = `factor`."""
        return find_direction(model, factor, self.direction_solver)

"""The method of the paper."""

from typing import Any

import attrs
import numpy as np

from designopt._arrays import finite_vector, require_dense_variables
from designopt._settings import between, settings
from designopt.algorithms.base import Algorithm
from designopt.algorithms.model import Direction, Model
from designopt.algorithms.working_set import find_direction
from designopt.problems.base import origins


def _gamma(value: Any) -> float | tuple[float, ...]:
    gammas = finite_vector(value, "gamma")
    if not gammas.min() > 0:
        raise ValueError(f"gamma must be positive, got {gammas.min()}")
    return float(gammas[0]) if gammas.size == 1 else tuple(gammas.tolist())


@settings
class Pshenichnyi(Algorithm):
    """Algorithm 2.1 of Wiest and Polak, with nothing added. It converges linearly.

    The direction minimises ``max_j (f_j + <grad f_j, h> + gamma_j |h|^2 / 2)``.

    Parameters
    ----------
    gamma : float or array_like
        One positive number, or one for each piece (eq. 2); a semi-infinite function counts as one
        piece. It has the units of a second
        derivative, so unlike `VariableMetric` this method depends on the problem's units.
    delta : float
        Only pieces within `delta` of psi(x) take part (eq. 3).
    step_rule : StepRule
        `Armijo` (Step 2', the default) or `ExactLineSearch` (Step 2), or any other.
    direction_solver : DirectionSolver
        The default is `ActiveSet`.

    References
    ----------
    E. J. Wiest and E. Polak, "On the linear convergence of the Pshenichnyi method of
    linearizations", report UCB/ERL M89/55, 1989.

    Examples
    --------
    >>> import designopt as do
    >>> algorithm = do.Pshenichnyi(gamma=2.0, step_rule=do.ExactLineSearch())
    >>> do.minimize(lambda x: [x @ x, (x - 2) @ (x - 2)], [5, 0], algorithm=algorithm).x.round(4)
    array([1., 1.])
    """

    gamma: Any = attrs.field(default=1.0, converter=_gamma)
    delta: float = attrs.field(default=np.inf, validator=between(0, inclusive=True))

    def direction(self, model: Model, state: None) -> Direction | None:
        """Return h(x) of eq. 5."""
        require_dense_variables(model.x.size)
        values = model.values
        if self.delta < np.inf and not model.restoring:
            values = values.copy()
            values[: model.count][values[: model.count] < -self.delta] = -np.inf
        identity = np.eye(model.x.size)
        if isinstance(self.gamma, float) or model.restoring:
            factor = identity / np.sqrt(np.mean(self.gamma))
            return find_direction(model, factor, self.direction_solver, values=values)
        owners = origins(model.parts[0])
        if owners.max() + 1 != len(self.gamma):
            raise ValueError(
                f"gamma must be one number or one for each of the objective's {owners.max() + 1} "
                f"pieces, got {len(self.gamma)}"
            )
        gammas = np.array(self.gamma)[owners]
        return find_direction(model, identity, self.direction_solver, values=values, gammas=gammas)

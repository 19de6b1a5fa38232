"""Sequential linear programming. It uses only what any user's algorithm may."""

import time
from typing import Any

import attrs
import numpy as np
import scipy.optimize
import scipy.sparse

from designopt._arrays import Array
from designopt._settings import between, instance, settings
from designopt.algorithms.base import Algorithm
from designopt.algorithms.metrics import Secant
from designopt.algorithms.model import Direction, Model
from designopt.algorithms.step_rules import Line, StepRule

# Madsen's rule: a step is taken if it earns the first share of the predicted decrease. The next
# radius is a quarter of its length below the second share, and twice its length above the third.
_ACCEPTED, _POOR, _GOOD = 0.01, 0.25, 0.75
# A variable that jumps between opposite faces is curved, and its share of the radius shrinks by the
# first factor, down to the second.
_ZIGZAG, _NARROWEST = 0.5, 1e-4
_TOLERANCE = 1e-10  # of the linear programs, which is the least that HiGHS takes


class UnitStep(StepRule):
    def search(self, line: Line) -> float:
        return 1.0 if line(1.0) - line.value <= _ACCEPTED * line.predicted else 0.0


@attrs.frozen(eq=False)
class _Box:
    """The half-widths ``radius * shape * sizes``, as the diagonal of `factor`.

    `sides` is 1 or -1 for the variables that the last step took to a face, and otherwise 0.
    """

    radius: float
    shape: Array
    sides: Array
    factor: Any

    @classmethod
    def at(cls, model: Model, radius: float, shape: Array, sides: Array) -> "_Box":
        widths = radius * shape * model.sizes
        factor = scipy.sparse.diags_array(widths, format="csr") if model.sparse else np.diag(widths)
        return cls(radius, shape, sides, factor)


@settings
class TrustRegion(Algorithm):
    """Madsen's method: minimise the linear model within a box that follows its accuracy.

    The step minimises ``max_j (f_j + <grad f_j, h>)`` subject to the linearised constraints and
    ``|h_i| <= radius * size_i``, by HiGHS. A variable that zigzags gets a narrower limit. No
    curvature is measured, and sparse gradients stay sparse. Convergence is quadratic at a vertex,
    where n + 1 rows bind, and slow elsewhere.

    Parameters
    ----------
    radius : float
        The first radius, relative to the sizes of the variables.
    step_rule : StepRule
        The default takes the whole step or none.
    direction_solver : DirectionSolver
        Not used, since the subproblem is a linear program.

    References
    ----------
    K. Madsen, "An algorithm for minimax solution of overdetermined systems of non-linear
    equations", IMA Journal of Applied Mathematics 16(3), 1975.

    Examples
    --------
    >>> import designopt as do
    >>> misfit = do.finite_max(lambda x: [x @ x - 2, x[0] - x[1]], absolute=True)
    >>> do.minimize(misfit, [3, 0.5], algorithm=do.TrustRegion()).x.round(6)
    array([1., 1.])
    """

    radius: float = attrs.field(default=0.5, validator=between(0))
    step_rule: StepRule = attrs.field(default=UnitStep(), validator=instance(StepRule))
    second_order = True

    def start(self, model: Model) -> _Box:
        """Return the first box."""
        return _Box.at(model, self.radius, np.ones(model.x.size), np.zeros(model.x.size))

    def direction(self, model: Model, state: _Box) -> Direction | None:
        """Return the step, or None if no point of the box meets the linearised constraints."""
        jacobian, values, count = model.sparse_jacobian(), model.values, model.count
        scaled = jacobian @ scipy.sparse.diags_array(state.factor.diagonal())
        reach, is_piece = abs(scaled).sum(axis=1), np.arange(values.size) < count
        floor = (values - reach)[:count].max()
        working = (values + reach >= floor * is_piece).nonzero()[0]
        # HiGHS's tolerances are absolute, so each row and the level are given units.
        unit = reach[working[working < count]].max() or 1.0
        units = np.where(is_piece | (reach == 0), unit, reach)[working]
        level = scipy.sparse.csr_array(-1.0 * is_piece[working, None])
        rows = scipy.sparse.diags_array(1 / units) @ scaled[working]
        free = 1.0 * (abs(rows).sum(axis=0) > 0)  # a variable with no effect stays where it is
        if not np.isfinite(rows.data).all():
            return None
        found = scipy.optimize.linprog(
            np.append(np.zeros(free.size), 1.0),
            A_ub=scipy.sparse.hstack((rows, level)),
            b_ub=-values[working] / units,
            bounds=np.c_[np.append(-free, -np.inf), np.append(free, np.inf)],
            options={
                "primal_feasibility_tolerance": _TOLERANCE,
                "dual_feasibility_tolerance": _TOLERANCE,
                "time_limit": max(model.deadline - time.time(), 0.0),
            },
        )
        if not found.success:
            return None
        move, multipliers = found.x[:-1], -found.ineqlin.marginals * unit / units
        binding = working[multipliers > 0]
        slope = float((values + scaled @ move)[:count].max())
        gradients = jacobian[binding] if model.sparse else model.gradients(binding)
        return Direction(
            state.factor @ move, slope, slope, binding, multipliers[multipliers > 0], gradients,
            state.factor, move, working,
        )  # fmt: skip

    def update(self, state: _Box, secant: Secant) -> _Box:
        """Return the box for the new point, sized by the step and by how well it was predicted."""
        share, move = secant.decrease / secant.predicted, secant.scaled_step
        growth = 2.0 if share > _GOOD else 1.0 if share > _POOR else 0.25
        sides = np.trunc(secant.direction.scaled_step * (1 + 1e-9))
        shape = state.shape * np.where(sides * state.sides < 0, _ZIGZAG, 1 / _ZIGZAG**0.5)
        shape = np.clip(shape, _NARROWEST, 1.0)
        radius = state.radius * growth * float(np.abs(move).max())
        return _Box.at(secant.model, radius, shape / shape.max(), sides)

    def reject(self, state: _Box, direction: Direction, decrease: float, predicted: float) -> _Box:
        """Return a box a quarter as wide as the step."""
        share = float(np.abs(direction.scaled_step).max()) / 4
        return attrs.evolve(state, radius=state.radius * share, factor=state.factor * share)

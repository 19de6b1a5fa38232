"""A new direction solver, built on SciPy's non-negative least squares.

The subproblem is to minimise t + |d|^2 / 2 with every piece's model below t and every constraint's
below 0. A small proximal term (t - centre)^2 / (2 scale^2) makes that the search for the shortest
vector in a polyhedron, which one NNLS solves. The term vanishes as the centre is moved to t.
"""

import attrs
import numpy as np
import scipy.optimize

import designopt as do
from designopt.testing import check_direction_solver


def shortest(matrix, limits):
    """Return the multipliers of min |z|^2 / 2 with matrix @ z <= limits; None if there is no z."""
    system = np.vstack((matrix.T, limits))
    norms = np.linalg.norm(system, axis=0)
    norms[norms == 0] = 1
    weights, residual = scipy.optimize.nnls(system / norms, -np.eye(len(system))[-1])
    return weights / norms / residual**2 if residual > 1e-9 else None


@attrs.frozen(kw_only=True)
class LeastDistance(do.DirectionSolver):
    """Solve the subproblem as a sequence of least-distance problems."""

    rounds: int = 50

    def solve(self, problem: do.Subproblem) -> do.Solution | None:
        values, gradients = problem.values, problem.gradients
        is_piece = np.arange(values.size) < problem.count
        scale = 10 * np.linalg.norm(gradients, axis=1).max() or 1.0
        matrix = np.column_stack((gradients / scale, -1.0 * is_piece))
        centre = values[is_piece].max()
        for _ in range(self.rounds):
            # In z = (d / scale, 1 + (t - centre) / scale^2).
            multipliers = shortest(matrix, (is_piece * centre - values) / scale**2 - is_piece)
            if multipliers is None:
                return None
            total = multipliers[is_piece].sum()
            centre += scale**2 * (total - 1)
            if abs(total - 1) < 1e-13:
                break
        multipliers /= total
        return do.Solution(-multipliers @ gradients, multipliers)


check_direction_solver(LeastDistance())

# t^5 differs from the nearest quartic by a Chebyshev polynomial, of height 2^-4.
error = do.semi_infinite_max(
    lambda x, t: np.polyval(x, t) - t**5, do.Interval(-1, 1), absolute=True
)
algorithm = do.VariableMetric(direction_solver=LeastDistance())
result = do.minimize(error, np.zeros(5), algorithm=algorithm)
print(result)
assert result.success and abs(result.fun - 2**-4) <= 1e-8

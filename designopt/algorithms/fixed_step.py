"""The step of the paper's Theorem 3.1, which needs no search."""

import attrs

from designopt._settings import between, settings
from designopt.algorithms.step_rules import Line, StepRule


@settings
class FixedStep(StepRule):
    """The same multiple of the direction at every iteration (eq. 15), whether or not it descends.

    With `Pshenichnyi`, any ``length <= min(1, gamma / M)`` descends, where M bounds the Hessians
    of the pieces. A longer step may diverge, and the result then says that it did not converge.
    The step is cut only at a bound or linear constraint, or where the problem is undefined.

    Parameters
    ----------
    length : float
        The positive multiple: alpha in Theorem 3.1.

    Examples
    --------
    >>> import designopt as do
    >>> algorithm = do.Pshenichnyi(gamma=2.0, step_rule=do.FixedStep(length=0.5))
    >>> result = do.minimize(lambda x: x @ x, [8], algorithm=algorithm, max_iterations=3)
    >>> [round(float(each.x[0]), 5) for each in result.history]
    [8.0, 4.0, 2.0, 1.0]
    """

    length: float = attrs.field(default=1.0, validator=between(0))

    def search(self, line: Line) -> float:
        """Return `length`, or the longest feasible step if that is shorter."""
        return float(min(self.length, line.limit))

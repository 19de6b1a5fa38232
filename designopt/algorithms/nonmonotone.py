"""A step rule that lets the merit rise for a while."""

import attrs

from designopt._settings import between, count, settings
from designopt.algorithms.step_rules import Line, StepRule, measurable


@settings
class Nonmonotone(StepRule):
    """Armijo's rule, with the decrease measured from the highest of the last few merits.

    It takes the largest beta^k with ``line(beta^k) - highest <= alpha beta^k theta``, as Grippo,
    Lampariello and Lucidi proposed for smooth problems. Along a curved kink this accepts unit steps
    that a monotone rule would cut. `highest` never rises, so the method still converges.

    Parameters
    ----------
    memory : int
        How many earlier iterates count beside the present one; a run keeps the last 50.
        With 0 this is `Armijo`.
    alpha : float in (0, 1)
        The constant of the sufficient-decrease condition.
    beta : float in (0, 1)
        The factor by which a refused step shrinks.

    References
    ----------
    L. Grippo, F. Lampariello and S. Lucidi, "A nonmonotone line search technique for Newton's
    method", SIAM Journal on Numerical Analysis 23 (1986).

    Examples
    --------
    >>> import designopt as do
    >>> line = do.Line(lambda t: (3 * t - 1) ** 2, value=1.0, predicted=-3.0, history=[9.0])
    >>> do.Nonmonotone().search(line), do.Armijo().search(line)
    (1.0, 0.5)
    """

    memory: int = attrs.field(default=4, validator=count(0))
    alpha: float = attrs.field(default=0.1, validator=between(0, 1))
    beta: float = attrs.field(default=0.5, validator=between(0, 1))

    def search(self, line: Line) -> float:
        """Return the step to take, or 0.0 if none is acceptable."""
        recent = list(line.history)[-int(self.memory) :] if self.memory else []
        highest = max([line.value, *recent])
        step = 1.0
        while measurable(line, step):
            if line(step) - highest <= self.alpha * step * line.predicted:
                return step
            step *= self.beta
        return 0.0

"""A start, and how far it has been taken."""

from math import inf

import attrs

from designopt import Result, Status
from designopt._arrays import Array
from designopt.solving.stopping import Diverging, NoProgress, NoStepWithin, Rank, StoppingCriterion


@attrs.frozen(eq=False)
class Candidate:
    """One entry in the race of starts.

    Attributes
    ----------
    start, scale : ndarray
        The first stabilising point, or the nearest to one, and each variable's typical size.
    rank : (float, float)
        The violation and the objective. For a start that does not stabilise: inf, and the spectral
        abscissa.
    result : Result or None
        Of the last run from it.
    stopped_by : StoppingCriterion or None
        The one that ended that run, if any did.
    doubt : str
        Why data could not show a trial point of the final run to be stable, if that happened.
    """

    start: Array
    scale: Array
    rank: Rank
    result: Result | None = None
    stopped_by: StoppingCriterion | None = None
    doubt: str = ""

    @property
    def x(self) -> Array:
        """The best point so far."""
        return self.start if self.result is None else self.result.x

    @property
    def stable(self) -> bool:
        """Whether the start stabilises."""
        return self.rank[0] < inf

    @property
    def converged(self) -> bool:
        """Whether the solver verified the point."""
        return self._ended_as(Status.CONVERGED)

    @property
    def settled(self) -> bool:
        """Whether steps were still being taken, but had ceased to gain."""
        return isinstance(self.stopped_by, NoProgress)

    @property
    def stalled(self) -> bool:
        """Whether no step could be found."""
        return isinstance(self.stopped_by, NoStepWithin) or self._ended_as(Status.STALLED)

    @property
    def unbounded(self) -> bool:
        """Whether the objective kept improving as the gains grew."""
        return isinstance(self.stopped_by, Diverging) or self._ended_as(Status.UNBOUNDED)

    def _ended_as(self, status: Status) -> bool:
        return self.result is not None and self.result.status is status

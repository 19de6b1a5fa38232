"""A start, and how far it has been taken."""

from math import inf

import attrs

from designopt import Result, Status
from designopt._arrays import Array
from designopt.solving.stopping import Diverging, NoProgress, NoStepWithin, Rank, StoppingCriterion

# A run has not settled if it gained more than this share in so many last steps.
SETTLED_GAIN, _RECENT_STEPS = 0.01, 10
# The violation that is charged for a value without meaning, as an integral gain is with a second
# integrator. It then loses to every feasible candidate, and beats every other.
DEGENERATE = 1e-300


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
        Why data could not show a trial point near the end of the final run to be stable, if so.
    resumed : int
        The iteration at which the solver was last started afresh, to see whether it gains more.
    wary : bool
        Whether its runs ask for the verdict's opinion on stability at every point.
    """

    start: Array
    scale: Array
    rank: Rank
    result: Result | None = None
    stopped_by: StoppingCriterion | None = None
    doubt: str = ""
    resumed: int = 0
    wary: bool = False

    @property
    def x(self) -> Array:
        """The best point so far."""
        return self.start if self.result is None else self.result.x

    @property
    def stable(self) -> bool:
        """Whether the start stabilises."""
        return self.rank[0] < inf

    @property
    def degenerate(self) -> bool:
        """Whether its value has no meaning."""
        return self.rank[0] == DEGENERATE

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
    def out_of_time(self) -> bool:
        """Whether the time ran out."""
        return self._ended_as(Status.MAX_TIME)

    @property
    def unbounded(self) -> bool:
        """Whether the objective kept improving as the gains grew."""
        return isinstance(self.stopped_by, Diverging) or self._ended_as(Status.UNBOUNDED)

    @property
    def recent_gain(self) -> tuple[float, int]:
        """The relative gain of the last steps, and their number."""
        history = () if self.result is None else self.result.history
        first = max(self.resumed, len(history) - 1 - _RECENT_STEPS)
        values = [each.fun if each.violation <= 0 else inf for each in history]
        steps = max(len(history) - 1 - first, 0)
        before = min(values[: first + 1], default=inf)
        if before == inf:  # it has only just become feasible
            before = next((each for each in values if each < inf), 0.0)
        return (before - min(values)) / abs(before) if before else 0.0, steps

    def _ended_as(self, status: Status) -> bool:
        return self.result is not None and self.result.status is status


def remember(error: BaseException, *candidates: Candidate) -> None:
    """Keep on an exception the best of these and of the candidate that it has already."""
    known = [*candidates, *filter(None, [remembered(error)])]
    if known:
        # A start that has not been measured may be far from feasible.
        best = min(known, key=lambda each: (not each.stable, each.rank[1] == inf, each.rank))
        vars(error)["_candidate"] = best


def remembered(error: BaseException) -> Candidate | None:
    """Take from an exception the best candidate of the search that it ended."""
    return vars(error).pop("_candidate", None)

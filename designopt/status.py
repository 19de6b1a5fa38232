"""How a run can end."""

import enum


class Status(enum.Enum):
    """How a run ended. Only `CONVERGED` is a success; `Result.message` says what to try.

    Attributes
    ----------
    CONVERGED
        The point is feasible, finite and stationary, over the whole index sets.
    INFEASIBLE
        The constraints conflict: the point minimises the violation, locally, and it is not zero.
    UNBOUNDED
        The objective keeps falling as x grows without limit.
    STALLED
        No step makes progress, yet the point could not be shown to be stationary.
    FLAT
        Every gradient vanishes and no curvature shows, as in a piecewise-constant model.
    UNDEFINED
        A value or gradient is NaN or infinite at the start.
    MAX_ITERATIONS, MAX_TIME, MAX_EVALUATIONS
        That budget ran out.
    STOPPED
        The callback raised `StopIteration`.
    INTERRUPTED
        An exception passed through; this result is its ``result`` attribute.

    Examples
    --------
    >>> import designopt as do
    >>> do.minimize(lambda x: x[0], [0]).status
    <Status.UNBOUNDED: 2>
    """

    CONVERGED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    STALLED = 3
    FLAT = 4
    UNDEFINED = 5
    MAX_ITERATIONS = 6
    MAX_TIME = 7
    STOPPED = 8
    INTERRUPTED = 9
    MAX_EVALUATIONS = 10


class Halt(Exception):
    """Ends a run from any depth: a budget ran out, or a criterion or the callback said stop."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status

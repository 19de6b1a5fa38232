"""What one run knows about one function."""

from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.parallel.workers import Map


class OutOfTime(Exception):
    """The time allowed for the run has passed."""


@attrs.define(eq=False, slots=False)
class Context:
    """The state of one `MaxFunction` during one run.

    Functions hold no state, so one can serve many runs at once. What a function learns on the way
    (a grid, the last peaks) goes here.

    Attributes
    ----------
    lower, upper : ndarray
        Bounds on x. The function must not be evaluated outside them.
    map : callable
        Like the built-in `map`, and spread over the run's workers.
    memory : dict
        Plain, picklable data. It is carried over when a run continues from a `Result`.
    nfev, njev : int
        Calls of the user's function and of its derivative. The function counts them.
    accurate : bool
        False while rough derivatives are good enough, far from a solution.

    Examples
    --------
    >>> import designopt as do
    >>> context = do.Context.unbounded(2)
    >>> do.finite_max(lambda x: x**2).pieces(np.array([1.0, 2.0]), context).values
    array([1., 4.])
    >>> context.nfev
    1
    """

    lower: Array
    upper: Array
    map: Map = map
    memory: dict[str, Any] = attrs.Factory(dict)
    nfev: int = 0
    njev: int = 0
    accurate: bool = True
    _deadline: float = attrs.field(default=np.inf, init=False)  # when max_time ends
    _scratch: dict[str, Any] = attrs.field(factory=dict, init=False)  # not carried over
    _children: dict[int, "Context"] = attrs.field(factory=dict, init=False)

    @classmethod
    def unbounded(cls, size: int) -> "Context":
        """Return a fresh context for `size` free variables."""
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    def child(self, index: int) -> "Context":
        """Return the context of member `index`, for a function made of other functions."""
        if index not in self._children:
            memory = self.memory.setdefault("members", {}).setdefault(index, {})
            self._children[index] = Context(self.lower, self.upper, self.map, memory)
        child = self._children[index]
        child.accurate, child._deadline = self.accurate, self._deadline
        return child

    def _family(self) -> list["Context"]:
        return [self, *(each for child in self._children.values() for each in child._family())]

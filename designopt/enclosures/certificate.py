"""`certify`, and the bounds that it returns."""

import decimal
import time
from collections.abc import Callable
from math import inf
from typing import Any

import attrs
from numpy.typing import ArrayLike

from designopt._arrays import Array, finite_vector
from designopt._settings import require_between
from designopt.enclosures.branch_and_bound import Branches, Reason, Search
from designopt.enclosures.members import Member, members_of
from designopt.problems.base import MaxFunction
from designopt.problems.maximum import as_max_function
from designopt.report import location

# Without max_time a search that cannot close must still end; this takes up to about a minute.
MOST_BOXES = 200_000

_RIDGE = (
    "Many boxes are needed if the worst case is reached along a whole curve or surface, or if "
    "there are many coordinates. Raise tol or atol, or give a longer max_time."
)
_NO_BOUND = "The function may have a pole, or be undefined somewhere; if not, give it more time."
_REASONS = {
    Reason.ROUND_OFF: "Round-off keeps the gap open near {place}. Raise tol or atol.",
    Reason.UNRESOLVED: (
        "The gap stays open in the narrowest box near {place}, as at a jump or a branch cut."
    ),
    Reason.UNBOUNDED: "No bound exists near {place}, where the function has a pole or overflows.",
    Reason.UNDEFINED: (
        "The function may be undefined near {place}: a pole, 0 / 0, or a root or logarithm of a "
        "negative number. Leave that point out, or guard the argument with np.maximum."
    ),
    Reason.MAX_TIME: "Reached max_time after {boxes:,} boxes.",
    Reason.MAX_BOXES: "Gave up after {boxes:,} boxes.",
}


@attrs.frozen(eq=False, kw_only=True)
class Certificate:
    """Guaranteed bounds on a worst case: ``lower <= psi(x) <= upper``, whatever `success` is.

    Attributes
    ----------
    lower, upper : float
        `upper` is inf if the function may be unbounded or undefined.
    point : float, ndarray or int
        An index point at which the function is at least `lower`, or the number of a finite piece.
    success : bool
        Whether the gap between the bounds is within the tolerance.
    message : str
        The bounds, rounded outwards, and what kept the gap open.

    Examples
    --------
    >>> import designopt as do
    >>> proof = do.certify(do.semi_infinite_max(lambda x, t: x[0] * t, do.Interval(0, 2)), [3])
    >>> proof.lower, proof.upper, proof.point
    (6.0, 6.0, 2.0)
    """

    lower: float
    upper: float
    point: Any
    success: bool
    message: str

    def __str__(self) -> str:
        return self.message


class Proof:
    """The search for the worst case of one function at one x."""

    def __init__(self, function: MaxFunction, x: Array) -> None:
        self.members = members_of(function, x)
        self._owners = {each: member for member in self.members for each in member.branches()}
        self.search = Search(list(self._owners))

    def owner(self, branches: Branches) -> Member:
        """Return the member that some branches belong to."""
        return self._owners[branches]

    def confirm(self) -> None:
        """Cross-check the function at the worst point, where a trace that is wrong matters most."""
        if (leader := self.search.leader).witness is not None:
            self.owner(leader).confirm(leader.point, leader.witness)

    def reason(self, ending: Reason) -> str:
        """Say why the search stopped short."""
        blocked = self.search.blocked
        member = self.owner(blocked)
        place = location(member.label(blocked.place))
        place = f"y = {place}" if hasattr(member.leaf, "index_set") else f"piece {place}"
        place += f" of {member.leaf.name}" if member.leaf.name else ""
        text = _REASONS[ending].format(place=place, boxes=self.search.boxes)
        if ending in (Reason.MAX_TIME, Reason.MAX_BOXES):
            text += f" {_RIDGE if self.search.upper < inf else _NO_BOUND}"
        return text

    def caveat(self) -> str:
        """Say what was left out of the enclosure, if anything was."""
        if all(each.traces_x for each in self.members):
            return ""
        return "What is computed from x alone could not be traced, and is taken as it is rounded."

    def certificate(self, ending: Reason) -> Certificate:
        """Return the present bounds, for a search that ended so."""
        self.confirm()
        search, closed = self.search, ending is Reason.CLOSED
        sentences = [
            f"{'Proved' if closed else 'Not within tolerance'}: the worst case lies in "
            f"{bracket(search.lower, search.upper)}.",
            self.reason(ending) if ending in _REASONS else "",
            self.caveat(),
        ]
        return Certificate(
            lower=search.lower,
            upper=search.upper,
            point=self.owner(search.leader).label(search.leader.point),
            success=closed,
            message=" ".join(filter(None, sentences)),
        )


def bracket(lower: float, upper: float) -> str:
    """Return an interval as text that is still true."""
    return f"[{rounded(lower, decimal.ROUND_FLOOR)}, {rounded(upper, decimal.ROUND_CEILING)}]"


def rounded(value: float, rounding: str = decimal.ROUND_CEILING, digits: int = 10) -> str:
    """Return a number as text, rounded in one direction."""
    return f"{float(decimal.Context(digits, rounding).create_decimal(value)) + 0.0:.{digits}g}"


def certify(
    function: MaxFunction | Callable[[Array], Any],
    x: ArrayLike,
    *,
    tol: float = 1e-6,
    atol: float = 0.0,
    max_time: float | None = None,
) -> Certificate:
    """Prove bounds on the worst case at `x`: ``lower <= psi(x) <= upper``.

    Your NumPy code runs unchanged on Taylor models, which hold all its values over a box of index
    points, rounding included. Boxes are split until the bounds meet. Nothing is sampled, and
    nothing is claimed about any other x.

    Parameters
    ----------
    function : MaxFunction or callable
        A callable is read as `finite_max`.
    x : array_like, shape (n,)
    tol, atol : float
        The search succeeds once ``upper - lower <= max(atol, tol * abs(psi(x)))``. Give `atol`
        if the worst case may be 0.
    max_time : float, optional
        In seconds. Without it, the search gives up after 200,000 boxes. The clock is read
        between traced calls of the function, and the first few calls are always made.

    Returns
    -------
    Certificate
        Its bounds are true even if the gap could not be closed.

    Raises
    ------
    TypeError
        If the function does something that cannot be enclosed. The message names it, and says
        what to write instead.

    References
    ----------
    K. Makino and M. Berz, "Taylor models and other validated functional inclusion methods",
    International Journal of Pure and Applied Mathematics 4 (2003).

    Examples
    --------
    >>> import designopt as do
    >>> spike = do.semi_infinite_max(
    ...     lambda x, t: x[0] * t + np.exp(-(((t - 0.25) / 1e-9) ** 2)), do.Interval(0, 0.7)
    ... )
    >>> proof = do.certify(spike, [1.0])
    >>> proof.success, proof.lower <= 1.25 <= proof.upper, round(proof.point, 6)
    (True, True, 0.25)
    """
    function, x = as_max_function(function, "function"), finite_vector(x, "x")
    for value, what, most in (tol, "tol", 1.0), (atol, "atol", inf):
        if isinstance(value, bool) or value != 0:
            require_between(value, what, 0, most)
    deadline = inf
    if max_time is not None:
        require_between(max_time, "max_time", 0, inclusive=True)
        deadline = time.time() + max_time
    proof = Proof(function, x)
    max_boxes = MOST_BOXES if max_time is None else inf
    return proof.certificate(
        proof.search.refine(tol=tol, atol=atol, deadline=deadline, max_boxes=max_boxes)
    )

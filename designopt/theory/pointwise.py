"""The optimality function theta(x), with the direction and multipliers that go with it."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array, Rows, finite_vector
from designopt.algorithms.active_set import ActiveSet
from designopt.algorithms.model import Model, UndefinedGradient
from designopt.algorithms.pshenichnyi import Pshenichnyi
from designopt.algorithms.subproblem import DirectionSolver
from designopt.problems.base import MaxFunction, Pieces, origins
from designopt.problems.context import Context
from designopt.problems.maximum import as_max_function
from designopt.report import Report, Table, location, number, vector
from designopt.result import ActivePiece, Result

UNDEFINED_GRADIENT = "x must be a point where the gradients are finite, got NaN or inf"


class Printable:
    """Shows `_report` as text and in notebooks."""

    __slots__ = ()

    def _report(self) -> Report:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


@attrs.frozen(eq=False, kw_only=True)
class Optimality(Printable):
    """The solution of the direction-finding problem at one point, from `optimality`.

    Attributes
    ----------
    theta : float
        theta(x) of eq. 6. It is at most 0, and 0 exactly where x is stationary.
    direction : ndarray, shape (n,)
        h(x) of eq. 5, which is unique.
    multipliers : ndarray, shape (p,)
        One member of U(x) of eq. 9, numbered as a per-piece gamma is. The two signs of an absolute
        piece share an entry, and so do all the points of a semi-infinite function.
    active : tuple of ActivePiece
        The single pieces and index points that carry those multipliers.
    fun : float
        psi(x).

    Examples
    --------
    >>> from designopt.theory import optimality
    >>> print(optimality(lambda x: [x[0], -x[0]], [0.5]))
    theta = -0.375 where the worst case is 0.5.
    <BLANKLINE>
    function   at  value  multiplier
    ---------  --  -----  ----------
    objective  0     0.5        0.75
    objective  1    -0.5        0.25
    <BLANKLINE>
    direction: [-0.5]
    """

    theta: float
    direction: Array
    multipliers: Array
    active: tuple[ActivePiece, ...] = attrs.field(repr=False)
    fun: float

    def _report(self) -> Report:
        verdict = f"theta = {number(self.theta)} where the worst case is {number(self.fun)}."
        return Report(verdict, [active_table(self.active), f"direction: {vector(self.direction)}"])


def optimality(
    objective: MaxFunction | Callable[[Array], Any],
    x: ArrayLike | Result,
    *,
    gamma: float | ArrayLike = 1.0,
    delta: float = np.inf,
    direction_solver: DirectionSolver | None = None,
) -> Optimality:
    """Return theta(x), the search direction and the multipliers at any point.

    ``theta(x) = min_h max_j (f_j(x) + <grad f_j(x), h> + gamma_j |h|^2 / 2) - psi(x)``. As in the
    paper there are no constraints. A semi-infinite function takes part through its peaks and a
    coarse grid, as it does in a run.

    Parameters
    ----------
    objective : MaxFunction or callable
    x : array_like or Result
    gamma : float or array_like
        One positive number, or one for each piece (eq. 2).
    delta : float
        Only pieces within `delta` of psi(x) take part (eq. 3).
    direction_solver : DirectionSolver, optional
        The default is `ActiveSet`.

    Returns
    -------
    Optimality

    Examples
    --------
    >>> from designopt.theory import optimality
    >>> found = optimality(lambda x: [x[0] + x[1], x[1] - x[0]], [0, 0], gamma=2)
    >>> round(found.theta, 6), found.multipliers.round(6)
    (-0.25, array([0.5, 0.5]))
    """
    solver = ActiveSet() if direction_solver is None else direction_solver
    algorithm = Pshenichnyi(gamma=gamma, delta=delta, direction_solver=solver)
    pieces = evaluate(as_max_function(objective, "objective"), read_point(x))
    try:
        direction = algorithm.direction(model_of(pieces, np.ones(pieces.x.size)), None)
    except UndefinedGradient:
        raise ValueError(UNDEFINED_GRADIENT) from None
    if direction is None:
        raise ValueError("direction_solver must solve a problem without constraints, got None")
    owners = origins(pieces)
    return Optimality(
        theta=min(direction.theta, 0.0),
        direction=direction.step,
        multipliers=np.bincount(owners[direction.rows], direction.multipliers, owners.max() + 1),
        active=active_pieces(pieces, direction.rows, direction.multipliers),
        fun=pieces.value,
    )


def read_point(x: ArrayLike | Result) -> Array:
    """Return the point that `x` names."""
    return finite_vector(x.x if isinstance(x, Result) else x, "x")


def evaluate(function: MaxFunction, x: Array) -> Pieces:
    """Return the pieces at `x`, after the thorough search of any index set."""
    with np.errstate(all="ignore"):
        pieces = function.pieces(x, Context.unbounded(x.size)).refined()
    if not abs(pieces.value) < np.inf:
        raise ValueError(f"x must be a point where objective is finite, got NaN or inf at {x}")
    return pieces


def model_of(pieces: Pieces, sizes: Array) -> Model:
    """Return the model of an objective without constraints."""
    return Model([pieces], [1.0], 1, 1, sizes)


def active_pieces(pieces: Pieces, rows: Rows, multipliers: Array) -> tuple[ActivePiece, ...]:
    """Return `rows` under the names that the user gave."""
    found = []
    for row, multiplier in zip(rows.tolist(), multipliers.tolist(), strict=True):
        name, point = pieces.label(row)
        value = float(pieces.values[row])
        found.append(ActivePiece(name or "objective", point, value, multiplier, False))
    return tuple(found)


def active_table(active: tuple[ActivePiece, ...], most: int = 20) -> Table:
    """Return the first few pieces as a table."""
    rows = [
        (each.name, location(each.point), number(each.value), number(each.multiplier, 4))
        for each in active[:most]
    ]
    if len(active) > most:
        rows.append((f"and {len(active) - most:,} more", "", "", ""))
    return Table(("function", "at", "value", "multiplier"), rows, "<<>>")

"""Compare hand-written derivatives with differences."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import EPS, TINY, Array, Rows, finite_vector
from designopt._settings import require_between
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Context
from designopt.problems.derivatives.differences import differences
from designopt.problems.maximum import as_max_function
from designopt.problems.polyhedron import read_bounds


@attrs.frozen(eq=False)
class WrongEntry:
    """An entry of a Jacobian that differences contradict. `str` of it is a sentence.

    Attributes
    ----------
    name : str or None
        The function's name.
    point : int, float or ndarray
        The row: the number of the piece, or the index point y.
    column : int
        The variable.
    given, estimated : float
        The entry, and what differences give.

    Examples
    --------
    >>> import designopt as do
    >>> wrong, = do.check_jacobian(do.finite_max(lambda x: x**2, lambda x: x), [3])
    >>> wrong.column, wrong.given, round(wrong.estimated, 6)
    (0, 3.0, 6.0)
    """

    name: str | None
    point: Any
    column: int
    given: float
    estimated: float

    def __str__(self) -> str:
        row = f"row {self.point}" if isinstance(self.point, int) else f"y = {self.point}"
        return (
            f"the Jacobian{f' of {self.name}' if self.name else ''} has {self.given:.6g} at {row}, "
            f"column {self.column}, where differences give {self.estimated:.6g}"
        )


def check_jacobian(
    function: MaxFunction | Callable[[Array], Any],
    x: ArrayLike,
    *,
    bounds: Any = None,
    rtol: float = 1e-5,
) -> list[WrongEntry]:
    """Compare a function's derivatives with differences, and name the entries that are wrong.

    Parameters
    ----------
    function : MaxFunction
        Of any kind, with a hand-written Jacobian or gradient.
    x : array_like
        Where to compare. Choose a point without special symmetry.
    bounds : Bounds or list of pairs, optional
        The differences stay inside them.
    rtol : float
        An entry may be off by this share of itself, beyond the error of the differences.

    Returns
    -------
    list of WrongEntry
        The worst first; empty if all agree.

    Examples
    --------
    >>> import designopt as do
    >>> function = do.finite_max(lambda x: [x[0] * x[1], x[0]], lambda x: [[x[1], x[1]], [1, 0]])
    >>> print(*do.check_jacobian(function, [2, 5]))
    the Jacobian has 5 at row 0, column 1, where differences give 2
    """
    require_between(rtol, "rtol", 0, 1)
    point = finite_vector(x, "x")
    lower, upper = read_bounds(bounds, point.size)
    if not ((lower <= point) & (point <= upper)).all():
        raise ValueError(f"x must lie inside the bounds, got {point}")
    pieces = as_max_function(function, "function").pieces(point, Context(lower, upper))
    if not abs(pieces.value) < np.inf:
        raise ValueError(f"the function must be finite at x, got {pieces.value}")
    wrong, checked = [], False
    for leaf, rows in pieces._leaves(np.arange(pieces.values.size)):
        leaf.gradients(rows[:1])
        if leaf.analytic:
            wrong += wrong_entries(leaf, np.unique(rows), rtol)
            checked = True
    if not checked:
        raise ValueError("function must have a hand-written Jacobian to check, got none")
    return wrong


def wrong_entries(pieces: Pieces, rows: Rows, rtol: float) -> list[WrongEntry]:
    """Return the entries in `rows` that differences contradict, the worst first."""
    x, given, values = pieces.x, pieces.gradients(rows), pieces.values[rows]
    context = Context(pieces.context.lower, pieces.context.upper)
    estimated = differences(lambda z: pieces.values_at(z)[rows], x, values, context)
    steps = context.memory["differences"].central
    with np.errstate(all="ignore"):
        noise = 20 * EPS * (np.abs(values) + np.abs(estimated) @ np.abs(x))
        size = np.maximum(np.abs(given), np.abs(estimated))
        misfit = np.abs(given - estimated) / (rtol * size + noise[:, None] / steps + TINY)
    misfit[~np.isfinite(given) & np.isfinite(estimated)] = np.inf
    misfit[:, context.lower == context.upper] = 0.0

    # A kink or noise also makes differences disagree, but not alike at two step lengths.
    for column in (misfit > 1).any(axis=0).nonzero()[0]:
        step = np.where(np.arange(x.size) == column, steps, 0.0)
        near, far = (
            unexplained(pieces, rows, given[:, column : column + 1], step * stretch, [column])
            for stretch in (0.5, 4.0)
        )
        # The range of the differences widens with the step, so a real error does not grow with it.
        alike = (near * far > 0.25 * near**2) & (np.abs(far) < 1.02 * np.abs(near))
        # Beside a singularity, as sqrt has at 0, differences climb towards a correct slope.
        claimed = given[:, column]
        climbing = (claimed - near) * np.sign(claimed) > 1.5 * np.abs(claimed - far)
        alike &= ~((near * claimed > 0) & climbing)
        misfit[~alike & np.isfinite(given[:, column]), column] = 0.0
    found = sorted(np.argwhere(misfit > 1).tolist(), key=lambda at: -misfit[at[0], at[1]])
    return [
        WrongEntry(*pieces.label(int(rows[i])), j, float(given[i, j]), float(estimated[i, j]))
        for i, j in found
    ]


def unexplained(pieces: Pieces, rows: Rows, gradients: Array, step: Array, columns: Any) -> Array:
    """Return how far the slopes along `step` lie outside the range that two differences span.

    `gradients` holds the `columns` in which `step` is not zero. The slopes are per unit of the
    step's largest entry.
    """
    x, values = pieces.x, pieces.values[rows]
    above, below = pieces.context.upper - x, x - pieces.context.lower
    two_sided = (np.abs(step) <= np.minimum(above, below)).all()
    if not two_sided:
        length = np.minimum(np.abs(step), np.maximum(above, below) / 2.01)
        step = np.where(above >= below, length, -length)

    def slope(multiple: float) -> Array:
        point = np.clip(x + multiple * step, pieces.context.lower, pieces.context.upper)
        return (pieces.values_at(point)[rows] - values) / multiple

    with np.errstate(all="ignore"):
        first = slope(1.0)
        second = slope(-1.0) if two_sided else 3 * first - 2 * slope(2.0)
        claimed = gradients @ step[columns]
        inside = np.clip(claimed, np.minimum(first, second), np.maximum(first, second))
        return (claimed - inside) / (np.abs(step).max() + TINY)

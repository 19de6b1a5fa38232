"""A computed solution, refined until its active set and multipliers can be read off."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import attrs
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from designopt._arrays import EPS, Array, Rows, finite_vector
from designopt._settings import require_between
from designopt.algorithms.active_set import ActiveSet
from designopt.algorithms.composite_metric import CompositeMetric
from designopt.algorithms.model import Direction, UndefinedGradient
from designopt.algorithms.row_spaces import gram_root, split_space
from designopt.algorithms.variable_metric import VariableMetric
from designopt.algorithms.working_set import find_direction
from designopt.problems.base import MaxFunction, Pieces, leaves, origins
from designopt.problems.maximum import as_max_function
from designopt.result import Iterate, Result, warm_start_of
from designopt.solving.minimize import minimize
from designopt.status import Status
from designopt.theory.multipliers import MultiplierSet
from designopt.theory.pointwise import UNDEFINED_GRADIENT, evaluate, model_of, read_point

# How far from the given point, relative to its size, the solution may lie.
_NEARBY = 1e-2


@attrs.frozen(eq=False)
class Site:
    """The pieces at a point, and what can be said there to first order.

    Attributes
    ----------
    pieces : Pieces
    sizes : ndarray, shape (n,)
        The unit of each variable.
    frame : ndarray, shape (n, n)
        Columns that are moves of unit size: `sizes`, or the axes that the matrices respond to.
    steepness : float
        What the values change by in such a move.
    magnitude : float
        The size of the terms in a value, and so of its round-off.
    tol : float
        The accuracy of x, in units of `frame`.
    rows : ndarray of int
        The active rows.
    gradients : ndarray, shape (len(rows), n)
        Their gradients, in units of `frame` and `steepness`.
    multipliers : MultiplierSet or None
        U, over `rows`. None if the point is not stationary.
    """

    pieces: Pieces
    sizes: Array
    frame: Array
    steepness: float
    magnitude: float
    tol: float
    rows: Rows
    gradients: Array
    multipliers: MultiplierSet | None

    def tangents(self) -> Array:
        """Return an orthonormal basis of the subspace of Hypothesis 3.2."""
        assert self.multipliers is not None
        return np.linalg.qr(self.frame @ self.multipliers.tangents)[0]

    def matrices(self, rows: Rows | None = None) -> Iterator[Array]:
        """Yield the matrices of `rows`, or of every row, passing over pieces that have none."""
        for row in range(self.pieces.values.size) if rows is None else rows.tolist():
            if (matrix := self.pieces.matrix(row)) is not None:
                yield matrix

    def null_space(self, rows: Rows | None = None) -> Array | None:
        """Return an orthonormal basis of what the matrices ignore; None if a piece has none."""
        every = range(self.pieces.values.size) if rows is None else rows.tolist()
        if any(self.pieces.matrix(row) is None for row in every):
            return None
        return np.linalg.qr(split_space(gram_root(self.matrices(rows), self.sizes.size))[1])[0]

    def row_space(self, rows: Rows) -> Array:
        """Return Z: an orthonormal basis of the complement of `null_space`."""
        null = self.null_space(rows)
        assert null is not None
        return scipy.linalg.qr(null)[0][:, null.shape[1] :] if null.size else np.eye(len(null))


def binding_constraints(x: ArrayLike | Result) -> str:
    """Name the constraints and bounds that bind at a result."""
    active = x.active if isinstance(x, Result) else ()
    return ", ".join(dict.fromkeys(each.name for each in active if each.constraint))


def survey(
    objective: MaxFunction | Callable[[Array], Any],
    x: ArrayLike | Result,
    scale: ArrayLike | None,
    tol: float,
) -> Site:
    """Return the site of the solution next to `x`; if there is none, that of `x` itself.

    A value good to 1e-8 leaves x wrong by 1e-4, too much to tell a small multiplier from none.
    """
    function, point = as_max_function(objective, "objective"), read_point(x)
    require_between(tol, "tol", 0, 1e-2, inclusive=True)
    given = evaluate(function, point)
    try:
        with np.errstate(all="ignore"):
            start = x.history[0].x if isinstance(x, Result) else point
            for sizes in _sizes(x, point, scale):
                frame = _frame(given, sizes, start)
                if (refined := _refined(function, point, frame)) is not None:
                    site = _site(evaluate(function, refined), sizes, frame, tol)
                    if site.multipliers is not None:
                        return site
            return _site(given, sizes, frame, tol)
    except UndefinedGradient:
        raise ValueError(UNDEFINED_GRADIENT) from None


def _sizes(x: ArrayLike | Result, point: Array, scale: ArrayLike | None) -> list[Array]:
    """Return the units to try for the variables. A solution at 0 has no size of its own."""
    if scale is not None:
        sizes = finite_vector(scale, "scale")
        if sizes.size not in (1, point.size) or not sizes.min() > 0:
            raise ValueError(
                f"scale must be one positive number, or one for each of the {point.size} "
                f"variables, got {scale!r:.60}"
            )
        return [sizes * np.ones(point.size)]
    plain = np.maximum(np.abs(point), 1.0)
    if not isinstance(x, Result) or warm_start_of(x).typical is None:
        return [plain]
    # A run that began at its solution has learnt no units.
    own = np.maximum(np.abs(point), warm_start_of(x).typical)
    return [own, plain] if x.success else [own]


def _frame(pieces: Pieces, sizes: Array, start: Array) -> Array:
    """Return unit moves. With matrices they are taken in z = A x, so conditioning drops out."""
    matrices = [pieces.matrix(row) for row in model_of(pieces, sizes).sample()]
    given = [each for each in matrices if each is not None]
    if len(given) < len(matrices):
        return np.diag(sizes)
    root = gram_root(given, sizes.size)
    seen, unseen = split_space(root)
    if not seen.size:
        return np.diag(sizes)
    null = np.linalg.qr(unseen / sizes[:, None])[0]
    seen = seen / sizes[:, None]
    seen -= null @ (null.T @ seen)
    extent = max(
        *np.linalg.norm([root @ pieces.x, root @ start], axis=1), 1 / np.linalg.norm(seen, 2)
    )
    return np.concatenate((seen * extent, null), axis=1) * sizes[:, None]


def _refined(function: MaxFunction, point: Array, frame: Array) -> Array | None:
    """Return the minimiser next to `point`, to full accuracy; None if descent leads away."""

    def watch(iterate: Iterate) -> None:
        if np.abs(np.linalg.solve(frame, iterate.x - point)).max() > _NEARBY:
            raise StopIteration

    algorithm = VariableMetric(metric=CompositeMetric())
    result = minimize(
        function, point, algorithm=algorithm, tol=1e-15, max_iterations=300, callback=watch
    )
    return None if result.status is Status.STOPPED else result.x


def _site(pieces: Pieces, sizes: Array, frame: Array, tol: float) -> Site:
    model = model_of(pieces, sizes)

    def solved(rows: Rows, weights: Array) -> tuple[Direction, float]:
        steepness = _steepness(pieces, rows, weights, frame)
        found = find_direction(model, frame / np.sqrt(steepness), ActiveSet())
        assert found is not None
        return found, steepness

    first, _ = solved(np.array([pieces.values.argmax()]), np.ones(1))
    direction, steepness = solved(first.rows, first.multipliers)
    terms = abs(pieces.value) + direction.multipliers @ np.abs(direction.gradients) @ np.abs(
        model.x
    )
    # A constant offset, or cancellation, hides the last digits of x.
    tol = min(max(tol, 10 * np.sqrt(EPS * terms / steepness)), _NEARBY)
    gaps, resolution = -model.values, 100 * EPS * (terms + steepness)
    site = partial(Site, pieces, sizes, frame, steepness, terms + steepness, tol)
    moved = np.abs(direction.scaled_step).max() / np.sqrt(steepness)
    if not (moved <= tol and -direction.theta <= tol * steepness):
        rows = np.flatnonzero(gaps <= resolution)
        return site(rows, model.gradients(rows) @ frame / steepness, None)

    # Across the kinks x is found to round-off, but along them only to its square root. So a piece
    # is active if an error of `tol` along them explains its gap.
    carriers = direction.gradients @ frame / steepness
    tangents = MultiplierSet(carriers, direction.multipliers, tol).tangents
    slopes = [model.slopes(frame @ each) for each in tangents.T]
    allowed = tol * np.linalg.norm(np.reshape(slopes, (-1, gaps.size)), axis=0)
    resolution += 2 * gaps[direction.rows].max()
    rows = np.flatnonzero(gaps <= allowed + resolution)
    member = np.zeros(gaps.size)
    member[direction.rows] = direction.multipliers
    gradients = model.gradients(rows) @ frame / steepness
    # A peak is flat on top: points within the square root of the resolution cannot be told apart.
    share = min(3 * np.sqrt(resolution / (gaps.max() + resolution)), 0.02)
    radii = 30 * tol + share * np.linalg.norm(gradients, axis=1)
    kept, member = _distinct(pieces, rows, gradients, member[rows], radii)
    return site(rows[kept], gradients[kept], MultiplierSet(gradients[kept], member, tol))


def _steepness(pieces: Pieces, rows: Rows, weights: Array, frame: Array) -> float:
    """Return the slope of some pieces plus their curvature, which remains when slopes vanish."""
    slope = float(weights @ np.linalg.norm(pieces.gradients(rows) @ frame, axis=1))
    probe = 1e-3 * frame @ np.cos(np.arange(len(frame)))
    both = pieces.values_at(pieces.x + probe) + pieces.values_at(pieces.x - probe)
    bend = 1e6 * float(weights @ np.abs(both - 2 * pieces.values)[rows]) / len(frame)
    return slope + (bend if bend < np.inf else 0.0) or abs(pieces.value) or 1.0


def _distinct(
    pieces: Pieces, rows: Rows, gradients: Array, member: Array, radii: Array
) -> tuple[Rows, Array]:
    """Merge the rows that sample one peak; return those left, and their multipliers."""
    if pieces.fixed:
        return np.arange(rows.size), member
    owners, member = origins(pieces)[rows], member.copy()
    kept = np.ones(rows.size, bool)
    for index in np.argsort(-pieces.values[rows], kind="stable"):
        if kept[index] and not leaves(pieces, rows[[index]])[0][0].fixed:
            same = np.linalg.norm(gradients - gradients[index], axis=1) <= radii[index]
            same &= kept & (owners == owners[index])
            member[index] = member[same].sum()
            kept &= ~same
            kept[index] = True
    return np.flatnonzero(kept), member[kept]

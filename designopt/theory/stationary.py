"""A computed solution, refined until its active set and multipliers can be read off."""

from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from designopt._arrays import EPS, Array, Rows, finite_vector
from designopt._settings import require_between
from designopt.algorithms.active_set import ActiveSet
from designopt.algorithms.model import Direction, UndefinedGradient
from designopt.algorithms.row_spaces import gram_root, split_space
from designopt.algorithms.working_set import find_direction
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.maximum import as_max_function
from designopt.result import Result
from designopt.solving.minimize import minimize
from designopt.theory.multipliers import MultiplierSet
from designopt.theory.pointwise import evaluate, model_of, read_point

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
    steepness : float
        What the values change by when x changes by `sizes`.
    rows : ndarray of int
        The active rows.
    gradients : ndarray, shape (len(rows), n)
        Their gradients, in units of `sizes` and `steepness`.
    multipliers : MultiplierSet or None
        U, over `rows`. None if the point is not stationary.
    """

    pieces: Pieces
    sizes: Array
    steepness: float
    rows: Rows
    gradients: Array
    multipliers: MultiplierSet | None

    def tangents(self) -> Array:
        """Return an orthonormal basis of the subspace of Hypothesis 3.2."""
        assert self.multipliers is not None
        return np.linalg.qr(self.multipliers.tangents * self.sizes[:, None])[0]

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
    sizes = _sizes(x, point, scale)
    given = evaluate(function, point)
    box = np.column_stack((point - _NEARBY * sizes, point + _NEARBY * sizes))
    try:
        with np.errstate(all="ignore"):
            refined = minimize(function, point, bounds=box, tol=1e-15, max_iterations=300)
            site = _site(evaluate(function, refined.x), sizes, tol)
            if site.multipliers is not None and not binding_constraints(refined):
                return site
            return _site(given, sizes, tol)
    except UndefinedGradient:
        raise ValueError(
            "x must be a point where the gradients are finite, got NaN or inf"
        ) from None


def _sizes(x: ArrayLike | Result, point: Array, scale: ArrayLike | None) -> Array:
    if scale is not None:
        sizes = finite_vector(scale, "scale")
        if sizes.size not in (1, point.size) or not sizes.min() > 0:
            raise ValueError(
                f"scale must be one positive number, or one for each of the {point.size} "
                f"variables, got {scale!r:.60}"
            )
        return sizes * np.ones(point.size)
    # A solution at 0 has no size of its own. The start of its run may show a smaller one than 1.
    typical = x._checkpoint.typical if isinstance(x, Result) else None
    return np.maximum(np.abs(point), 1.0 if typical is None else np.minimum(typical, 1.0))


def _site(pieces: Pieces, sizes: Array, tol: float) -> Site:
    model = model_of(pieces, sizes)

    def solved(rows: Rows, weights: Array) -> tuple[Direction, float]:
        steepness = _steepness(pieces, rows, weights, sizes)
        found = find_direction(model, np.diag(sizes / np.sqrt(steepness)), ActiveSet())
        assert found is not None
        return found, steepness

    first, _ = solved(np.array([pieces.values.argmax()]), np.ones(1))
    direction, steepness = solved(first.rows, first.multipliers)
    gaps = -model.values
    stationary = np.abs(direction.step / sizes).max() <= tol and -direction.theta <= tol * steepness
    resolution = 100 * EPS * (abs(pieces.value) + steepness)
    if not stationary:
        rows = np.flatnonzero(gaps <= resolution)
        return Site(pieces, sizes, steepness, rows, model.gradients(rows) * sizes / steepness, None)

    # Across the kinks x is found to round-off, but along them only to its square root. So a piece
    # is active if an error of `tol` along them explains its gap.
    carriers = direction.gradients * sizes / steepness
    tangents = MultiplierSet(carriers, direction.multipliers, tol).tangents
    slopes = [model.slopes(sizes * each) for each in tangents.T]
    allowed = tol * np.linalg.norm(np.reshape(slopes, (-1, gaps.size)), axis=0)
    rows = np.flatnonzero(gaps <= allowed + resolution + 2 * gaps[direction.rows].max())
    member = np.zeros(gaps.size)
    member[direction.rows] = direction.multipliers
    gradients = model.gradients(rows) * sizes / steepness
    kept, member = _distinct(pieces, rows, gradients, member[rows], 100 * tol)
    multipliers = MultiplierSet(gradients[kept], member, tol)
    return Site(pieces, sizes, steepness, rows[kept], gradients[kept], multipliers)


def _steepness(pieces: Pieces, rows: Rows, weights: Array, sizes: Array) -> float:
    """Return the slope of some pieces plus their curvature, which remains when slopes vanish."""
    slope = float(weights @ np.linalg.norm(pieces.gradients(rows) * sizes, axis=1))
    probe = 1e-3 * sizes * np.cos(np.arange(sizes.size))
    both = pieces.values_at(pieces.x + probe) + pieces.values_at(pieces.x - probe)
    bend = 1e6 * float(weights @ np.abs(both - 2 * pieces.values)[rows]) / sizes.size
    return slope + (bend if bend < np.inf else 0.0) or abs(pieces.value) or 1.0


def _distinct(
    pieces: Pieces, rows: Rows, gradients: Array, member: Array, radius: float
) -> tuple[Rows, Array]:
    """Merge the rows that sample one peak; return those left, and their multipliers."""
    if pieces.fixed:
        return np.arange(rows.size), member
    origins, member = pieces._origins()[rows], member.copy()
    kept = np.ones(rows.size, bool)
    for index in np.argsort(-pieces.values[rows], kind="stable"):
        if kept[index] and not pieces._leaves(rows[[index]])[0][0].fixed:
            same = np.linalg.norm(gradients - gradients[index], axis=1) <= radius
            same &= kept & (origins == origins[index])
            member[index] = member[same].sum()
            kept &= ~same
            kept[index] = True
    return np.flatnonzero(kept), member[kept]

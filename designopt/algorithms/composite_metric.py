"""The metric that the matrices of a composite problem give."""

from collections.abc import Iterator
from math import sqrt

import attrs
import numpy as np

from designopt._arrays import TINY, Array, Rows, representatives
from designopt.algorithms.metrics import BFGS, Metric, Secant
from designopt.algorithms.model import Model
from designopt.algorithms.row_spaces import gram_root, split_space
from designopt.problems.base import leaves

# One update changes the curvature along an axis by at most this factor beyond what it measured.
_TRUST = 1e3
# A response below this share of the largest is round-off.
_UNSEEN = 1e-11
# The common null space gets axes this short, so that errors in the gradients move nothing there.
_FROZEN = 1e-8


class CompositeMetric(Metric):
    """The metric sum mu_j c_j A_j' A_j, for pieces of the form g_j(A_j x).

    By Theorem 5.1 the conditioning of sum mu_j A_j' A_j sets the rate of `Pshenichnyi`. Measuring
    steps in that matrix removes it: the values of the iterates are the same in every basis for x.
    The mu_j are the last multipliers, and c_j is the curvature of g_j along the last step, which
    makes the metric independent of units.

    It serves `CompositeMax` and `SemiInfiniteMax` with a matrix, as objective or as constraint.
    Where the sum is singular the previous metric stays. Curvature that the sum does not explain
    (a piece with no matrix, a moving peak, a g_j that bends unevenly) is learnt as `BFGS` learns
    it, and with no matrices at all this is `BFGS`.

    If every piece has a matrix, steps are orthogonal to the null space that the matrices and the
    linear constraints share.

    Examples
    --------
    Two distances, in a basis of condition number 4e6:

    >>> import designopt as do
    >>> basis = np.array([[1, 1], [1, 1 + 1e-6]])
    >>> psi = do.composite_max(
    ...     lambda z: (z**2).sum(axis=1), [basis, basis], lambda z: 2 * z, offsets=[[0, 0], [6, -8]]
    ... )
    >>> result = do.minimize(psi, [0, 0], algorithm=do.VariableMetric(metric=do.CompositeMetric()))
    >>> round(result.fun, 5), result.nit < 6
    (25.0, True)
    """

    def start(self, model: Model) -> Array:
        """Return the factor for equal multipliers, scaled to how much the pieces vary."""
        rows = model.sample()
        seen, unseen = split_space(root := _root(model, rows))
        if seen.size and unseen.size and rows.size < model.count:
            every = np.flatnonzero(model.values[: model.count] > -np.inf)
            seen, unseen = split_space(root := _root(model, every))
        if not seen.size:
            return BFGS().start(model)
        scale = _first_scale(model, rows, seen)
        if _has_bare_rows(model):
            # A piece with no matrix may bend in any direction, so assume nothing about it.
            stand_in = np.linalg.inv(BFGS().start(model))
            return np.concatenate(split_space(gram_root([root / scale, stand_in], len(root))), 1)
        return _completed(model, seen * scale, unseen * scale) if unseen.size else seen * scale

    def update(self, factor: Array, secant: Secant) -> Array:
        """Return the factor for the new multipliers, corrected to agree with the last step."""
        model = secant.model
        if _bare_row_is_near(model):
            return BFGS().update(factor, secant)
        curved = np.flatnonzero(secant.rows < model.first_linear).tolist()
        images = {}
        for j in curved:
            if (matrix := model.matrix(secant.rows[j])) is None:
                return BFGS().update(factor, secant)
            images[j] = matrix @ factor
        live, idle = _responsive(factor, secant, images)
        step, change = secant.scaled_step @ live, secant.change @ factor @ live
        if not step @ step > TINY:
            return factor
        if secant.changes is not None and not secant.probed:
            root = _weighted_root(secant, secant.changes, images) @ live
            # After a shortened step the metric was, if anything, too small.
            least = 1 / _TRUST if secant.length >= 1 else 0.1
            curvatures, axes = _blend(root, step, change, least)
            live = live @ axes.T / np.sqrt(curvatures)
            step = axes @ step * np.sqrt(curvatures)
        updated = BFGS().update(factor @ live, attrs.evolve(secant, scaled_step=step))
        return np.concatenate((updated, factor @ idle), axis=1)


def _root(model: Model, rows: Rows) -> Array:
    """Return R with R'R = sum A_j' A_j, over those of `rows` that have a matrix."""
    matrices = (model.matrix(row) for row in rows)
    return gram_root((each for each in matrices if each is not None), model.x.size)


def _has_bare_rows(model: Model) -> bool:
    """Whether some function of the objective or the nonlinear constraints has no matrices."""
    functions = leaves(model.pieces, np.arange(model.first_linear))
    return any(pieces.matrix(int(rows[0])) is None for pieces, rows in functions)


def _bare_row_is_near(model: Model) -> bool:
    """Whether a piece with no matrix could bind if x changed by some multiples of its size.

    The sum knows nothing of such a piece, and would undo what has been learnt about it.
    """
    if not _has_bare_rows(model):
        return False
    constraints = representatives(
        model.values[model.count : model.first_linear], 3 * model.x.size + 20
    )
    rows = np.concatenate((model.sample(), constraints + model.count))
    near = -model.values[rows] <= 30 * np.abs(model.gradients(rows)) @ model.sizes
    return any(model.matrix(row) is None for row in rows[near])


def _first_scale(model: Model, rows: Rows, axes: Array) -> float:
    """Return the length of `axes` at which the first step promises what the pieces vary by."""
    gradients = model.gradients(rows)
    top = gradients[model.values[rows].argmax()]
    if not top.any():
        top = gradients[np.abs(gradients @ axes).max(axis=1).argmax()]
    # Neither the spread nor the slope along x sees the basis or a constant offset.
    fall = max(-model.values[rows].min(), abs(top @ model.x), 1e-6 * np.abs(top) @ model.sizes)
    steepness = float(np.linalg.norm(top @ axes))
    return sqrt(fall) / steepness if steepness > TINY else 1.0


def _completed(model: Model, seen: Array, unseen: Array) -> Array:
    """Return a square factor, given the axes that the objective does and does not respond to."""
    if model.count < model.values.size:
        # Constraints may need what the objective ignores. There the only unit is `sizes`.
        plain = BFGS().start(model)
        basis = np.linalg.qr(np.linalg.solve(plain, unseen))[0]
        seen = seen - plain @ basis @ (basis.T @ np.linalg.solve(plain, seen))
        root = gram_root(_constraint_responses(model, plain), model.x.size)
        _, singular, axes = np.linalg.svd(root @ basis)
        needed = int((singular > _UNSEEN * np.linalg.norm(root)).sum())
        free = plain @ basis @ axes.T
        seen, unseen = np.concatenate((seen, free[:, :needed]), axis=1), free[:, needed:]
    if unseen.size:
        seen = seen - unseen @ np.linalg.lstsq(unseen, seen)[0]
    return np.concatenate((seen, _FROZEN * unseen), axis=1)


def _constraint_responses(model: Model, factor: Array) -> Iterator[Array]:
    """Yield, at unit length, matrices that span every direction some constraint depends on."""
    for row in range(model.count, model.first_linear):
        matrix = model.matrix(row)
        yield np.eye(len(factor)) if matrix is None else _unit_rows(matrix @ factor)
    if model.first_linear < model.values.size:
        yield _unit_rows(model.gradients(np.arange(model.first_linear, model.values.size)) @ factor)


def _unit_rows(matrix: Array) -> Array:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), TINY)


def _responsive(factor: Array, secant: Secant, images: dict[int, Array]) -> tuple[Array, Array]:
    """Split the metric's coordinates into those that the pieces respond to, and the others.

    The others are left as they are. No step shows curvature there, so they would grow for ever.
    """
    model = secant.model
    vectors = [model.gradients(model.sample()), secant.direction.gradients, secant.change[None]]
    blocks = [*images.values(), *(each @ factor for each in vectors)]
    blocks[-2] = _unit_rows(blocks[-2])
    root = gram_root((each / (np.linalg.norm(each) or 1.0) for each in blocks), len(factor))
    _, singular, axes = np.linalg.svd(root)
    rank = int((singular > _UNSEEN * singular[0]).sum())
    return axes[:rank].T, axes[rank:].T


def _weighted_root(secant: Secant, changes: Array, images: dict[int, Array]) -> Array:
    """Return R with R'R = sum mu_j c_j A_j' A_j, in the coordinates of the metric."""
    direction, step = secant.direction, secant.scaled_step
    bends = direction.multipliers * (changes @ secant.step)
    most = _TRUST * max(1.0, float(np.abs(bends).sum() / (step @ step)))
    blocks = []
    for j, image in images.items():
        # Where A_j s nearly vanishes, the step says little about the curvature of g_j.
        moved = float(np.sum((image @ step) ** 2))
        if bends[j] > 0 and moved > TINY:
            blocks.append(image * sqrt(min(bends[j] / moved, most / np.sum(image**2))))
    return gram_root(blocks, step.size)


def _blend(root: Array, step: Array, change: Array, least: float) -> tuple[Array, Array]:
    """Average R'R with the present metric, I, each weighted by how well it explains `change`.

    Returns the eigenvalues of the average, and its axes as rows.
    """
    _, singular, axes = np.linalg.svd(root, full_matrices=False)
    new_error = float(np.sum((change - root.T @ (root @ step)) ** 2))
    old_error = float(np.sum((change - step) ** 2))
    kept = new_error / (new_error + old_error + TINY)
    curvatures = np.maximum(kept + (1 - kept) * singular**2, least)
    return np.where(singular > _UNSEEN * singular[0], curvatures, 1.0), axes

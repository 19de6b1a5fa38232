"""The check of a `MaxFunction` and its `Pieces`."""

import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from designopt._arrays import Array, Rows, finite_vector, representatives
from designopt._settings import require_between, require_instance
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Context, family
from designopt.problems.derivatives.jacobian_check import wrong_entries
from designopt.problems.polyhedron import read_bounds
from designopt.testing.trials import examining, require, require_array


def check_max_function(
    function: MaxFunction, x: ArrayLike, *, bounds: Any = None, rtol: float = 1e-5
) -> None:
    """Check that a function and its pieces keep the contracts of `MaxFunction` and `Pieces`.

    At `x` and at points near it, the pieces must touch psi and lie under it. Their derivatives
    must agree with differences and with each other. `fixed`, `follow`, `extended`, `refined`,
    `hessian`, `matrix` and `label` must do what `Pieces` says. The function must count its calls,
    keep no state outside the context, and leave `x` unchanged.

    Parameters
    ----------
    function : MaxFunction
    x : array_like
        Where psi is finite. Choose a point without special symmetry, and call this at several.
    bounds : Bounds or list of pairs, optional
        The function is evaluated only inside them.
    rtol : float
        The relative error allowed in derivatives. Values are held to a hundredth of it.

    Raises
    ------
    AssertionError
        With the case and the fault.

    Examples
    --------
    >>> import designopt as do
    >>> from designopt.testing import check_max_function
    >>> check_max_function(do.finite_max(np.sin, lambda x: np.diag(np.cos(x))), [0.3, 0.8])
    """
    require_instance(function, "function", MaxFunction)
    require_between(rtol, "rtol", 0, 1)
    point = finite_vector(x, "x")
    lower, upper = read_bounds(bounds, point.size)
    if (outside := (point < lower) | (point > upper)).any():
        index = int(outside.argmax())
        raise ValueError(f"x must lie inside the bounds, got {point[index]} at index {index}")

    context = Context(lower, upper)
    with examining(function, "at x"):
        pieces = _evaluate(function, point, context)
        require(abs(pieces.value) < np.inf, f"psi must be finite, got {pieces.value}")
        calls = sum(each.nfev for each in family(context))
        require(calls > 0, "pieces must count its evaluation in context.nfev")
        values = pieces.values.copy()
        rows = representatives(values, 200)
        allowed = 0.01 * rtol * _magnitude(pieces, rows)
        _require_same(pieces.values_at(point.copy()), values, allowed, "values_at(x)", "values")
        _check_derivatives(pieces, rows, rtol)
        _check_reporting(pieces, rows[values[rows].argsort()[-5:]])
        _check_refined(pieces, allowed)

    for share, moved in _neighbours(point, lower, upper):
        with examining(function, f"with x changed by {share:g} of its size"):
            there = _evaluate(function, moved, context)
            unchanged = np.array_equal(pieces.values, values)
            require(unchanged, "a later evaluation must not overwrite earlier values")
            if abs(there.value) < np.inf:
                _check_neighbour(pieces, there, rows, allowed, close=share < 1e-5)
                if abs(there.value) < np.inf and share == 1e-3:
                    _check_hessian(pieces, there, rtol)

    with examining(function, "back at x"):
        again = _evaluate(function, point, Context(lower, upper)).values
        require(
            again.shape == values.shape and np.allclose(again, values, rtol=0, atol=allowed),
            "a fresh context must give the same pieces again; keep state in context.memory",
        )
        pieces.accept(values.argmax(0, keepdims=True))
        after = _evaluate(function, point, context).refined().value
        require(
            abs(after - pieces.refined().value) <= allowed,
            f"accept must not change psi(x) from {pieces.value:.12g}, got {after:.12g}",
        )
        try:
            pickle.dumps(context.memory)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            require(False, f"context.memory must pickle, as a Result does: {error}")


def _evaluate(function: MaxFunction, x: Array, context: Context) -> Pieces:
    given = x.copy()
    pieces = function.pieces(given, context)
    require(np.array_equal(given, x), "pieces must not modify x")
    require(isinstance(pieces, Pieces), f"pieces must return a Pieces, got {pieces!r:.60}")
    require(np.array_equal(pieces.x, x), f"Pieces.x must be the point {x}, got {pieces.x}")
    values = pieces.values
    require(
        values.ndim == 1 and values.dtype == float,
        f"values must be a float vector, got shape {values.shape} and dtype {values.dtype}",
    )
    return pieces


def _magnitude(pieces: Pieces, rows: Rows) -> float:
    """The size of the terms that make up the highest pieces, and so of their errors."""
    gradients = pieces.gradients(rows)
    require_array(gradients, (rows.size, pieces.x.size), "gradients(rows)")
    top = pieces.values[rows].argsort()[-5:]
    return float((np.abs(pieces.values[rows]) + np.abs(gradients) @ np.abs(pieces.x))[top].max())


def _require_same(got: Any, expected: Array, allowed: Any, what: str, other: str) -> None:
    shape = np.shape(got)
    require(shape == expected.shape, f"{what} must have shape {expected.shape}, got {shape}")
    close = np.isclose(got, expected, rtol=1e-7, atol=allowed)
    at = np.unravel_index(close.argmin(), shape)
    require(
        close.all(),
        f"{what} must agree with {other}, got {got[at]:.12g} and {expected[at]:.12g} "
        f"at index {', '.join(map(str, at))}",
    )


def _check_derivatives(pieces: Pieces, rows: Rows, rtol: float) -> None:
    gradients, shape = pieces.gradients(rows), (pieces.values.size, pieces.x.size)
    if wrong := wrong_entries(pieces, rows, rtol):
        require(False, f"derivatives must be those of values_at, but {wrong[0]}")
    allowed = rtol * np.abs(gradients).max(axis=0)
    backwards = pieces.gradients(rows[::-1])[::-1]
    _require_same(backwards, gradients, allowed, "gradients, with the rows reversed,", "itself")
    jacobian = pieces.jacobian()
    require(jacobian.shape == shape, f"jacobian() must have shape {shape}, got {jacobian.shape}")
    own = scipy.sparse.csr_array(jacobian)[rows].toarray()
    _require_same(own, gradients, allowed, "jacobian()", "gradients(rows)")
    step = _sizes(pieces.x) * np.random.default_rng(1).uniform(-1, 1, shape[1])
    slopes = pieces.slopes(step)
    require(
        np.shape(slopes) == shape[:1],
        f"slopes(step) must have shape {shape[:1]}, got {np.shape(slopes)}",
    )
    expected = gradients @ step
    _require_same(slopes[rows], expected, allowed @ np.abs(step), "slopes", "gradients @ step")


def _check_reporting(pieces: Pieces, rows: Rows) -> None:
    require(isinstance(pieces.coverage(), str), "coverage must return a str")
    for row, gradient in zip(rows.tolist(), pieces.gradients(rows), strict=True):
        label = pieces.label(row)
        require(
            isinstance(label, tuple) and len(label) == 2 and isinstance(label[0], str | None),
            f"label must return (name or None, point), got {label!r:.60}",
        )
        if (matrix := pieces.matrix(row)) is not None:
            require_array(matrix, (len(matrix), gradient.size), "matrix(row)")
            outside = gradient - matrix.T @ np.linalg.lstsq(matrix.T, gradient)[0]
            require(
                np.linalg.norm(outside) <= 1e-5 * np.linalg.norm(gradient),
                f"the gradient of piece {row} must lie in the row space of matrix({row})",
            )


def _check_refined(pieces: Pieces, allowed: float) -> None:
    refined = pieces.refined()
    require(
        isinstance(refined, Pieces) and np.array_equal(refined.x, pieces.x),
        f"refined must return Pieces at the same x, got {refined!r:.60}",
    )
    require(
        refined.value >= pieces.value - allowed,
        f"refined must not lower psi from {pieces.value:.12g}, got {refined.value:.12g}",
    )


def _check_neighbour(here: Pieces, there: Pieces, rows: Rows, allowed: float, close: bool) -> None:
    carried = here.values_at(there.x.copy())
    shape = np.shape(carried)
    require(
        shape == here.values.shape, f"values_at must have shape {here.values.shape}, got {shape}"
    )
    highest, psi = np.fmax.reduce(carried), there.refined().value
    require(
        highest <= psi + allowed,
        f"the pieces must lie under psi, but values_at gives {highest:.12g} "
        f"where psi is {psi:.12g}",
    )
    if here.fixed:
        _require_same(there.values, carried, allowed, "with fixed = True, values", "values_at")

    followed = there.follow(here, rows)
    require_array(followed, rows.shape, "follow(earlier, rows)")
    require(
        followed.dtype.kind in "iu" and followed.min() >= 0 and followed.max() < there.values.size,
        f"follow must return row numbers below {there.values.size}, got {followed}",
    )
    if close:
        top = here.values[rows].argmax()
        value, expected = there.values[followed[top]], carried[rows[top]]
        require(
            abs(value - expected) <= 100 * allowed,
            f"follow must continue the highest piece, now about {expected:.9g}, "
            f"got row {followed[top]} with the value {value:.9g}",
        )

    extended = here.extended(there)
    require(
        isinstance(extended, Pieces) and np.array_equal(extended.x, here.x),
        f"extended must return Pieces at the same x, got {extended!r:.60}",
    )
    require(
        extended.values.size >= here.values.size
        and here.value - allowed <= extended.value <= here.refined().value + allowed,
        "extended must keep the present pieces, and add only ones that lie under psi",
    )


def _check_hessian(here: Pieces, there: Pieces, rtol: float) -> None:
    rows = here.values.argsort()[-2:]
    weights, step = np.array([0.3, 0.7])[-rows.size :], there.x - here.x
    if (hessian := here.hessian(rows, weights)) is None:
        return
    require_array(hessian, (step.size, step.size), "hessian(rows, weights)")
    _require_same(hessian, hessian.T, rtol * np.abs(hessian).max(), "hessian", "its transpose")
    # A piece that moves with x has curvature that no pair of rows shows.
    if here.fixed and (other := there.hessian(rows, weights)) is not None:
        before, mean = weights @ here.gradients(rows), (hessian + other) / 2
        allowed = 0.01 * (np.abs(mean) @ np.abs(step) + rtol * np.abs(before))
        change = weights @ there.gradients(rows) - before
        _require_same(mean @ step, change, allowed, "hessian @ step", "the change of the gradients")


def _sizes(x: Array) -> Array:
    return np.where(x != 0, np.abs(x), np.abs(x).max() or 1.0)


def _neighbours(x: Array, lower: Array, upper: Array) -> Iterator[tuple[float, Array]]:
    """Points on both sides of `x`: a piece that is not tangent to psi rises above it on one."""
    generator = np.random.default_rng(2)
    for share in (1e-6, 1e-3, 0.1, 0.5):
        step = share * _sizes(x) * generator.uniform(-1, 1, x.size)
        for sign in (1, -1):
            yield share, np.clip(x + sign * step, lower, upper)

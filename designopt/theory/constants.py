"""Local estimates of the constants in the theorems, at a solution."""

import attrs
import numpy as np

from designopt._arrays import Array, Rows
from designopt.theory.curvature import hessians
from designopt.theory.stationary import Site


@attrs.frozen
class Estimate:
    """A computed constant, and a bound on what differencing may have got wrong in it."""

    value: float
    error: float = 0.0
    exact: bool = True  # False if `value` is only a lower bound


def _hessians(site: Site, rows: Rows, axes: Array, reach: Array) -> tuple[Array, Array] | None:
    """Return Hessians and errors; None if they change with the step, as they do at a kink."""
    pieces, magnitude = site.pieces, site.magnitude
    found, errors = hessians(lambda x: pieces.values_at(x)[rows], pieces.x, axes, reach, magnitude)
    area = np.outer(reach, reach)
    allowed = 0.1 * np.abs(found * area).max() + 1e-5 * site.steepness + 1e-11 * magnitude
    return (found, errors) if (errors * area).max() <= allowed else None


def _norm(matrices: Array) -> float:
    return float(np.abs(np.linalg.eigvalsh(matrices)).max())


def hessian_bounds(site: Site) -> tuple[Estimate, Estimate] | None:
    """Return m of Hypothesis 3.2 and M of Hypothesis 3.1; None if there are no Hessians.

    M covers the active pieces, since no other shapes a step close to the solution.
    """
    found = site.multipliers
    assert found is not None
    if (pair := _hessians(site, site.rows, np.eye(site.sizes.size), 0.1 * site.sizes)) is None:
        return None
    matrices, errors = pair
    upper = Estimate(_norm(matrices), _norm(errors))
    if not (basis := site.tangents()).size:
        return Estimate(np.inf), upper
    least, exact = found.least_eigenvalue(basis.T @ matrices[found.carrying] @ basis)
    error = _norm(np.abs(basis.T) @ errors[found.carrying] @ np.abs(basis))
    return Estimate(least, error, exact), upper


def outer_bounds(site: Site) -> tuple[Estimate, Estimate] | None:
    """Return l and L of Theorem 5.1 for the active pieces; None if there are no Hessians.

    Each g_j is probed on the range of its A_j, which is all that the proof uses.
    """
    lowest, highest = [], []
    for row, matrix in zip(site.rows, site.matrices(site.rows), strict=True):
        basis = site.row_space(np.array([row]))
        if not basis.size:
            continue
        _, singular, right = np.linalg.svd(matrix @ basis, full_matrices=False)
        # Along these axes z = A_j x moves in orthonormal directions.
        axes = basis @ right.T / singular
        reach = np.full(singular.size, 0.1 * np.linalg.norm(matrix @ site.frame))
        if (pair := _hessians(site, np.array([row]), axes, reach)) is None:
            return None
        matrices, errors = pair
        eigenvalues = np.linalg.eigvalsh(matrices[0])
        lowest.append(Estimate(float(eigenvalues[0]), _norm(errors)))
        highest.append(Estimate(float(eigenvalues[-1]), _norm(errors)))
    return (
        min(lowest, key=lambda each: each.value - each.error, default=Estimate(0.0)),
        max(highest, key=lambda each: each.value, default=Estimate(0.0)),
    )


def gram_bounds(site: Site) -> tuple[float, float]:
    """Return sigma+[sum mu_j A_j' A_j], at its least over U, and max_k |Z' A_k' A_k Z|."""
    found = site.multipliers
    assert found is not None
    basis = site.row_space(site.rows)
    images = [matrix @ basis for matrix in site.matrices(site.rows[found.carrying])]
    largest = max(np.linalg.norm(matrix @ basis, 2) for matrix in site.matrices()) ** 2
    if not found.unique:
        grams = np.array([image.T @ image for image in images])
        return max(found.least_eigenvalue(grams)[0], 0.0), float(largest)
    # Singular values keep the digits that forming the sum would lose.
    roots = np.sqrt(found.centre[found.carrying])
    stacked = np.concatenate([root * image for root, image in zip(roots, images, strict=True)])
    return float(np.linalg.svd(stacked, compute_uv=False)[-1] ** 2), float(largest)

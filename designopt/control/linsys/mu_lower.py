"""A perturbation that attains a lower bound on mu, or on the worst-case gain."""

from itertools import pairwise

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import inverses, matvec
from designopt.control.linsys.mu import Blocks, members, upper_bound

_STARTS = 24  # mixtures of the scaled matrix's singular vectors
_MOST_STEPS = 150
_ROUNDS = 3  # for a worst-case gain, each from the last one's lower bound
_TIGHT = 1e-8  # the relative gap at which the bounds have met


def lower_bound(m: Array, blocks: Blocks) -> tuple[float, Array]:
    """Return a lower bound for one matrix, and the perturbation that attains it.

    Its blocks have norm 1. For mu the bound is the spectral radius of M Delta, and for a skewed
    problem the gain that is left when Delta closes all the blocks but the last.
    """
    bound = upper_bound(m[None], blocks, 1e-12)
    upper, rows, columns = bound.values[0], sum(blocks.rows[:-1]), sum(blocks.columns[:-1])
    if not 0 < upper < np.inf:
        return 0.0, np.zeros((columns, rows) if blocks.skewed else m.T.shape)
    scaled = bound.left[0, :, None] * m * bound.right[0]
    if not blocks.skewed:
        radius, delta = _ascent(scaled, blocks)
        return float(upper * radius), delta
    value, best = float(np.linalg.norm(m[rows:, columns:], 2)), np.zeros((columns, rows))
    level = upper
    for _ in range(_ROUNDS):
        faster = np.where(np.arange(m.shape[1]) < columns, 1.0, upper / level)
        delta = _ascent(scaled * faster, blocks)[1][:columns, :rows]
        # The scalings commute with Delta, and the scaled matrix is the better conditioned.
        around = np.eye(rows) - scaled[:rows, :columns] @ delta
        through = scaled[rows:, :columns] @ delta @ np.linalg.solve(around, scaled[:rows, columns:])
        level = upper * float(np.linalg.norm(scaled[rows:, columns:] + through, 2))
        if level > value:
            value, best = level, delta
        if not 0 < level < upper * (1 - _TIGHT):
            break
    return value, best


def aligned(m: Array, vectors: Array, blocks: Blocks) -> tuple[Array, Array]:
    """Return the perturbations that feed each M v back along v, and the last block's unit input."""
    rows, columns = members(blocks.rows), members(blocks.columns)
    images, inputs = (
        each / (np.sqrt(np.abs(each) ** 2 @ own.T) @ own + 1e-300)
        for each, own in ((matvec(m, vectors), rows), (vectors, columns))
    )
    deltas = inputs[:, :, None] * images[:, None].conj() * (columns.T @ rows)
    return deltas[:, : -blocks.columns[-1], : -blocks.rows[-1]], inputs[:, -blocks.columns[-1] :]


def perturbed_gains(m: Array, deltas: Array, inputs: Array) -> tuple[Array, Array]:
    """Return the size of the response to each input with Delta closed, and its derivative in M."""
    columns, rows = deltas.shape[1:]
    around = deltas @ inverses(np.eye(rows) - m[:, :rows, :columns] @ deltas)
    right = np.concatenate([matvec(around @ m[:, :rows, columns:], inputs), inputs], axis=1)
    images = matvec(m[:, rows:], right)
    sizes = np.linalg.norm(images, axis=1)
    outputs = (images / (sizes[:, None] + 1e-300)).conj()[:, None]
    left = np.concatenate([outputs @ m[:, rows:, :columns] @ around, outputs], axis=2)
    return sizes, left.mT * right[:, None]


def _ascent(m: Array, blocks: Blocks) -> tuple[float, Array]:
    """Maximise the spectral radius of M Delta by projected gradients; M has a norm near 1.

    Delta is returned with the phase that makes the largest eigenvalue positive.
    """
    u, sizes, adjoint = np.linalg.svd(m, full_matrices=False)
    rng = np.random.default_rng(0)
    mixtures = rng.standard_normal((_STARTS, len(sizes), 2)) @ [1, 1j] * (sizes / sizes[0]) ** 8
    mixtures[0] = np.eye(len(sizes))[0]
    trial = _unit(
        (mixtures @ adjoint.conj())[:, :, None] * (mixtures @ u.T).conj()[:, None], blocks
    )
    delta, gradient, radii, lengths = trial, 0 * trial, np.zeros(_STARTS), np.ones(_STARTS)
    for _ in range(_MOST_STEPS):
        roots, vectors = np.linalg.eig(m @ trial)
        each, top = np.arange(_STARTS), np.abs(roots).argmax(axis=1)
        root, right, left = (
            roots[each, top],
            vectors[each, :, top],
            np.linalg.pinv(vectors)[each, top],
        )
        better, turn = np.abs(root) > radii, np.exp(-1j * np.angle(root))[:, None, None]
        slope = ((left @ m)[:, :, None] * right[:, None]).conj()
        delta = np.where(better[:, None, None], trial * turn, delta)
        gradient = np.where(better[:, None, None], slope, gradient)
        radii, lengths = np.maximum(radii, np.abs(root)), lengths * np.where(better, 2.0, 0.25)
        if radii.max() > sizes[0] * (1 - _TIGHT) or lengths.max() < 1e-6:
            break
        trial = _unit(delta + np.minimum(lengths, 1e6)[:, None, None] * gradient, blocks)
    return float(radii.max()), delta[radii.argmax()]


def _unit(matrices: Array, blocks: Blocks) -> Array:
    """Return block-diagonal matrices with the nearest blocks of rank 1 and norm 1."""
    found = np.zeros(matrices.shape, complex)
    ends = (pairwise(np.cumsum([0, *sizes])) for sizes in (blocks.columns, blocks.rows))
    for (a, b), (c, d) in zip(*ends, strict=True):
        u, _, adjoint = np.linalg.svd(matrices[:, a:b, c:d])
        found[:, a:b, c:d] = u[:, :, :1] * adjoint[:, :1]
    return found

"""Pieces for the largest singular value of matrices that depend on the controller."""

from abc import abstractmethod
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from designopt import Context, Pieces
from designopt._arrays import Array, Rows
from designopt.control.goals.meter import LoopPieces, Meter
from designopt.control.linsys.curvature import Expansion, peak_hessians
from designopt.control.linsys.matrices import matvec, vecmat
from designopt.control.linsys.peaks import Band
from designopt.control.linsys.response import INFINITE
from designopt.control.loops.loop import Loop

# Singular values above this share of the highest peak get cuts, up to so many at one frequency.
_CLOSE = 0.8
MOST_MERGED = 3
_MOST_FRAMES = 16
_SAME_PEAK = 0.02  # a relative distance within which a known frequency stands for a new peak


class SingularMeter(Meter):
    """Measures the largest singular value at some frequencies, or its `reciprocal`."""

    reciprocal = False

    @abstractmethod
    def matrices(self, loop: Loop, omega: Array) -> Array:
        """Return the matrices, shape (N, rows, columns)."""

    @abstractmethod
    def factors(self, loop: Loop, omega: Array) -> tuple[Array, Array]:
        """Return L and R such that a change dK of the packed controller changes them by L dK R."""

    def expansion(self, loop: Loop, omega: Array) -> Expansion | None:
        """Return what second derivatives need, if it is known."""
        return None

    def pieces_at(
        self, loop: Loop, context: Context, omega: Array, peaks: int, ends: Band = (0.0, 0.0)
    ) -> "SingularPieces":
        """Return the pieces at some frequencies."""
        return SingularPieces(self, loop, context, omega, peaks, ends)

    def refined(self, pieces: "SingularPieces") -> Pieces:
        """Return what `Pieces.refined` should."""
        return pieces

    def coverage(self, loop: Loop) -> str:
        """Return what `Pieces.coverage` should."""
        return ""


@cache
def _mixtures(rank: int) -> Array:
    """Return unit vectors that sample a space of this dimension: its axes, and between each two."""
    axes = np.eye(rank, dtype=complex)
    pairs = combinations(axes, 2)
    return np.array(
        [*axes, *((a + t * b) / np.sqrt(2) for a, b in pairs for t in (1, -1, 1j, -1j))]
    )


class SingularPieces(LoopPieces):
    """The pieces |T(omega) v|, for the top singular vector v at each of some frequencies.

    Optima tend to make the top singular value repeated, where it has a kink. So where others come
    close there are also cuts: pieces for vectors spread over their joint subspace. They are
    carried along as the subspace turns, which keeps each one smooth from iterate to iterate.

    The first `peaks` frequencies are local maxima, which move with x unless they are at the `ends`
    of the band.
    """

    fixed = False

    def __init__(
        self,
        meter: SingularMeter,
        loop: Loop,
        context: Context,
        omega: Array,
        peaks: int,
        ends: Band = (0.0, 0.0),
    ) -> None:
        self.meter, self.omega, self.peaks, self.ends = meter, omega, peaks, ends
        matrices = meter.matrices(loop, omega)
        self.sites = np.arange(len(omega))  # the frequency of each row; the top vectors come first
        self.frames: dict[int, tuple[int, Array]] = {}  # by site: its first cut, and its subspace
        if not np.isfinite(matrices).all():
            super().__init__(loop, np.array([np.inf]), context)
            return
        if matrices.shape[2] == 1:
            self.vectors = np.ones((len(omega), 1))
        else:
            self.vectors = self._singular_vectors(matrices, context.memory.get("frames", ()))
        self.images = matvec(matrices[self.sites], self.vectors)
        self.gains = np.sqrt(np.vecdot(self.images, self.images).real)
        super().__init__(loop, self._oriented(self.gains), context)

    def _oriented(self, gains: Array) -> Array:
        return -1 / (gains + 1e-300) if self.meter.reciprocal else gains

    def _singular_vectors(self, matrices: Array, remembered: Any) -> Array:
        return self._with_cuts(*_right_singular(matrices), remembered)

    def _with_cuts(self, sizes: Array, bases: Array, remembered: Any) -> Array:
        ranks = (sizes[:, :MOST_MERGED] > _CLOSE * sizes[:, 0].max()).sum(axis=1)
        merged = np.flatnonzero(ranks > 1)
        if not merged.size:
            return bases[:, 0]
        merged = merged[np.argsort(-sizes[merged, :2].sum(axis=1))[:_MOST_FRAMES]]
        frames: dict[int, Array] = {}
        for rank in set(ranks[merged].tolist()):
            some = merged[ranks[merged] == rank]
            turned = _carried(bases[some, :rank], self.omega[some], remembered)
            frames |= dict(zip(some.tolist(), turned, strict=True))
        vectors, first = [bases[:, 0]], len(bases)
        for site in merged.tolist():
            self.frames[site] = first, frames[site]
            vectors.append(_mixtures(len(frames[site])) @ frames[site])
            first += len(vectors[-1])
        self.sites = np.append(self.sites, merged.repeat([len(each) for each in vectors[1:]]))
        return np.concatenate(vectors)

    def values_on(self, loop: Loop) -> Array:
        return self._oriented(np.linalg.norm(self._images(loop), axis=1))

    def _images(self, loop: Loop) -> Array:
        return matvec(self.meter.matrices(loop, self.omega)[self.sites], self.vectors)

    def differentiate(self) -> Array:
        left, right = self.meter.factors(self.loop, self.omega)
        gains = self.gains[:, None] + 1e-300
        outputs = vecmat(self.images / gains, left[self.sites])
        if self.meter.reciprocal:
            outputs = outputs / gains / gains
        inputs = matvec(right[self.sites], self.vectors)
        return self.without_round_off(self.loop.chained(outputs[:, :, None] * inputs[:, None]))

    def without_round_off(self, gradients: Array) -> Array:
        """Drop what is left of a zero at `INFINITE` frequency, which must not be scaled up."""
        changes = np.abs(gradients) * self.loop.variables.scale
        return np.where(changes < 1e-50 * np.abs(self.values[:, None]), 0.0, gradients)

    def hessian(self, rows: Rows, weights: Array) -> Array | None:
        loop, sites = self.loop, self.sites[rows]
        omega = self.omega[sites]
        if not loop.variables.affine or (terms := self._expansion(rows)) is None:
            return None
        moving = (sites < self.peaks) & (omega > self.ends[0]) & (omega < self.ends[1])
        hessians = self._peak_hessians(terms, rows, moving)
        if not self.meter.reciprocal:
            return hessians.T @ weights
        gains, gradients = self.gains[rows], self.gradients(rows)
        bent = hessians.T @ (weights / gains**2)
        return bent - (gradients.T * (2 * weights * gains)) @ gradients

    def _expansion(self, rows: Rows) -> Expansion | None:
        return self.meter.expansion(self.loop, self.omega[self.sites[rows]])

    def _peak_hessians(self, terms: Expansion, rows: Rows, moving: Array) -> Array:
        return peak_hessians(terms, self.vectors[rows], self.loop.controller_jacobian, moving)

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, SingularPieces)
        distances = _distance(earlier.omega[:, None], self.omega)
        if self.peaks < len(self.omega):
            distances[: earlier.peaks, self.peaks :] += 0.5  # a peak follows a peak if one is near
        nearest = distances.argmin(axis=1)
        followed = nearest[earlier.sites]
        for site, (first, frame) in earlier.frames.items():
            cuts = _mixtures(len(frame))
            start, successor = self.frames.get(nearest[site], (0, frame[:0]))
            if len(successor) == len(frame):
                followed[first : first + len(cuts)] = start + np.arange(len(cuts))
            elif len(successor):
                own = self.vectors[start : start + len(_mixtures(len(successor)))]
                overlaps = np.abs(cuts @ frame @ own.conj().T)
                followed[first : first + len(cuts)] = start + overlaps.argmax(axis=1)
        return followed[rows]

    def accept(self, rows: Rows) -> None:
        frames = [(self.omega[site], frame) for site, (_, frame) in self.frames.items()]
        self.context.memory["frames"] = frames

    def extended(self, trial: Pieces) -> Pieces:
        if not isinstance(trial, SingularPieces):
            return self
        omega = trial.omega[trial.sites[trial.gains.argmax()]]
        if _distance(self.omega, omega).min() < _SAME_PEAK:
            return self
        more = np.append(self.omega, omega)
        return self.meter.pieces_at(self.loop, self.context, more, self.peaks, self.ends)

    def refined(self) -> Pieces:
        return self.meter.refined(self) if self.value < np.inf else self

    def label(self, row: int) -> tuple[str | None, Any]:
        omega = float(self.omega[self.sites[row]])
        return None, np.inf if omega == INFINITE else omega

    def coverage(self) -> str:
        return self.meter.coverage(self.loop)


def _carried(frames: Array, omega: Array, remembered: Any) -> Array:
    """Turn each frame within its subspace, towards the remembered one of the nearest frequency."""
    earlier = [each for each in remembered if len(each[1]) == frames.shape[1]]
    if not earlier:
        return frames
    places, old = map(np.array, zip(*earlier, strict=True))
    nearest = _distance(places, omega[:, None]).argmin(axis=1)
    u, _, vh = np.linalg.svd(old[nearest] @ frames.conj().mT)
    return u @ vh @ frames


def _right_singular(matrices: Array) -> tuple[Array, Array]:
    """Return the singular values, in falling order, and their right vectors as rows."""
    if matrices.shape[1] < matrices.shape[2] or not 1e-100 < np.abs(matrices).max() < 1e100:
        _, sizes, adjoints = np.linalg.svd(matrices, full_matrices=False)
        return sizes, adjoints.conj()
    # This takes half the time, and loses digits only in the small values, which are not used.
    squares, vectors = np.linalg.eigh(matrices.conj().mT @ matrices)
    return np.sqrt(np.abs(squares[:, ::-1])), vectors.mT[:, ::-1]


def _distance(first: Any, second: Any) -> Any:
    """How far apart frequencies are: 0 if equal, and near 1 if far apart."""
    return np.abs(first - second) / (first + second + 1e-300)

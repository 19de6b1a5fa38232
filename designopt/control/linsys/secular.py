"""The modes of a large system under a static gain of low rank, in O(n^2) operations.

With the plant in modal form, the closed-loop poles are the zeros of det(I - R (s - poles)^-1 L).
Aberth's iteration finds them all at once, and each gives its eigenvectors in closed form.
"""

from functools import cached_property

import numpy as np

from designopt._arrays import EPS, Array
from designopt.control.linsys.matrices import Matrices, inverses
from designopt.control.linsys.response import Factorised

_LEAST_STATES = 70  # below this LAPACK is as fast
_MOST_RANK = 4
_ROUNDS = 40
_WELL_CONDITIONED = 1e4  # eigenvectors that cost an update at most four digits
_LAST_STEP = 1e-6  # convergence is cubic, so the step after this one would be round-off
_ACCURATE = 1e-10  # the residual of the new eigenvectors, beyond which they are found afresh


class Updated(Factorised):
    """A `Factorised` whose eigenvectors are those of `base` times `right`, with inverse `left`."""

    modal = True
    _suspect = 1e6 * EPS  # its eigenvectors have been checked, so no pole is badly conditioned

    def __init__(
        self,
        system: Matrices,
        base: Factorised,
        gain: Array,
        poles: Array,
        right: Array,
        left: Array,
    ) -> None:
        self.system, self.dt, self.poles = system, base.dt, poles
        self.round_off = EPS * float(np.abs(system.a).max())
        self._parts = base.vectors[:2], right, left
        self._open = base.modes, base.system.d, gain

    @cached_property
    def vectors(self) -> tuple[Array, Array, Array]:
        (outer, inverse), right, left = self._parts
        left = left @ inverse
        return outer @ right, left, np.abs(left).max(axis=1)

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        (_, right, left), ((c, b), d, gain) = self._parts, self._open
        u, y = slice(-len(gain), None), slice(-gain.shape[1], None)
        return (c + d[:, u] @ gain @ c[y]) @ right, left @ (b + b[:, u] @ (gain @ d[y]))


class Updater:
    """Closes static gains around the last `inputs` and `outputs` of one system."""

    def __init__(self, base: Factorised, inputs: int, outputs: int) -> None:
        self.base, (c, b) = base, base.modes
        self.gaps = base.poles[:, None] - base.poles
        # A mode that is hidden exactly would sit on a singularity; round-off moves it off.
        self.c, self.b = (m + 1e-3 * EPS * np.abs(m).max() for m in (c[-outputs:], b[:, -inputs:]))

    @classmethod
    def of(cls, base: Factorised, inputs: int, outputs: int) -> "Updater | None":
        """Return an updater if it would pay, and the plant's modes are distinct and trustworthy."""
        size = len(base.poles)
        if size < _LEAST_STATES or min(inputs, outputs) > _MOST_RANK:
            return None
        updater = cls(base, inputs, outputs)
        error = _WELL_CONDITIONED * base.round_off
        distinct = np.count_nonzero(np.abs(updater.gaps) < error) == size
        return updater if distinct and base.vectors[2].max() < _WELL_CONDITIONED else None

    def closed(self, system: Matrices, gain: Array) -> Factorised:
        """Factorise `system`, which is the base closed by `gain`; by LAPACK if in any doubt."""
        wide = len(gain) <= gain.shape[1]
        drive, sense = (self.b, gain @ self.c) if wide else (self.b @ gain, self.c)
        with np.errstate(all="ignore"):
            shifts = self._shifts(drive, sense) if gain.any() else None
            found = None if shifts is None else self._vectors(shifts, drive, sense)
        if shifts is None or found is None:
            return Factorised(system, self.base.dt)
        poles = self.base.poles + shifts
        poles.imag[np.abs(poles.imag) < 1e-10 * np.abs(poles)] = 0.0
        return Updated(system, self.base, gain, poles, *found)

    def _shifts(self, drive: Array, sense: Array) -> Array | None:
        """Return how far each pole moves, which keeps its digits even where it hardly does."""
        size, rank = drive.shape
        unit, every = np.eye(rank), np.arange(size)
        residues = (sense.T[:, :, None] * drive[:, None]).reshape(size, -1)
        others = np.reciprocal(self.gaps)
        others[every, every] = 0.0
        around = inverses(unit - (others @ residues).reshape(-1, rank, rank))
        shifts = (drive[:, None] @ around @ sense.T[:, :, None]).ravel()
        # Turned a little, so that real poles can pair up and pairs can split
        shifts, moving = shifts * (1 + 1e-3j), every
        for _ in range(_ROUNDS):
            distances = self.gaps[moving] + shifts[moving, None]
            resolvent, apart = np.reciprocal(distances), np.reciprocal(distances - shifts)
            apart[np.arange(len(moving)), moving] = 0.0
            difference = unit - (resolvent @ residues).reshape(-1, rank, rank)
            slope = (resolvent * resolvent @ residues).reshape(-1, rank, rank)
            pull = (inverses(difference) * slope.mT).sum(axis=(1, 2))
            steps = 1 / (pull + resolvent.sum(axis=1) - apart.sum(axis=1))
            steps[~np.isfinite(steps)] = 0.0  # on the zero exactly
            shifts[moving] -= steps
            nearest = _largest(resolvent) + _largest(apart)
            moving = moving[np.abs(steps) * nearest > _LAST_STEP]
            if not moving.size:
                return shifts
        return None

    def _vectors(self, shifts: Array, drive: Array, sense: Array) -> tuple[Array, Array] | None:
        """Return the eigenvectors and their inverse, or None if they fail to be that."""
        resolvent = np.reciprocal(self.gaps + shifts[:, None])
        residues = (sense.T[:, :, None] * drive[:, None]).reshape(len(drive), -1)
        rank = len(sense)
        difference = np.eye(rank) - (resolvent @ residues).reshape(-1, rank, rank)
        if not np.isfinite(difference).all():
            return None
        right = resolvent * (_null_vectors(difference) @ drive.T)
        right *= 1 / _largest(right)[:, None]
        left = resolvent * (_null_vectors(difference.mT) @ sense)
        left *= 1 / np.einsum("ij,ij->i", left, right)[:, None]
        probe = np.cos(np.arange(len(drive)) ** 2.0)
        image = left @ probe
        moved = self.base.poles * probe + drive @ (sense @ probe)
        mismatch = np.abs((image * (self.base.poles + shifts)) @ right - moved).max()
        exact = np.abs(image @ right - probe).max() < _ACCURATE
        return (right.T, left) if exact and mismatch < _ACCURATE * np.abs(moved).max() else None


def _largest(rows: Array) -> Array:
    """Return about the largest modulus in each complex row, without taking square roots."""
    return np.abs(rows.view(float)).max(axis=1)


def _null_vectors(singular: Array) -> Array:
    """Return a null vector of each matrix in a stack."""
    if singular.shape[1] == 1:
        return np.ones((len(singular), 1))
    if singular.shape[1] > 2:
        return np.linalg.svd(singular)[2][:, -1].conj()
    larger = singular[np.arange(len(singular)), np.abs(singular).sum(axis=2).argmax(axis=1)]
    return larger[:, ::-1] * [1, -1]

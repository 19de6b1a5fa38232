"""The plants of a box of parameters, as a system matrix of traced polynomials."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from designopt._arrays import Array
from designopt.control.uncertainty.proofs.minors import Minors, Monomial, Selection
from designopt.enclosures import cross_check
from designopt.enclosures.rebinding import Rebinder
from designopt.enclosures.trace import UntraceableError
from designopt.enclosures.traced import Traced, lift
from designopt.enclosures.tracing import enclose

# No loop of a higher order keeps a digit through Routh's array.
_MOST_STATES = 100

_Matrix = dict[tuple[int, int], list[Monomial]]


class SystemMatrix:
    """A function that returns plain coefficients or matrices, checked to be traceable.

    The transfer matrix is V T^-1 U + W, and the system matrix is Rosenbrock's [[T, U], [-V, W]].

    Parameters
    ----------
    function : callable
        Takes the parameters as keywords.
    names : sequence of str
    box : (ndarray, ndarray, ndarray)
        The lower corner, the nominal point and the upper corner. It holds the boxes of all proofs.
    shape : (int, int)
        The numbers of the plant's outputs and inputs.
    discrete : bool

    Attributes
    ----------
    shift : int
        The polynomials are in s - shift. About z = 1 a fast-sampled model keeps its digits.
    strictly_proper : bool
        Whether the direct gain is exactly zero throughout.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        names: Sequence[str],
        box: tuple[Array, Array, Array],
        shape: tuple[int, int],
        discrete: bool,
    ) -> None:
        self.function, self.names, self.shape = function, names, shape
        self.lower, self.nominal, self.upper = box
        given = self._call(function, self.nominal.tolist())
        if not isinstance(given, tuple | list):
            raise UntraceableError(
                f"The function returns a {type(given).__name__}, and a proof needs plain "
                "(num, den) or (A, B, C, D)."
            )
        self._is_ratio = len(given) < 4
        self._period = self._split(given)[1]
        self._sizes = [np.size(part) for part in self._split(given)[0]]
        self.shift = int(discrete and not self._is_ratio)
        self._rebinds = True
        self._require_traceable()
        bounds = enclose(self.entries, self.lower[None], self.upper[None]).model.bounds
        used = (bounds != 0).any(axis=(0, 2))
        places = np.split(np.arange(len(used)), np.cumsum(self._sizes)[:-1])
        layout = self._ratios if self._is_ratio else self._state_space
        self._matrix, self._states, self.strictly_proper = layout(places, used)

    def _call(self, function: Callable[..., Any], values: Any) -> Any:
        return function(**dict(zip(self.names, values, strict=True)))

    def _split(self, given: Any) -> tuple[list[Any], list[Any]]:
        """Return the polynomials or matrices, and what follows them."""
        if not self._is_ratio:
            return list(given[:4]), list(given[4:])
        if self.shape == (1, 1):
            return list(given[:2]), list(given[2:])
        return [entry for table in given[:2] for row in table for entry in row], list(given[2:])

    def _plain(self, point: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                parts = self._split(self._call(self.function, point.tolist()))[0]
            values = np.concatenate([np.ravel(np.asarray(part, float)) for part in parts])
        except Exception:  # the trace of this point must then be undefined too
            values = np.zeros(0)
        return values if values.size == sum(self._sizes) else np.full(sum(self._sizes), np.nan)

    def entries(self, point: Traced) -> Traced:
        """Return all the numbers that the function gives at a traced point, flattened."""
        function = Rebinder(point.owner)(self.function) if self._rebinds else self.function
        parts, period = self._split(self._call(function, point))
        parts = [lift(point.owner, part).reshape(-1) for part in parts]
        fixed = not any(isinstance(each, Traced) for each in period) and period == self._period
        if [part.size for part in parts] != self._sizes or not fixed:
            point.owner.refuse(
                "A plant whose sizes or time base depend on the parameters", "Pad it with zeros."
            )
        entries: Any = np.concatenate(parts)
        return entries.astype(float)

    def _require_traceable(self) -> None:
        samples = cross_check.sample_points(self.lower[None], self.upper[None])
        try:
            self.confirm(samples)
        except UntraceableError as refusal:
            self._rebinds = False
            try:
                self.confirm(samples)
            except UntraceableError:
                raise refusal from None

    def confirm(self, points: Array) -> None:
        """Refuse a function that gives other values at some points when it is traced."""
        points = np.vstack((self.nominal, points))  # the function may raise at all the others
        bounds = cross_check.point_bounds(self.entries, points)[0]
        plain = np.array([self._plain(each) for each in points])
        # Where the function raises, one undefined entry is enough to block a proof.
        blocked = np.isnan(plain).all(axis=1) & ~np.isfinite(bounds).all(axis=(0, 2))
        cross_check.require_agreement(bounds[:, ~blocked], plain[~blocked])

    def _ratios(self, places: list[Array], used: Array) -> tuple[_Matrix, int, bool]:
        """Give each entry of a transfer matrix a partial state: den x = u, y = num x."""
        (_, inputs), count = self.shape, len(places) // 2
        polynomials = [
            [Monomial(power, k) for power, k in enumerate(each[::-1].tolist()) if used[k]]
            for each in places
        ]
        matrix: _Matrix = {}
        strict = True
        for k, (top, bottom) in enumerate(zip(polynomials, polynomials[count:], strict=False)):
            matrix[k, k] = bottom
            matrix[k, count + k % inputs] = [Monomial(0, len(used))]
            matrix[count + k // inputs, k] = [each._replace(sign=-1) for each in top]
            strict = strict and all(each.power < bottom[-1].power for each in top)
        return matrix, count, strict

    def _state_space(self, places: list[Array], used: Array) -> tuple[_Matrix, int, bool]:
        """Lay out [[sI - A, B], [-C, D]], with the states in an order that keeps A banded."""
        (outputs, inputs), size = self.shape, round(len(places[0]) ** 0.5)
        if size > _MOST_STATES:
            raise UntraceableError("The plant has too many states for a proof.")
        a = places[0].reshape(size, size)
        b, c = places[1].reshape(size, inputs), places[2].reshape(outputs, size)
        # One number may stand for a whole D of zeros.
        d = np.resize(places[3], (outputs, inputs))
        links = scipy.sparse.csr_array(used[a] | used[a].T)
        order = reverse_cuthill_mckee(links, True) if size else np.zeros(0, int)
        whole = np.block([[a[np.ix_(order, order)], b[order]], [c[:, order], d]])
        matrix: _Matrix = {
            (i, j): [Monomial(0, int(k), -1 if j < size else 1)]
            for (i, j), k in np.ndenumerate(whole)
            if used[k] or (self.shift and i == j < size)
        }
        for k in range(size):
            matrix[k, k] = [*matrix.get((k, k), []), Monomial(1, len(used))]
        return matrix, size, not used[d].any()

    def minors(self, borders: Sequence[Selection]) -> Minors:
        """Plan det T times the minors of the transfer matrix for some outputs and inputs."""
        return Minors(
            {at: each for at, each in self._matrix.items() if each}, self._states, borders
        )

    def values(self, point: Traced) -> Any:
        """Return what the monomials refer to: the entries, less `shift` on A's diagonal, and 1."""
        entries = self.entries(point)
        if self.shift:
            shifts = np.zeros(entries.size)
            shifts[: self._sizes[0]] = np.eye(self._states).ravel()
            entries = entries - shifts
        # Where any entry may be undefined or infinite, so is the 1, and with it every minor.
        return np.append(entries, 1 + (0 * entries).sum())

"""Each kind of `MaxFunction`, at one x, as functions for the branch and bound."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from designopt._arrays import Array, constant_matrix, real_array
from designopt._settings import require_instance
from designopt.enclosures import cross_check
from designopt.enclosures.branch_and_bound import Branches
from designopt.enclosures.rebinding import Rebinder
from designopt.enclosures.trace import UntraceableError
from designopt.enclosures.traced import Traced, lift, owner_of
from designopt.problems.base import MaxFunction
from designopt.problems.composite import CompositeMax
from designopt.problems.finite import FiniteMax
from designopt.problems.index_sets import IndexSet, Points, cells
from designopt.problems.limits import Capped, Limited, Sides
from designopt.problems.linear_maps import LinearMaps
from designopt.problems.maximum import Maximum
from designopt.problems.semi_infinite import SemiInfiniteMax

Leaf = FiniteMax | CompositeMax | SemiInfiniteMax
# Maps a leaf's values to the pieces that they stand for in the whole function.
Outer = Callable[[Any], Any]
_KINDS = FiniteMax, CompositeMax, SemiInfiniteMax, Maximum, Capped, Limited


def leaves_of(function: MaxFunction, outer: Outer = lambda v: v) -> Iterator[tuple[Leaf, Outer]]:
    """Yield the functions that the user wrote; refuse a kind that finds its pieces by itself."""
    method = getattr(function.pieces, "__func__", None)
    if not any(isinstance(function, kind) and method is kind.pieces for kind in _KINDS):
        raise UntraceableError(
            f"{function.name or 'The function'} is a {type(function).__name__}, which defines its "
            "own `pieces` and so cannot be enclosed. Write it with semi_infinite_max, finite_max "
            "or composite_max."
        )
    if isinstance(function, Maximum):
        for member in function.members:
            yield from leaves_of(member, outer)
    elif isinstance(function, Capped):
        yield from leaves_of(function.function, lambda v: outer(v - function.limit))
    elif isinstance(function, Limited):

        def excess(values: Any) -> Any:
            zeros = np.zeros(values.size)
            return outer(Sides.of(function.lower + zeros, function.upper + zeros).excess(values))

        yield from leaves_of(function.function, excess)
    else:
        assert isinstance(function, Leaf)
        yield function, outer


def has_continuum(leaf: Leaf) -> bool:
    """Whether a function has infinitely many pieces."""
    if not isinstance(leaf, SemiInfiniteMax):
        return False
    require_instance(getattr(leaf, "index_set", None), "index_set", IndexSet)
    return not all(isinstance(part, Points) for part in leaf.index_set.parts)


class Member(ABC):
    """One function that the user wrote, at one x, checked and ready to be searched.

    x is traced too, so that arithmetic on x alone is enclosed. If that cannot be done, as when x
    goes through SciPy, x stays a plain array and `traces_x` is false. Likewise the code runs
    without `rebinding` if it fails with it.
    """

    def __init__(self, leaf: Leaf, outer: Outer, x: Array, samples: Array) -> None:
        self.leaf, self.outer, self.x = leaf, outer, x
        self.traces_x = self.rebinds = True
        plain = self.plain(samples)
        self.magnitude = float(np.abs(plain[np.isfinite(plain)]).max(initial=0.0))
        refusals = []
        for self.traces_x, self.rebinds in (
            (True, True),
            (True, False),
            (False, True),
            (False, False),
        ):
            try:
                self._check(samples, plain)
                return
            except UntraceableError as error:
                refusals.append(error)
        raise refusals[2]  # that attempt asks the least of the function

    @abstractmethod
    def values(self, leaf: Any, x: Any, y: Any) -> Any:
        """Return what `leaf`, or its rebound double, returns at the points `y`, shape (m, s)."""

    @abstractmethod
    def branches(self) -> list[Branches]:
        """Return what there is to search."""

    @abstractmethod
    def label(self, point: Array) -> Any:
        """Return a point of the search as the user knows it."""

    def plain(self, points: Array) -> Array:
        """Return the values as NumPy computes them, shape (points, values)."""
        try:
            with np.errstate(all="ignore"):
                values = real_array(
                    self.values(self.leaf, self.x.copy(), points.copy()), "the values"
                )
            return values.reshape(len(points), -1)
        except (TypeError, ValueError, IndexError):
            self.leaf(self.x)  # it explains a mistake in shapes better
            raise

    def traced(self, y: Traced) -> Traced:
        """Return the values at traced points, flattened."""
        x = lift(y.owner, self.x) if self.traces_x else self.x.copy()
        leaf = Rebinder(y.owner)(self.leaf) if self.rebinds else self.leaf
        return lift(y.owner, self.values(leaf, x, y[None] if y.ndim == 1 else y)).reshape(-1)

    def pieces(self, y: Traced) -> Any:
        """Return the smooth pieces at one traced point."""
        return self._as_pieces(self.traced(y))

    def _as_pieces(self, values: Any) -> Any:
        return self.outer(np.concatenate((values, -values)) if self.leaf.absolute else values)

    def confirm(self, point: Array, bounds: Array) -> None:
        """Cross-check the bounds on the pieces at one more point."""
        pieces = self._as_pieces(self.plain(point[None])[0])
        cross_check.require_agreement(bounds[:, None], pieces[None])

    def _check(self, samples: Array, plain: Array) -> None:
        bounds, enclosure = cross_check.point_bounds(self.traced, samples)
        if len(samples) > 1 and not enclosure.branched:
            cross_check.require_independence(self.traced, samples[-1], bounds[:, -1])
        cross_check.require_agreement(bounds, plain)
        self.elements = enclosure.largest


class _Continuum(Member):
    """A semi-infinite function over intervals and boxes."""

    leaf: SemiInfiniteMax

    def __init__(self, leaf: SemiInfiniteMax, outer: Outer, x: Array) -> None:
        self.cells = [cells(part) for part in leaf.index_set.parts]
        samples = [cross_check.sample_points(each.lower, each.upper) for each in self.cells]
        super().__init__(leaf, outer, x, np.concatenate(samples))

    def values(self, leaf: Any, x: Any, y: Any) -> Any:
        return _family(leaf, x, y if self.leaf.index_set.shape else y[:, 0])

    def branches(self) -> list[Branches]:
        return [Branches(self.pieces, each.lower, each.upper, self.elements) for each in self.cells]

    def label(self, point: Array) -> Any:
        return point.copy() if self.leaf.index_set.shape else float(point[0])


class _Finite(Member):
    """Finitely many pieces, all evaluated in one call. The point of the search has no size."""

    def __init__(self, leaf: Leaf, outer: Outer, x: Array) -> None:
        self.points = None
        if isinstance(leaf, SemiInfiniteMax):
            self.points = np.concatenate([getattr(part, "array") for part in leaf.index_set.parts])  # noqa: B009
        super().__init__(leaf, outer, x, np.zeros((1, 0)))

    def values(self, leaf: Any, x: Any, y: Any) -> Any:
        if isinstance(leaf, FiniteMax):
            return leaf.values(x)
        if isinstance(leaf, CompositeMax):
            return leaf.g(_images(leaf, x))
        points = np.array(self.points)
        return _family(leaf, x, lift(x.owner, points) if isinstance(x, Traced) else points)

    def branches(self) -> list[Branches]:
        return [Branches(self.pieces, np.zeros((1, 0)), np.zeros((1, 0)))]

    def label(self, point: Array) -> Any:
        values = self.plain(point[None])[0]
        index = int(self.outer(np.abs(values) if self.leaf.absolute else values).argmax())
        if self.points is None:
            return index
        found = self.points[index * len(self.points) // values.size]
        return found.copy() if found.ndim else float(found)

    def confirm(self, point: Array, bounds: Array) -> None:
        """There is no other point."""


def _times(matrix: Any, x: Any) -> Any:
    return lift(x.owner, matrix) @ x if isinstance(x, Traced) else matrix @ x


def _family(leaf: SemiInfiniteMax, x: Any, y: Any) -> Any:
    """Return phi(x, y), or phi(A x, y)."""
    if callable(leaf.matrix):
        matrices = leaf.matrix(y.copy())
        x = (lift(y.owner, matrices) if isinstance(y, Traced) else np.asarray(matrices)) @ x
    elif leaf.matrix is not None:
        x = _times(constant_matrix(leaf.matrix, "matrix"), x)
    if leaf.vectorized:
        return leaf.values(x, y)
    rows = [leaf.values((x[i] if callable(leaf.matrix) else x).copy(), y[i]) for i in range(len(y))]
    return lift(owner, rows) if (owner := owner_of(rows)) else np.array(rows)


def _images(leaf: CompositeMax, x: Any) -> Any:
    maps = getattr(leaf, "maps", None)  # composite_max keeps its matrices and offsets so
    if not isinstance(maps, LinearMaps):
        maps = LinearMaps(getattr(leaf, "matrices", None), leaf.offsets)
    z = _times(maps.for_variables(x.size).stacked, x) + maps.offsets
    return z.reshape(maps.count, -1) if maps.height else np.split(z, maps.starts[1:-1])


def members_of(function: MaxFunction, x: Array) -> list[Member]:
    """Return a checked member for each of `leaves_of` the function."""
    members: list[Member] = []
    for leaf, outer in list(leaves_of(function)):
        try:
            if has_continuum(leaf):
                assert isinstance(leaf, SemiInfiniteMax)
                members.append(_Continuum(leaf, outer, x))
            else:
                members.append(_Finite(leaf, outer, x))
        except UntraceableError as error:
            if leaf.name:
                error.args = (f"In {leaf.name}: {error}",)
            raise
    return members

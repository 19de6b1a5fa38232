"""The pieces of a semi-infinite function: its peaks, a coarse grid, and earlier binding points."""

import copy
from bisect import bisect
from itertools import accumulate
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array, Rows
from designopt.problems.base import Pieces
from designopt.problems.context import Context
from designopt.problems.family import piece_name
from designopt.problems.search.regions import APART, Found, pieces_of, squared_distances
from designopt.problems.search.sampler import Sampler
from designopt.problems.search.tracking import remember
from designopt.report import counted

# The luckiest of many noisy samples lies about 4 standard deviations up, and the deviation is
# known only roughly. A value that is higher by less than this many is no news.
_LUCK = 10
_MISSED = 1e-10  # a peak that is higher by this share was missed, and not merely polished further
_SAME_SITE = 1e-6  # sites that are closer differ only in how well they were polished
_MOST_MISSED = 20  # of these are remembered as narrow, whatever they look like
_HIGHEST_LEVEL = 12  # of density; no region's sample grows beyond it


class SampledPieces(Pieces):
    """For each region in turn: its fixed sites, their negatives if absolute, then its peaks."""

    revisions: list[int] | None = None  # of the hints, once the thorough search has been made

    def __init__(self, sampler: Sampler, x: Array, found: list[Found], context: Context) -> None:
        self.sampler, self.found = sampler, found
        self.fixed = not sampler.continuous
        self.raw = found[0].values if len(found) == 1 else np.concatenate([f.values for f in found])
        self.negated = [len(f.sites) if f.mirrored else f.fixed * sampler.absolute for f in found]
        sizes = (len(each.sites) + more for each, more in zip(found, self.negated, strict=True))
        self.starts = [0, *accumulate(sizes)]
        # Row j is signs[j] times raw[which[j]].
        self.which, self.signs = np.arange(self.starts[-1]), np.ones(self.starts[-1])
        for each, start, more in zip(found, self.starts, self.negated, strict=False):
            if more or sampler.absolute:
                negatives = start + (fixed := each.fixed)
                peaks = negatives + more
                self.which[negatives:peaks] -= fixed
                self.which[peaks:] -= more
                self.signs[negatives:peaks] = -1.0
                self.signs[negatives + fixed : peaks] = -each.signs[: more - fixed]
                self.signs[peaks : peaks + each.signs.size] = each.signs
        self.count = sampler.family.count
        self._located: tuple[Array, Any, Rows | slice] | None = None
        self._raw_jacobian: Array | None = None
        super().__init__(x, self.raw[self.which] * self.signs, context, sampler.family.name)

    def _points(self) -> tuple[Array, Any, Rows | slice]:
        """The index points, the matrices there, and each site's place in their flattened values."""
        if self._located is None:
            pairs = zip(self.sampler.regions, self.found, strict=True)
            y = np.concatenate([region.points(found.sites[:, :-1]) for region, found in pairs])
            entries: Rows | slice = slice(None)
            if self.count > 1:
                # A point of the grid has a site for each piece, and is evaluated once.
                pieces = self._pieces()
                loose = [np.arange(len(each.sites)) >= each.grid for each in self.found]
                fresh = np.concatenate(loose) | (pieces == 0)
                y, entries = y[fresh], (fresh.cumsum() - 1) * self.count + pieces
            self._located = y, self.sampler.family.matrices(y), entries
        return self._located

    def _pieces(self) -> Rows:
        """The number of each site's piece."""
        return np.concatenate([pieces_of(each.sites) for each in self.found])

    def _by_point(self) -> Array:
        if self._raw_jacobian is None:
            self._raw_jacobian, self.analytic = self.sampler.family.differentiate(
                self.x, *self._points(), self.raw, self.context
            )
            top = self._raw_jacobian[self.which[self.values.argmax()]]
            self.context.memory["steepness"] = np.where(np.isfinite(top), np.abs(top), 0.0)
        return self._raw_jacobian

    def values_at(self, x: Array) -> Array:
        y, matrices, entries = self._points()
        values = self.sampler.values(x, y, self.context, matrices)
        return values.reshape(-1)[entries][self.which] * self.signs

    def moved_to(self, x: Array) -> Pieces:
        """Return the pieces at the same index points, at another x."""
        moved = copy.copy(self)
        y, matrices, entries = self._points()
        moved.raw = self.sampler.values(x, y, self.context, matrices).reshape(-1)[entries]
        moved._raw_jacobian = None
        Pieces.__init__(moved, x, moved.raw[self.which] * self.signs, self.context, self.name)
        return moved

    def differentiate(self) -> Array:
        return self.gradients(np.arange(self.values.size))

    def gradients(self, rows: Rows) -> Array:
        return self._by_point()[self.which[rows]] * self.signs[rows, None]

    def slopes(self, step: Array) -> Array:
        return (self._by_point() @ step)[self.which] * self.signs

    def matrix(self, row: int) -> Array | None:
        _, matrices, entries = self._points()
        site = self.which[row]
        point = site if isinstance(entries, slice) else entries[site] // self.count
        return self.sampler.family.matrix(matrices, point)

    def label(self, row: int) -> tuple[str | None, Any]:
        index = bisect(self.starts, row) - 1
        site = self._sites(index, np.array([row]))
        point = self.sampler.regions[index].points(site[:, :-1])[0]
        name = piece_name(self.name, int(site[0, -1]), self.count)
        return name, float(point) if point.ndim == 0 else point.copy()

    def coverage(self) -> str:
        if self.fixed:
            return ""
        sampled = sum(each.sampled for each in self.found)
        peaks = sum(each.signs.size for each in self.found)
        facts = [f"{sampled:,} points sampled", f"{counted(peaks, 'peak')} polished"]
        if self.value == np.inf:  # which ends the search before anything is counted
            facts = ["as far as the first value that is NaN or infinite"]
        if self.count > 1:
            facts.append(f"worst in piece {self._origins()[self.values.argmax()]}")
        if (noise := max(each.noise for each in self.found)) > _MISSED * abs(self.value):
            facts.append(f"noise of about {noise:.0e}")
        if self.revisions is None:
            facts.append("no thorough search")
        return f"{self.name or 'the index set'}: {', '.join(facts)}"

    def _origins(self) -> Rows:
        return self._pieces()[self.which]

    def _sites(self, index: int, rows: Rows) -> Array:
        """The sites of `rows`, which lie in region `index`."""
        return self.found[index].sites[self.which[rows] - self.which[self.starts[index]]]

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, SampledPieces)
        if self.fixed or earlier is self:
            return rows
        if len(self.found) == 1:
            return self._successors(earlier, 0)[rows]
        return np.concatenate([self._successors(earlier, i) for i in range(len(self.found))])[rows]

    def _successors(self, earlier: "SampledPieces", index: int) -> Rows:
        """For every row of `earlier` in one region, the row here that continues it."""
        old, new = earlier.found[index], self.found[index]
        old_fixed, new_fixed = old.fixed, new.fixed
        sides = 1 + self.sampler.absolute
        old_peaks, new_peaks = old_fixed + earlier.negated[index], new_fixed + self.negated[index]
        grid = old.grid if old.grid == new.grid else 0
        old_rows = np.arange(earlier.starts[index], earlier.starts[index + 1])
        successors = np.empty(old_rows.size, np.intp)
        loose = np.ones(old_rows.size, bool)
        for side in range(sides):
            block = slice(side * old_fixed, side * old_fixed + grid)
            successors[block], loose[block] = np.arange(grid) + side * new_fixed, False

        # A peak continues as the nearest peak, if that one has no ancestor at half the distance.
        if old.signs.size and new.signs.size:
            distances = squared_distances(old.peaks, new.peaks) + APART * (
                old.signs[:, None] != new.signs
            )
            nearest = distances.argmin(axis=1)
            own = distances[np.arange(nearest.size), nearest]
            successors[old_peaks:] = new_peaks + nearest
            loose[old_peaks:] = (
                own > 4 * distances.min(axis=0)[nearest] + (10 * _SAME_SITE) ** 2
            ) | (own > self.sampler.regions[index].stride ** 2)
        signs = earlier.signs[old_rows]
        if old.mirrored and new.mirrored and not self.sampler.absolute:
            # A magnitude that has passed through zero continues as its own negative.
            crossed = earlier._crosses_zero(self.x)[old_rows]
            signs, loose = np.where(crossed, -signs, signs), loose | crossed
        if loose.any():
            new_rows = np.arange(self.starts[index], self.starts[index + 1])
            distances = squared_distances(
                earlier._sites(index, old_rows[loose]), self._sites(index, new_rows)
            )
            distances += APART * (signs[loose, None] != self.signs[new_rows])
            successors[loose] = distances.argmin(axis=1)
        return successors + self.starts[index]

    def _crosses_zero(self, x: Array) -> Array:
        """For each row, whether the linear model of its site is negative at `x`."""
        if self._raw_jacobian is None:
            return np.zeros(self.values.size, bool)
        return (self.raw + self._raw_jacobian @ (x - self.x) < 0)[self.which]

    def accept(self, rows: Rows) -> None:
        hints = self.sampler.hints(self.context)
        for index in range(self.sampler.continuous):
            found, own = self.found[index], hints[index]
            own.peaks, own.values, own.x = found.peaks, found.values[found.fixed :], self.x
            own.spread = found.spread
            inside = rows[(rows >= self.starts[index]) & (rows < self.starts[index + 1])]
            places = self.which[inside] - self.which[self.starts[index]]
            # Where peaks are flat or jump about, earlier binding points serve as cutting planes.
            binding = places[places >= found.grid]
            earlier = np.arange(found.grid, found.fixed)
            earlier = (
                earlier[~np.isin(earlier, binding)][: self.x.size + 5]
                if self.sampler.regions[index].keeps_anchors
                else earlier[:0]
            )
            own.binding = binding.size
            own.anchors = found.sites[np.concatenate((binding, earlier))]

    def extended(self, trial: Pieces) -> Pieces:
        assert isinstance(trial, SampledPieces)
        row = int(trial.values.argmax())
        index = bisect(trial.starts, row) - 1
        if index >= self.sampler.continuous:
            return self
        successors = trial._successors(self, index)
        old = self.found[index]
        continued = successors[successors.size - old.signs.size :]
        if row in continued:
            return self
        # Every peak that has overtaken the known ones would refuse a step in its turn.
        rows = np.arange(
            trial.starts[index + 1] - trial.found[index].signs.size, trial.starts[index + 1]
        )
        rows = rows[
            (trial.values[rows] > trial.values[continued].max(initial=-np.inf)) & (rows != row)
        ]
        places = trial._sites(index, np.append(row, rows[: self.x.size]))
        places = places[squared_distances(places, old.sites).min(axis=1) > (_SAME_SITE / 10) ** 2]
        if not len(places):
            return self
        y = self.sampler.regions[index].points(places[:, :-1])
        values = self.sampler.values(self.x, y, self.context)[np.arange(len(y)), pieces_of(places)]
        found = list(self.found)
        found[index] = attrs.evolve(
            old,
            sites=np.insert(old.sites, old.fixed, places, axis=0),
            values=np.insert(old.values, old.fixed, values),
        )
        return SampledPieces(self.sampler, self.x, found, self.context)

    def refined(self) -> Pieces:
        if self.fixed or not self.value < np.inf:
            return self
        sampler, hints, found = self.sampler, self.sampler.hints(self.context), list(self.found)
        # One thorough search at an x is enough, but later evaluations may have seen more peaks.
        thorough = self.revisions is None
        if self.revisions == [each.revision for each in hints]:
            return self
        higher = False
        for index, old in enumerate(self.found[: sampler.continuous]):
            new = sampler.search_again(self.x, self.context, index, old, thorough=thorough)
            new.sampled = max(new.sampled, old.sampled)
            level = self.value + _LUCK * new.noise + new.tolerance
            if not new.signs.size or new.heights.max() > level:
                found[index], higher = new, True
                self._learn(index, old, new, level + _MISSED * abs(level))
            else:
                found[index] = attrs.evolve(
                    old, sampled=new.sampled, noise=new.noise, mirrored=new.mirrored
                )
        result = self
        if higher or [each.mirrored for each in found] != [each.mirrored for each in self.found]:
            result = SampledPieces(sampler, self.x, found, self.context)
            if not higher:
                result._raw_jacobian, result.analytic = self._raw_jacobian, self.analytic
        result.found, result.revisions = found, [each.revision for each in hints]
        return result

    def _learn(self, index: int, old: Found, new: Found, level: float) -> None:
        """Make later searches find the peaks above `level` that `old` lacks."""
        region, hints = self.sampler.regions[index], self.sampler.hints(self.context)[index]
        missed = (new.heights > level).nonzero()[0]
        if missed.size and old.signs.size:
            nearest = squared_distances(new.peaks[missed], old.peaks).min(axis=1)
            missed = missed[nearest > region.resolution**2]
        if not missed.size:
            return
        hints.level = min(hints.level + 1 + (hints.level > 0), _HIGHEST_LEVEL)
        hints.peaks, hints.x = new.peaks, None
        if region.follows_narrow_peaks and region.dimension == 1:  # else they are among the leaders
            new.axes[missed[np.argsort(-new.heights[missed])[:_MOST_MISSED]]] = 0
            remember(hints, new, self.x)

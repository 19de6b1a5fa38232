"""Plots of a run and of its solution. Each takes matplotlib axes, and returns them."""

from numbers import Integral
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import ArrayLike

from designopt._arrays import Array, finite_vector
from designopt._plotting import axes, plain
from designopt._settings import require_between, require_instance
from designopt.problems.context import Context
from designopt.problems.family import piece_name
from designopt.problems.index_sets import Cells, cells
from designopt.problems.maximum import Maximum
from designopt.problems.semi_infinite import SemiInfiniteMax, family_of
from designopt.report import number
from designopt.result import Result

__all__ = ["convergence", "semi_infinite"]

_CURVE_POINTS = 2001
_MAP_POINTS = 121
_LABELLED = 10  # more pieces than there are colours share one colour and one label
_MARK: dict[str, Any] = {"linestyle": "none", "clip_on": False, "zorder": 4}
_LEVEL: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 0.9}


def convergence(
    result: Result,
    *,
    optimum: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot how a run approached its worst case, on a logarithmic scale.

    The predicted decrease is drawn too, and the violation if there was any. Zeros are left out.

    Parameters
    ----------
    result : Result
    optimum : float, optional
        The value that distances are measured from. The default is ``result.fun``.
    label : str, optional
        Draw only the distance, under this name, to compare runs on one pair of axes.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import designopt as do
    >>> from designopt import plots
    >>> result = do.minimize(lambda x: [x @ x, np.exp(1 - x[0])], [3, 2])
    >>> plots.convergence(result).get_yscale()
    'log'
    """
    require_instance(result, "result", Result)
    if optimum is not None:
        require_between(optimum, "optimum", -np.inf)
    ax = axes(ax)
    rows = [(each.iteration, each.fun, each.optimality, each.violation) for each in result.history]
    iterations, values, predicted, violations = np.reshape(rows, (-1, 4)).T
    distance = "|worst case \N{MINUS SIGN} " + ("final value|" if optimum is None else "optimum|")
    with np.errstate(invalid="ignore"):
        gaps = np.abs(values - (result.fun if optimum is None else optimum))
    curves = [(distance if label is None else label, gaps, "o-")]
    if label is None:
        # An iterate records the prediction for the step that reached it, made one point earlier.
        curves.append(("predicted decrease", np.append(predicted[1:], result.optimality), "s--"))
        curves.append(("violation", violations, "^:"))
    for name, heights, style in curves:
        drawn = (heights > 0) & (heights < np.inf)
        if iterations.size and drawn.any():
            size = 4 if iterations.size <= 60 else 1.5
            ax.plot(iterations, np.where(drawn, heights, np.nan), style, ms=size, label=name)
    ax.set(xlabel="iteration", ylabel="magnitude" if label is None else distance, yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(True, alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    else:
        ax.text(0.5, 0.5, "the run ended at its start", ha="center", transform=ax.transAxes)
    return ax


def semi_infinite(
    function: Any, result: Result | ArrayLike, *, along: int | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a semi-infinite function over its index set, and mark the points that bind.

    One dimension gives a curve, with the worst case or the limit as a dashed line. Two give a
    colour map. A function that binds nowhere has its worst point marked. Several pieces at each
    point give a curve for each, or a map of the largest.

    Parameters
    ----------
    function : SemiInfiniteMax
        The objective or a constraint. In one dimension it may be a `maximum`, whose semi-infinite
        members are drawn together. At most two coordinates of the index set may vary, unless
        `along` is given.
    result : Result or array_like
        A result, or any x.
    along : int, optional
        Draw curves along this coordinate of y, such as the frequency in a product with tolerances:
        one through each binding point, with the other coordinates held at that point's.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import designopt as do
    >>> from designopt import plots
    >>> error = do.semi_infinite_max(
    ...     lambda x, t: x[0] + x[1] * t - t**2, do.Interval(0, 1), absolute=True, name="error"
    ... )
    >>> ax = plots.semi_infinite(error, do.minimize(error, [0, 0]))
    >>> ax.get_legend_handles_labels()[1]
    ['error', 'worst case ±0.125', 'binding points']
    """
    members = _members(function)
    if not members:
        raise TypeError(
            f"function must be a SemiInfiniteMax, or a maximum that holds one, "
            f"got {type(function).__name__ if isinstance(function, Maximum) else function!r:.60}"
        )
    x = result.x if isinstance(result, Result) else finite_vector(result, "result")
    sections = [_Section(each, x, result) for each in members]
    if along is not None:
        for section in sections:
            section.cut(along)
    dimension = max(each.varying.size for each in sections)
    if dimension > 2:
        raise ValueError(
            f"function must have an index set in which 1 or 2 coordinates vary, got {dimension}; "
            "pass along= for curves, or for a slice give the other sides of the Box no width"
        )
    if dimension == 2 and len(sections) > 1:
        raise ValueError(
            f"function must be a single function when its index set has 2 dimensions, "
            f"got a maximum of {len(sections)}; plot each member"
        )
    ax = axes(ax)
    if dimension == 1:
        _draw_curves(ax, sections)
    else:
        _draw_map(ax, sections[0])
    return ax


class _Section:
    """One function at one x. Points are rows here, whatever shape the function takes them in."""

    def __init__(self, function: SemiInfiniteMax, x: Array, result: Any) -> None:
        self.function, self.x = function, x
        pieces = function.pieces(x, Context.unbounded(x.size)).refined()
        self.worst = pieces.value
        highest = np.argsort(-pieces.values)[:500]
        self.peaks = self.rows([pieces.label(int(row))[1] for row in highest])
        self.parts = [cells(part) for part in function.index_set.parts]
        corners = np.concatenate([each for part in self.parts for each in part[:2]])
        varying = np.ptp(corners, axis=0).nonzero()[0]
        self.varying = varying if varying.size else np.array([0])
        self.family = family_of(function, x.size)
        self.limit: float | None = None
        self.binding = self.peaks[:0]
        self.binding_pieces: list[int] = []
        self.names = [
            piece_name(function.name, piece, count)
            for count in [self(self.peaks[:1]).shape[1]]
            for piece in range(count)
        ]
        if isinstance(result, Result) and result.specifications:
            self.adopt(result)

    def adopt(self, result: Result) -> None:
        """Take the limit and the binding points from a run, if this function was part of it."""
        own = min(result.specifications, key=self.misfit)
        if self.misfit(own) > 1:
            return
        self.limit, self.worst = own.limit, own.value
        binding = [
            (each.point, piece)
            for each in result.active
            for piece in [self.piece_named(each.name, own.name)]
            if piece is not None and self.misfit(each, own.limit or 0, piece) <= 1
        ]
        self.binding = self.rows([point for point, _ in binding])
        self.binding_pieces = [piece for _, piece in binding]
        # The run may have found a narrow peak that a single search misses.
        self.peaks = np.concatenate((self.rows(own.point), self.binding, self.peaks))

    def rows(self, points: Any) -> Array:
        return np.reshape(points, (-1, *(self.function.index_set.shape or (1,))))

    def piece_named(self, name: str, specification: str) -> int | None:
        """Return the number of the piece that a result calls `name`, if it can be one of these."""
        if len(self.names) == 1:
            return 0 if name == specification else None
        return self.names.index(name) if name in self.names else None

    def cut(self, axis: int) -> None:
        """Keep of the index set only the lines along `axis` through the marked points."""
        size = self.peaks.shape[1]
        if not isinstance(axis, Integral) or not -size <= axis < size:
            raise ValueError(f"along must be a coordinate of y, 0 to {size - 1}, got {axis!r:.60}")
        self.varying, others = np.array([axis % size]), np.arange(size) != axis % size
        through = self.binding if len(self.binding) else self.peaks[:1]
        lines = []
        for part in self.parts:
            for point in np.unique(through * others, axis=0):
                met = ((part.lower <= point) & (point <= part.upper))[:, others].all(axis=1)
                if met.any():
                    ends = (np.where(others, point, each[met]) for each in part[:2])
                    lines.append(Cells(next(ends), next(ends), part.log & ~others))
        self.parts = lines

    def largest(self, points: Array) -> Array:
        """Return at each point the value of the piece that counts there."""
        values = self(points)
        heights = np.abs(values) if self.function.absolute else values
        return values[np.arange(len(values)), heights.argmax(axis=1)]

    def marked_values(self, points: Array) -> Array:
        if points is self.binding:
            return self(points)[np.arange(len(points)), self.binding_pieces]
        return self.largest(points)

    def __call__(self, points: Array) -> Array:
        """Return every piece at `points`, shape (m, k)."""
        y = points.reshape(-1, *self.function.index_set.shape)
        with np.errstate(all="ignore"):
            # In batches, since matrix(y) holds a whole matrix for each point.
            values = [
                self.family.values(self.x, batch, self.family.matrices(batch))
                for batch in np.array_split(y, len(y) // 2500 + 1)
            ]
        return np.concatenate(values)

    def misfit(self, entry: Any, limit: float = 0.0, piece: int | None = None) -> float:
        """Return at most 1 if a specification or an active piece can be this function's.

        Names are optional, so it must also lie in the index set and have the value found there.
        """
        if (
            np.shape(entry.point) != self.function.index_set.shape
            or np.asarray(entry.point).dtype.kind != "f"
            or (piece is None and (self.function.name or entry.name) != entry.name)
            or not any(_inside(part, self.rows(entry.point))[0] for part in self.parts)
        ):
            return np.inf
        point, low = self.rows(entry.point), self.largest(self.peaks[-1:])[0]
        here = self.largest(point)[0] if piece is None else self(point)[0, piece]
        here = abs(here) if self.function.absolute else here
        error = abs(here - limit - entry.value) / (1e-4 * (abs(here) + abs(low)) + 1e-14)
        return float(error) if error < np.inf else np.inf

    def axis_label(self, axis: int) -> str:
        return f"y[{self.varying[axis]}]" if self.function.index_set.shape else "y"


def _inside(part: Cells, points: Array) -> Array:
    """Return which of `points` lie in one of the cells."""
    lower, upper = part.lower - 1e-12 * np.abs(part.lower), part.upper + 1e-12 * np.abs(part.upper)
    return np.array([((lower <= point) & (point <= upper)).all(axis=1).any() for point in points])


def _singly(part: Cells) -> list[Cells]:
    """Return each cell of a part by itself; single points stay together."""
    if not part.wide.any():
        return [part]
    return [Cells(low[None], high[None], part.log) for low, high in zip(*part[:2], strict=True)]


def _line(cell: Cells, count: int) -> Array:
    """Return evenly spaced points from the lowest corner of a cell to its highest."""
    low, high = cell.lower[0], cell.upper[0]
    points = np.linspace(low, high, count)
    points[:, cell.log] = np.geomspace(low[cell.log], high[cell.log], count)
    return points


def _scale(parts: list[Cells], axis: int) -> dict[str, Any]:
    """Return the arguments of `set_xscale` that suit one coordinate."""
    starts = [part.lower[:, axis].min() for part in parts if part.log[axis]]
    if not starts:
        return {}
    if min(part.lower[:, axis].min() for part in parts) > 0:
        return {"value": "log"}
    return {"value": "symlog", "linthresh": min(starts)}


def _draw_curves(ax: Axes, sections: list[_Section]) -> None:
    for index, section in enumerate(sections):
        name = plain(
            section.function.name or ("value" if len(sections) == 1 else f"member {index}")
        )
        labels = [name] if len(section.names) == 1 else [plain(str(each)) for each in section.names]
        styles: list[dict[str, Any]] = [{"label": each} for each in labels]
        if len(styles) > _LABELLED:
            styles = [{"label": name, "color": f"C{index}"}] + [{"color": f"C{index}"}] * (
                len(styles) - 1
            )
        for cell in (each for part in section.parts for each in _singly(part)):
            points = _along(section, cell)
            place, shape = points[:, section.varying[0]], "-" if cell.wide.any() else "."
            for piece, values in enumerate(section(points).T):
                (line,) = ax.plot(place, values, shape, **styles[piece])
                styles[piece] = {"color": line.get_color()}

    worst = max(sections, key=lambda section: section.worst)
    level, title = (worst.worst, "worst case") if worst.limit is None else (worst.limit, "limit")
    if np.isfinite(level):
        both = any(section.function.absolute for section in sections)
        ax.axhline(level, label=f"{title} {'±' * both}{number(level, 4)}", **_LEVEL)
        if both:
            ax.axhline(-level, **_LEVEL)

    marked = [(each, each.binding) for each in sections if len(each.binding)]
    label = "binding points" if marked else "worst point"
    marked = marked or [(worst, worst.peaks[:1])]
    places = np.concatenate([points[:, each.varying[0]] for each, points in marked])
    heights = np.concatenate([each.marked_values(points) for each, points in marked])
    ax.plot(places, heights, marker="o", ms=5, mfc="none", mec="black", label=label, **_MARK)

    drawn = [Cells(*(each[..., s.varying] for each in part)) for s in sections for part in s.parts]
    if scale := _scale(drawn, 0):
        ax.set_xscale(**scale)
    ax.set(xlabel=sections[0].axis_label(0), ylabel=name if len(sections) == 1 else "value")
    if isinstance(formatter := ax.yaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_powerlimits((-3, 5))
    ax.margins(x=0.02)
    ax.grid(True, alpha=0.3)
    # An equiripple curve leaves no room for a legend, so some is made above it.
    lines = -(-len(ax.get_legend_handles_labels()[1]) // 3)
    ax.update_datalim([(places[0], ax.dataLim.ymax + (0.04 + 0.08 * lines) * ax.dataLim.height)])
    ax.autoscale_view()
    ax.legend(loc="upper center", ncols=3, fontsize="small", columnspacing=1.0, borderaxespad=0.3)


def _along(section: _Section, cell: Cells) -> Array:
    """Return ordered points of one cell. The search's peaks are among them, however narrow."""
    if not cell.wide.any():
        return cell.lower
    points = np.concatenate(
        (_line(cell, _CURVE_POINTS), section.peaks[_inside(cell, section.peaks)])
    )
    return points[points[:, section.varying[0]].argsort()]


def _draw_map(ax: Axes, section: _Section) -> None:
    across, up = section.varying
    samples = [_over(section, cell) for part in section.parts for cell in _singly(part)]
    values = [section.largest(points.reshape(-1, points.shape[-1])) for points in samples]
    known = np.concatenate([*values, section.largest(section.peaks)])
    known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
    if section.function.absolute:
        colours, norm = "RdBu_r", Normalize(-np.abs(known).max(), np.abs(known).max())
    else:
        colours, norm = "viridis", Normalize(known.min(), known.max())
    style: dict[str, Any] = {"cmap": colours, "norm": norm}
    shown: Any
    for points, own in zip(samples, values, strict=True):
        place = points[..., across], points[..., up]
        if points.ndim == 3:
            own = own.reshape(points.shape[:2])
            shown = ax.pcolormesh(*place, own, shading="gouraud", rasterized=True, **style)
        else:
            edges = "0.3" if len(own) < _MAP_POINTS else "none"
            shown = ax.scatter(*place, c=own, s=25, edgecolors=edges, lw=0.4, zorder=3, **style)
    ax.figure.colorbar(shown, ax=ax, label=plain(section.function.name or "value"))
    ax.use_sticky_edges = all(points.ndim == 3 for points in samples)

    label = "binding points" if len(section.binding) else "worst point"
    marked = section.binding if len(section.binding) else section.peaks[:1]
    ax.plot(
        marked[:, across], marked[:, up], marker="o", ms=7, mfc="white", mec="black",
        label=f"{label} (worst case {number(section.worst, 4)})", **_MARK,
    )  # fmt: skip
    for axis, set_scale in (across, ax.set_xscale), (up, ax.set_yscale):
        if scale := _scale(section.parts, axis):
            set_scale(**scale)
    ax.set(xlabel=section.axis_label(0), ylabel=section.axis_label(1))
    ax.legend(fontsize="small")


def _over(section: _Section, cell: Cells) -> Array:
    """Return a grid over a box, shape (k, k, s), or else a list of points, shape (m, s)."""
    if not cell.wide.any():
        return cell.lower
    line = _line(cell, _MAP_POINTS)
    if cell.wide.sum() < 2:
        return line
    grid = np.repeat(line[None], _MAP_POINTS, axis=0)
    grid[..., section.varying[1]] = line[:, section.varying[1], None]
    return grid


def _members(function: Any) -> list[SemiInfiniteMax]:
    if isinstance(function, Maximum):
        return [each for member in function.members for each in _members(member)]
    return [function] if isinstance(function, SemiInfiniteMax) else []

"""Plots of a run and of its solution. Each takes matplotlib axes, and returns them."""

from typing import Any

import attrs
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import ArrayLike

from designopt._arrays import Array, finite_vector
from designopt._settings import require_between, require_instance
from designopt.problems.context import Context
from designopt.problems.family import Family
from designopt.problems.index_sets import Box, IndexSet, Interval, Points
from designopt.problems.maximum import Maximum
from designopt.problems.semi_infinite import SemiInfiniteMax
from designopt.report import number
from designopt.result import Result

__all__ = ["convergence", "semi_infinite"]

_CURVE_POINTS = 2001
_MAP_POINTS = 121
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
    ax = _axes(ax)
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


def semi_infinite(function: Any, result: Result | ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Plot a semi-infinite function over its index set, and mark the points that bind.

    One dimension gives a curve, with the worst case or the limit as a dashed line. Two give a
    colour map. A function that binds nowhere has its worst point marked.

    Parameters
    ----------
    function : SemiInfiniteMax
        The objective or a constraint. In one dimension it may be a `maximum`, whose semi-infinite
        members are drawn together. At most two coordinates of the index set may vary.
    result : Result or array_like
        A result, or any x.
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
    dimension = max(each.varying.size for each in sections)
    if dimension > 2:
        raise ValueError(
            f"function must have an index set in which 1 or 2 coordinates vary, got {dimension}; "
            "to plot a slice, give the other sides of the Box no width"
        )
    if dimension == 2 and len(sections) > 1:
        raise ValueError(
            f"function must be a single function when its index set has 2 dimensions, "
            f"got a maximum of {len(sections)}; plot each member"
        )
    ax = _axes(ax)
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
        self.parts = function.index_set.parts
        corners = np.concatenate([self.extent(part) for part in self.parts])
        varying = np.ptp(corners, axis=0).nonzero()[0]
        self.varying = varying if varying.size else np.array([0])
        self.family = Family(
            function.values, function.jacobian, function.matrix, False, function.name, x.size
        )
        self.limit: float | None = None
        self.binding = self.peaks[:0]
        if isinstance(result, Result) and result.specifications:
            self.adopt(result)

    def adopt(self, result: Result) -> None:
        """Take the limit and the binding points from a run, if this function was part of it."""
        own = min(result.specifications, key=self.misfit)
        if self.misfit(own) > 1:
            return
        self.limit, self.worst = own.limit, own.value
        named = [each for each in result.active if each.name == own.name]
        self.binding = self.rows([p.point for p in named if self.misfit(p, own.limit or 0) <= 1])
        # The run may have found a narrow peak that a single search misses.
        self.peaks = np.concatenate((self.rows(own.point), self.binding, self.peaks))

    def rows(self, points: Any) -> Array:
        return np.reshape(points, (-1, *(self.function.index_set.shape or (1,))))

    def extent(self, part: IndexSet) -> Array:
        """Return the two ends or corners of a part, or all of its points."""
        if isinstance(part, Points):
            return self.rows(part.array)
        return self.rows(attrs.astuple(part)[:2])  # type: ignore[arg-type]

    def __call__(self, points: Array) -> Array:
        y = points.reshape(-1, *self.function.index_set.shape)
        with np.errstate(all="ignore"):
            # In batches, since matrix(y) holds a whole matrix for each point.
            values = [
                self.family.values(self.x, batch, self.family.matrices(batch))[:, 0]
                for batch in np.array_split(y, len(y) // 2500 + 1)
            ]
        return np.concatenate(values)

    def misfit(self, entry: Any, limit: float = 0.0) -> float:
        """Return at most 1 if a specification or an active piece can be this function's.

        Names are optional, so it must also lie in the index set and have the value found there.
        """
        if (
            np.shape(entry.point) != self.function.index_set.shape
            or np.asarray(entry.point).dtype.kind != "f"
            or (self.function.name or entry.name) != entry.name
            or not any(self.inside(part, self.rows(entry.point))[0] for part in self.parts)
        ):
            return np.inf
        here, low = self(self.rows(entry.point))[0], self(self.peaks[-1:])[0]
        here = abs(here) if self.function.absolute else here
        error = abs(here - limit - entry.value) / (1e-4 * (abs(here) + abs(low)) + 1e-14)
        return float(error) if error < np.inf else np.inf

    def inside(self, part: IndexSet, points: Array) -> Array:
        extent = self.extent(part)
        if isinstance(part, Points):
            return np.array([(extent == point).all(axis=1).any() for point in points])
        slack = 1e-12 * np.abs(extent)
        return ((points >= extent[0] - slack[0]) & (points <= extent[1] + slack[1])).all(axis=1)

    def axis_label(self, axis: int) -> str:
        return f"y[{self.varying[axis]}]" if self.function.index_set.shape else "y"


def _draw_curves(ax: Axes, sections: list[_Section]) -> None:
    for index, section in enumerate(sections):
        name = _plain(
            section.function.name or ("value" if len(sections) == 1 else f"member {index}")
        )
        style: dict[str, Any] = {"label": name}
        for part in section.parts:
            points = _along(section, part)
            shape = ".-"[not isinstance(part, Points) and bool(np.ptp(points, axis=0).any())]
            (line,) = ax.plot(points[:, section.varying[0]], section(points), shape, **style)
            style = {"color": line.get_color()}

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
    heights = np.concatenate([each(points) for each, points in marked])
    ax.plot(places, heights, marker="o", ms=5, mfc="none", mec="black", label=label, **_MARK)

    parts = [(section, part) for section in sections for part in section.parts]
    if starts := [part.low for _, part in parts if isinstance(part, Interval) and part.log]:
        if min(section.extent(part).min() for section, part in parts) > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=min(starts))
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


def _along(section: _Section, part: IndexSet) -> Array:
    """Return ordered points of one part. The search's peaks are among them, however narrow."""
    extent = section.extent(part)
    if isinstance(part, Points):
        return extent
    spaced = np.geomspace if isinstance(part, Interval) and part.log else np.linspace
    grid = spaced(extent[0], extent[1], _CURVE_POINTS)
    points = np.concatenate((grid, section.peaks[section.inside(part, section.peaks)]))
    return points[points[:, section.varying[0]].argsort()]


def _draw_map(ax: Axes, section: _Section) -> None:
    across, up = section.varying
    samples = [_over(section, part) for part in section.parts]
    values = [section(points.reshape(-1, points.shape[-1])) for points in samples]
    known = np.concatenate([*values, section(section.peaks)])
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
    ax.figure.colorbar(shown, ax=ax, label=_plain(section.function.name or "value"))
    ax.use_sticky_edges = all(points.ndim == 3 for points in samples)

    label = "binding points" if len(section.binding) else "worst point"
    marked = section.binding if len(section.binding) else section.peaks[:1]
    ax.plot(
        marked[:, across], marked[:, up], marker="o", ms=7, mfc="white", mec="black",
        label=f"{label} (worst case {number(section.worst, 4)})", **_MARK,
    )  # fmt: skip
    ax.set(xlabel=section.axis_label(0), ylabel=section.axis_label(1))
    ax.legend(fontsize="small")


def _over(section: _Section, part: IndexSet) -> Array:
    """Return a grid over a box, shape (k, k, s), or else a list of points, shape (m, s)."""
    extent = section.extent(part)
    if not isinstance(part, Box):
        return extent
    line = np.linspace(extent[0], extent[1], _MAP_POINTS)
    if np.count_nonzero(extent[1] - extent[0]) < 2:
        return line
    grid = np.repeat(line[None], _MAP_POINTS, axis=0)
    grid[..., section.varying[1]] = line[:, section.varying[1], None]
    return grid


def _members(function: Any) -> list[SemiInfiniteMax]:
    if isinstance(function, Maximum):
        return [each for member in function.members for each in _members(member)]
    return [function] if isinstance(function, SemiInfiniteMax) else []


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    require_instance(ax, "ax", Axes)
    return ax


def _plain(name: str) -> str:
    """Keep matplotlib from reading a user's name as a formula, or hiding it from the legend."""
    return str(name).replace("$", r"\$").lstrip("_")

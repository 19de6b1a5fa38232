"""The loop gain, drawn with its margins or against its target."""

from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from designopt._arrays import Array
from designopt._plotting import plain
from designopt.control.design import Achievement
from designopt.control.goals.loop_scan import LoopScan
from designopt.control.goals.loop_shape import ShapeMeter
from designopt.control.goals.margin_meter import MarginMeter
from designopt.control.goals.margins import DelayMarginMeter, GainMarginMeter, PhaseMarginMeter
from designopt.control.linsys.crossovers import Boundary, log_gain
from designopt.control.loops.loop import Loop
from designopt.control.synthesis.terms import Term

Style: TypeAlias = dict[str, Any]
Curves: TypeAlias = list[tuple[int, Loop, Style]]
Group: TypeAlias = list[tuple[Term, Achievement]]

_DECIBELS = 20 / np.log(10)
_RANGE = 50.0  # dB on each side of a gain of one
_BESIDE = 12.0  # by which the view reaches past the frequencies of interest
_MARK: Style = {"color": "k", "linewidth": 2.2, "solid_capstyle": "butt", "zorder": 5}


def draw_loop_gain(ax: Axes, curves: Curves, group: Group, limit_style: Style) -> None:
    """Draw a margin, the crossover or a loop shape; `limit_style` is that of a limit's line."""
    meters: dict[int, Any] = {term.plant: term.meter for term, _ in group}
    shape = isinstance(group[0][0].meter, ShapeMeter)
    scans = [
        (LoopScan.of(loop, (meters[i].below if shape else meters[i]).channel, True), style)
        for i, loop, style in curves
    ]
    view = _view([scan for scan, _ in scans], group)
    (_shape if shape else _bode)(ax, scans, group, view, limit_style)
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set(xscale="log", xlim=view, xlabel="frequency (rad/s)", ylabel="loop gain (dB)")


def _view(scans: list[LoopScan], group: Group) -> tuple[float, float]:
    """Return the frequencies around the lowest crossovers and those where the goal is worst."""
    marks = [each.worst_at for _, each in group if 0 < (each.worst_at or 0) < np.inf]
    for scan in scans:
        for index in range(scan.values.shape[1]):
            found = scan.encounters(index, Boundary.CIRCLE)
            marks += found.omega[found.direction != 0][:1].tolist()
    marks = marks or list(group[0][0].loops.models[0].span)
    top = max((scan.grid[-1] for scan in scans), default=np.inf)
    return min(*marks, top) / _BESIDE, min(max(marks) * _BESIDE, top)


def _frequencies(scan: LoopScan, view: tuple[float, float]) -> Array:
    omega = np.union1d(scan.grid, np.geomspace(*view, 1200))
    return omega[(omega >= max(view[0], scan.grid[0])) & (omega <= min(view[1], scan.grid[-1]))]


def _bode(
    ax: Axes,
    scans: list[tuple[LoopScan, Style]],
    group: Group,
    view: tuple[float, float],
    limit_style: Style,
) -> None:
    """Draw gain and phase so that 0 dB and -180 degrees are one line, where margins begin."""
    phase_ax = ax.twinx()
    phase_ax.set(ylim=(-360, 0), yticks=range(-360, 1, 90), ylabel="phase (degrees, thin lines)")
    for scan, style in scans:
        omega = _frequencies(scan, view)
        logarithms = log_gain(scan.at(omega)).T
        names = scan.loop.model.labels(scan.channel)
        for index, logarithm in enumerate(logarithms):
            own = dict(style)
            if len(logarithms) > 1 and style["label"] == "tuned":
                label = f"loop at {names[0][index]}" if names else f"loop {index}"
                own |= {"color": f"C{index}", "label": plain(label)}
            ax.plot(omega, _DECIBELS * logarithm.real, **own)
            phase = np.degrees(logarithm.imag) - 180
            phase[1:][np.abs(np.diff(phase)) > 180] = np.nan
            own |= {"linewidth": 0.7, "label": None}
            phase_ax.plot(omega, phase, **own)
    term, reached = min(group, key=lambda pair: pair[1].value)
    meter, reach = term.meter, _RANGE
    assert isinstance(meter, MarginMeter)
    if isinstance(meter, GainMarginMeter) and reached.worst_at is not None:
        reach = max(reach, 1.2 * _DECIBELS * np.log(reached.value))
    ax.set(ylim=(-reach, reach), zorder=phase_ax.get_zorder() + 1)
    ax.patch.set_visible(False)  # so that the legend is in front of the phase, and hides none of it
    if reached.limit is not None:
        _draw_limit(ax, meter, reached.limit, view, reach, limit_style)
    for scan, style in scans:
        if style["label"] != "before" and scan.loop.model is meter.model:
            _mark(ax, meter, scan.loop, view, reach)


def _draw_limit(
    ax: Axes,
    meter: MarginMeter,
    limit: float,
    view: tuple[float, float],
    reach: float,
    style: Style,
) -> None:
    """Draw what the curves must keep clear of at a crossover; `reach` stands for 180 degrees."""
    omega, style = np.geomspace(*view, 200), style | {"label": f"limit {limit:.4g}"}
    if isinstance(meter, GainMarginMeter):
        heights = _DECIBELS * np.log(limit) * np.array([1, -1])
    elif isinstance(meter, PhaseMarginMeter):
        heights = reach * limit / 180 * np.array([1, -1])
    elif isinstance(meter, DelayMarginMeter):
        heights = reach * limit / np.pi * omega[None]
    else:
        ax.axvline(limit, **style)
        return
    for height in heights:
        ax.plot(omega, np.broadcast_to(height, omega.shape), **style)


def _mark(
    ax: Axes, meter: MarginMeter, loop: Loop, view: tuple[float, float], reach: float
) -> None:
    """Draw the worst margin as a bar from the centre line to its curve."""
    site = meter.worst(loop)
    if not site.omega.size:
        ax.plot([], [], " ", label="no crossover limits it")
        return
    omega, logarithm = np.clip(site.omega[0], *view), site.logarithm[0]
    label, height = f"achieved {meter.margins(site)[0]:.4g}", 0.0
    if isinstance(meter, GainMarginMeter):
        height = _DECIBELS * logarithm.real
        label += f" ({abs(height):.3g} dB)"
    elif isinstance(meter, PhaseMarginMeter | DelayMarginMeter) and not site.sign[0]:
        height = reach * logarithm.imag / np.pi
    ax.plot([omega, omega], [0, height], marker="o", markersize=3.5, label=label, **_MARK)


def _shape(
    ax: Axes,
    scans: list[tuple[LoopScan, Style]],
    group: Group,
    view: tuple[float, float],
    limit_style: Style,
) -> None:
    """Draw the singular values of the loop gain, and the target with the room that it leaves."""
    term, reached = max(group, key=lambda pair: pair[1].value)
    assert isinstance(term.meter, ShapeMeter)
    for scan, style in scans:
        omega = _frequencies(scan, view)
        sensitivity = scan.matrices(omega)
        gains = np.linalg.svdvals(np.linalg.pinv(sensitivity) - np.eye(sensitivity.shape[1]))
        ax.plot(omega, _DECIBELS * np.log(gains + 1e-300), **style)
    omega = np.geomspace(*view, 600)
    target = np.abs(term.meter.below.weighting.outputs[0].at(omega)[:, 0, 0])
    ax.plot(omega, _DECIBELS * np.log(target), color="k", linewidth=1, label="target")
    if limit := reached.limit:
        # |1 + L| >= target / limit, and |1 + 1 / L| >= 1 / (target limit)
        with np.errstate(all="ignore"):
            bounds = np.log([target / limit - 1, 1 / (1 / (target * limit) - 1)]).T
        ax.plot(omega, _DECIBELS * bounds, label=f"limit {limit:.4g}", **limit_style)
    if reached.worst_at is not None and reached.value < np.inf:
        where, label = np.clip(reached.worst_at, *view), f"worst, {reached.value:.4g}"
        ax.axvline(where, color="0.4", linewidth=0.8, linestyle="-.", label=label)
    ax.set_ylim(-_RANGE, _RANGE)

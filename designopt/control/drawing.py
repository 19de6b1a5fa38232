"""How loops and each kind of goal are drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from designopt._arrays import Array
from designopt._plotting import plain
from designopt.control.design import Achievement, Design
from designopt.control.goals.controller import ControllerPoleMeter
from designopt.control.goals.gain_meter import GainMeter
from designopt.control.goals.loop_shape import ShapeMeter
from designopt.control.goals.margin_meter import MarginMeter
from designopt.control.goals.mu_meter import MuMeter
from designopt.control.goals.poles import PoleMeter
from designopt.control.goals.step import StepMeter
from designopt.control.goals.transient_meter import TransientMeter
from designopt.control.linsys.response import INFINITE, continuous_poles, gains
from designopt.control.loop_drawing import draw_loop_gain
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.spread import SPREAD, SpreadDesign
from designopt.control.step_drawing import draw_transient
from designopt.control.synthesis.problem import plant_name
from designopt.control.synthesis.terms import Term

_BEFORE: dict[str, Any] = {"color": "0.6", "linestyle": "--", "linewidth": 1.2, "zorder": 1}
_LEVELLED = 0.7  # of a curve's limit, as at a corner frequency
_UNPERTURBED: dict[str, Any] = {"linestyle": "-.", "linewidth": 1, "label": "unperturbed"}
_LOST: dict[str, Any] = {"color": "firebrick", "alpha": 0.12, "label": "no bound"}
LIMIT: dict[str, Any] = {"color": "firebrick", "linestyle": ":", "linewidth": 1.6}


def curves_of(
    design: Design, earlier: list[Loop | None], plants: Sequence[int] | None = None
) -> list[tuple[int, Loop, dict[str, Any]]]:
    """Return each loop to draw, with its plant's position and its style."""
    chosen = range(len(design.loops)) if plants is None else plants
    models, curves = design._problem.loops.models, []
    styles = {k: design.styles(k) for k in chosen} if isinstance(design, SpreadDesign) else {}
    for index in chosen:
        faint = styles and styles[index][0]["label"] == SPREAD
        if (loop := earlier[index]) is not None and not faint:
            curves.append((index, loop, _BEFORE | {"label": "before"}))
    if styles:
        return curves + [(k, design.loops[k], each) for k in sorted(styles) for each in styles[k]]
    for index in chosen:
        name = plain(plant_name(models, index)) if 1 < len(models) <= 8 else "tuned"
        colour = f"C{index if len(models) <= 8 else 0}"
        curves.append((index, design.loops[index], {"color": colour, "label": name}))
    return curves


def finished(ax: Axes, place: Any = "best") -> Axes:
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if 1 < len(entries) <= 12:
        ax.legend(entries.values(), entries.keys(), fontsize="small", loc=place)
    ax.grid(alpha=0.3)
    return ax


def smooth(loop: Loop, omega: Array) -> Array:
    """Return sorted finite frequencies, close enough together to draw."""
    omega = np.unique(omega[(omega > 0) & (omega < min(INFINITE, loop.band[1] * (1 + 1e-9)))])
    if loop.resolution is None:
        return omega
    return np.union1d(omega, np.geomspace(omega[0], omega[-1], 1500))


Group = list[tuple[Term, Achievement]]


def draw_goal(ax: Axes, design: Design, earlier: list[Loop | None], group: Group) -> None:
    """Draw one goal, on all of its plants, in the way that suits it."""
    drawers: dict[type, Any] = {GainMeter: _gain, StepMeter: _envelope, PoleMeter: _poles}
    drawers |= {ControllerPoleMeter: _controller_poles, MuMeter: _gain}
    default = _transient if isinstance(group[0][0].meter, TransientMeter) else _bars
    default = _loop_gain if isinstance(group[0][0].meter, MarginMeter | ShapeMeter) else default
    drawers.get(type(group[0][0].meter), default)(ax, design, earlier, group)


def _loop_gain(ax: Axes, design: Design, earlier: list[Loop | None], group: Group) -> None:
    draw_loop_gain(ax, curves_of(design, earlier, [term.plant for term, _ in group]), group, LIMIT)
    finished(ax)


def _transient(ax: Axes, design: Design, earlier: list[Loop | None], group: Group) -> None:
    curves = curves_of(design, earlier, [term.plant for term, _ in group])
    finished(draw_transient(ax, curves, group, LIMIT))


def _gain(ax: Axes, design: Design, earlier: list[Loop | None], group: Group) -> None:
    meters: dict[int, Any] = {term.plant: term.meter for term, _ in group}
    first, limit = meters[group[0][0].plant], group[0][1].limit
    marks = [each.worst_at for _, each in group if 0 < (each.worst_at or 0) < np.inf]
    low, high = first.model.span[0], min(first.model.span[1], first.model.sizing().fastest)
    near = [low, high, *marks, *first.frequencies()]
    for term, each in group:  # a peak at an end is shown where the curve has levelled off
        if each.worst_at in (0, np.inf) and each.value < np.inf:
            near.append(_levelled(term.meter, design.loops[term.plant], each))
    # The models in a diagram act beyond its data.
    known = design.loops[group[0][0].plant].band if first.model.network else first.model.band
    view = max(min(near) / 30, known[0]), min(max(near) * 30, known[1])
    shown = []
    for index, loop, style in curves_of(design, earlier, list(meters)):
        meter, omega = meters[index], loop.frequencies(thorough=True)
        if loop.resolution is not None:
            omega = np.concatenate([omega, view, marks])
        omega = smooth(loop, omega[(omega >= view[0]) & (omega <= view[1])])
        values = gains(meter.matrices(loop, omega))
        ax.loglog(omega, 1 / values if meter.reciprocal else values, **style)
        if loop is design.loops[index]:
            shown.append(1 / values if meter.reciprocal else values)
            if isinstance(meter, MuMeter) and meter.blocks.skewed and style["label"] != SPREAD:
                shown.append(meter.nominal(loop, omega))
                ax.loglog(omega, shown[-1], **(style | _UNPERTURBED))
            if meter.robust and (lost := np.isinf(values)).any():
                ax.fill_between(omega, 0, 1, lost, transform=ax.get_xaxis_transform(), **_LOST)
    for _, each in group:
        if each.value < np.inf:
            where = np.clip(each.worst_at, *view)
            ax.plot(where, each.value, "o", color="k", markersize=4, clip_on=False, zorder=5)
    band = np.clip(first.band, *view)
    if limit is not None:
        ax.plot(band, [limit, limit], label=f"limit {limit:.4g}", **LIMIT)
    if tuple(band) != view:
        ax.axvspan(*band, color="0.93", zorder=0, label="band")
    # At most a decade and a half on the side of the curve that does not matter
    values = np.concatenate([*shown, [] if limit is None else [limit]])
    top = values[values < np.inf].max(initial=0.0) or 1.0
    bottom = values[values > 0].min(initial=top)
    if first.reciprocal:
        ax.set_ylim(bottom / 1.5, min(top, 10 * bottom) * 1.5)
    else:
        worst = min(max(each.value for _, each in group), top)
        ax.set_ylim(max(bottom, worst / 20) / 1.3, max(top * 1.5, min(ax.get_ylim()[1], 4 * top)))
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(NullFormatter())
    ax.set(xlim=view, xlabel="frequency (rad/s)", ylabel="margin" if first.reciprocal else "gain")
    finished(ax)


def _levelled(meter: Any, loop: Loop, reached: Achievement) -> float:
    """Return the frequency from which a curve stays near its value at zero or at infinity."""
    omega = smooth(loop, loop.frequencies(thorough=True))
    omega = omega[(omega >= meter.band[0]) & (omega <= meter.band[1])]
    omega = omega[:: 1 if reached.worst_at else -1]
    if not omega.size:
        return loop.model.span[0]
    values = gains(meter.matrices(loop, omega))
    # With a delay the curve may ripple for ever, so the first time that it comes close will do.
    return float(omega[np.argmax(values >= _LEVELLED * values[-len(values) // 20 :].max())])


def _envelope(ax: Axes, design: Design, earlier: list[Loop | None], group: Group) -> None:
    meters: dict[int, Any] = {term.plant: term.meter for term, _ in group}
    goal: Any = group[0][0].goal
    for index, loop, style in curves_of(design, earlier, list(meters)):
        meter = meters[index]
        times = instants(loop, meter.horizon)
        responses = loop.steps(meter.channel, meter.horizon).at(times)
        draw_steps(ax, loop, times, responses, style, meter.channel, (goal.inputs, goal.outputs))
    for boundary in meter.boundaries if goal.limit is not None else ():
        times = np.linspace(boundary.start, meter.horizon, 400)
        ax.plot(times, boundary.at(times), label="envelope", **LIMIT)
    ax.set(xlabel="time", xlim=(0, meter.horizon))
    finished(ax)


def instants(loop: Loop, horizon: float) -> Array:
    if loop.dt:
        return loop.dt * np.arange(int(horizon / loop.dt + 1e-9) + 1)
    return np.linspace(0, horizon, 1025)


def draw_steps(
    ax: Axes,
    loop: Loop,
    times: Array,
    responses: Array,
    style: dict[str, Any],
    channel: Channel,
    chosen: tuple[Any, Any],
) -> None:
    """Draw every entry; `chosen` are the inputs and outputs as the user named them."""
    names = loop.model.labels(channel) or [
        range(size) if each is None else np.arange(10**4)[each] if isinstance(each, slice) else each
        for each, size in zip(chosen, responses.shape[:0:-1], strict=True)
    ]
    entries = list(np.ndindex(responses.shape[1:]))
    for k, (i, j) in enumerate(entries):
        own: dict[str, Any] = dict(style, drawstyle="steps-post" if loop.dt else "default")
        if len(entries) > 1 and style["label"] == "tuned":
            # Stacked channels repeat the chosen outputs.
            source, target = (
                np.take(e, n, mode="wrap") for e, n in zip(names, (j, i), strict=True)
            )
            own |= {"color": f"C{k}", "label": plain(f"input {source} to output {target}")}
        elif loop.dt:
            own["linestyle"] = "-"
        ax.plot(times, responses[:, i, j], **own)


def _poles(ax: Axes, design: Design, earlier: list[Loop | None], group: Group) -> None:
    points = np.array([each.worst_at for _, each in group])
    worst = np.abs(continuous_poles(points, design.loops[0].dt)).max()
    reach, limit = 0.0, group[0][1].limit
    measure = group[0][0].meter.measure  # type: ignore[attr-defined]
    for index, loop, style in curves_of(design, earlier, [term.plant for term, _ in group]):
        poles = continuous_poles(loop.poles, loop.dt)
        ax.plot(poles.real, poles.imag, "x", color=style["color"], label=style["label"])
        if loop is design.loops[index]:
            reach = max(reach, 1.3 * np.abs(poles[np.abs(poles) <= 10 * worst]).max())
    if limit is not None:
        if measure == "frequency":
            edge = 1j * limit * np.exp(1j * np.linspace(0, np.pi, 100))
            x, y, reach = edge.real, edge.imag, max(reach, 1.1 * limit)
        elif measure == "damping":
            edge = 2 * reach * np.exp(1j * np.arccos(-np.clip(limit, 0, 1))) * np.array([1, 0, 1])
            x, y = edge.real, edge.imag * [1, 0, -1]
        else:
            x, y = np.full(2, -limit), np.array([-reach, reach])
        ax.plot(x, y, label=f"limit {limit:.4g}", **LIMIT)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set(xlim=(-reach, 0.1 * reach), ylim=(-reach, reach), xlabel="Re s", ylabel="Im s")
    finished(ax)


def _controller_poles(ax: Axes, design: Design, earlier: list[Loop | None], group: Group) -> None:
    term, reached = group[0]
    for _, loop, style in curves_of(design, earlier, [term.plant]):
        poles = np.linalg.eigvals(loop.matrices.a)
        label = "tuned" if loop is design.loops[term.plant] else "before"
        ax.plot(poles.real, poles.imag, "x", color=style["color"], label=label)
    limit, dt = reached.limit or 0.0, design.loops[0].dt
    if dt:
        edge = (1 + limit * dt) * np.exp(2j * np.pi * np.linspace(0, 1, 200))
        ax.plot(edge.real, edge.imag, label=f"limit {limit:.4g}", **LIMIT)
        ax.set(xlabel="Re z", ylabel="Im z", aspect="equal")
    else:
        ax.axvline(limit, label=f"limit {limit:.4g}", **LIMIT)
        ax.set(xlabel="Re s", ylabel="Im s")
    finished(ax)


def _bars(ax: Axes, design: Design, earlier: list[Loop | None], group: Group) -> None:
    """Draw a goal that is one number for each plant."""
    terms = {term.plant: term for term, _ in group}
    reached, names, spread = group[0][1], list[str](), []
    for index, loop, style in curves_of(design, earlier, list(terms)):
        try:
            value = terms[index].meter.verified(loop)[0] * (-1 if reached.maximise else 1)
        except ValueError:  # the goal does not apply to the controller before
            value = np.nan
        if style["label"] == SPREAD:
            spread.append(value)
            continue
        ax.bar_label(ax.bar(len(names), value, 0.6, color=style["color"]), fmt="%.4g")
        own = terms[index].meter.of_plant or loop is not design.loops[index]
        names.append(style["label"] if own else "tuned")
    if spread:
        ax.plot(np.full(len(spread), len(names)), spread, "_", color="C0", markersize=25, alpha=0.5)
        names.append(SPREAD)
    if reached.limit is not None:
        ax.axhline(reached.limit, label=f"limit {reached.limit:.4g}", **LIMIT)
        ax.legend(fontsize="small")
    ax.set_xticks(range(len(names)), names, rotation=30 * (len(names) > 4))
    ax.set(
        xlim=(-0.9, len(names) - 0.1), ylabel=f"{'more' if reached.maximise else 'less'} is better"
    )
    ax.margins(y=0.15)

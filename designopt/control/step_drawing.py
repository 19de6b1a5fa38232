"""How the goals on a whole step response are drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from designopt._arrays import Array
from designopt._plotting import plain
from designopt.control.design import Achievement
from designopt.control.goals.error_integrals import IntegralMeter
from designopt.control.goals.step_time_meters import (
    HIGH,
    LOW,
    OvershootMeter,
    RiseMeter,
    SettlingMeter,
    settling,
    tracking,
)
from designopt.control.goals.traces import Deviation, Responses
from designopt.control.loops.loop import Loop
from designopt.control.spread import SPREAD
from designopt.control.synthesis.terms import Term

_VISIBLE = 0.01  # of a response's size: the view goes a little past the last time it is larger
_BEYOND = 1.4
_MARK: dict[str, Any] = {"marker": "o", "color": "k", "markersize": 4, "linestyle": "", "zorder": 5}
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.7, "zorder": 0}


def draw_transient(
    ax: Axes,
    curves: Sequence[tuple[int, Loop, dict[str, Any]]],
    group: Sequence[tuple[Term, Achievement]],
    limit_style: dict[str, Any],
) -> Axes:
    """Draw the step responses that a goal measures, with what it measures of them marked."""
    meters: dict[int, Any] = {term.plant: term.meter for term, _ in group}
    meter, limit = group[0][0].meter, group[0][1].limit
    worst = max((each for _, each in group), key=lambda each: each.value)
    shown = []
    for index, loop, style in curves:
        responses = Responses(loop, meters[index].channel, 1, thorough=True)
        shown += [(trace, style) for trace in _traces(meter, responses)]
    tuned = [trace for trace, style in shown if style["label"] != "before"]
    times = [_lasts(trace) for trace in tuned] + [worst.worst_at or 0.0]
    if isinstance(meter, SettlingMeter | RiseMeter):
        times += [worst.value, limit or 0.0]
    end = _BEYOND * max(times) or 1.0
    for trace, style in shown:
        _draw(ax, meter, trace, end, style, len(tuned) > 1)
    marked = {**limit_style, "label": f"limit {limit or 0:.4g}"}
    if isinstance(meter, IntegralMeter):
        ax.axhline(0, **_GUIDE)
        note = f"{worst.value:.4g}" + ("" if limit is None else f", limit {limit:.4g}")
        ax.plot([], [], "s", color="C0", alpha=0.3, label=f"{meter.title.split()[0]} {note}")
    elif isinstance(meter, OvershootMeter):
        ax.axhline(1, **_GUIDE)
        if worst.worst_at is not None:
            ax.plot(worst.worst_at, 1 + worst.value, label=f"overshoot {worst.value:.4g}", **_MARK)
        if limit is not None:
            ax.axhline(1 + limit, **marked)
    elif isinstance(meter, RiseMeter) and tuned:
        spans = [(starts[0].value, top.value) for starts, top in map(meter.crossings, tuned)]
        first, last = max(spans, key=lambda span: span[1] - span[0])
        ax.hlines([LOW, HIGH], 0, end, **_GUIDE)
        ax.plot([first, last], [LOW, HIGH], label=f"rise time {worst.value:.4g}", **_MARK)
        if limit is not None:
            ax.axvline(first + limit, **marked)
    elif isinstance(meter, SettlingMeter):
        for final in {round(_final(meter, trace), 6) for trace in tuned}:
            ax.axhspan(final - meter.band, final + meter.band, color="0.88", zorder=0)
        ax.axvline(worst.value, color="k", linewidth=1, label=f"settling time {worst.value:.4g}")
        if limit is not None:
            ax.axvline(limit, **marked)
    label = (
        "distance from the final value" if isinstance(meter, IntegralMeter) else "scaled response"
    )
    ax.set(xlabel="time", xlim=(0, end), ylabel=label)
    return ax


def _traces(meter: Any, responses: Responses) -> list[Deviation]:
    if isinstance(meter, IntegralMeter):
        return [responses.trace((i, j)) for i, j in np.ndindex(responses.final.shape)]
    return settling(responses) if isinstance(meter, SettlingMeter) else tracking(responses)


def _final(meter: Any, trace: Deviation) -> float:
    return 0.0 if isinstance(meter, IntegralMeter) else trace.final.value / trace.scale.value


def _lasts(trace: Deviation) -> float:
    return float(
        trace.times[np.abs(trace.distances) > _VISIBLE * trace.responses.size].max(initial=0)
    )


def _draw(
    ax: Axes, meter: Any, trace: Deviation, end: float, style: dict[str, Any], several: bool
) -> None:
    responses, own = trace.responses, dict(style)
    times: Array = np.union1d(trace.times[trace.times < end], np.linspace(0, end, 500))
    times = np.unique(responses.on_samples(times))
    values = responses.function(trace.entry)(times) / trace.scale.value + _final(meter, trace)
    if several and style["label"] == "tuned" and responses.final.size > 1:
        i, j = trace.entry
        names = responses.loop.model.labels(responses.channel)
        label = f"input {names[0][j]} to output {names[1][i]}" if names else f"entry {i}, {j}"
        own |= {"color": f"C{i * responses.final.shape[1] + j}", "label": plain(label)}
    held = bool(responses.dt) and not isinstance(meter, RiseMeter)
    ax.plot(times, values, drawstyle="steps-post" if held else "default", **own)
    if isinstance(meter, IntegralMeter) and style["label"] not in ("before", SPREAD):
        ax.fill_between(
            times, values, color=own["color"], alpha=0.2, linewidth=0, step="post" if held else None
        )

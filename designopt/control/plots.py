"""Plots of a `Design`. Each accepts matplotlib axes and returns them.

For an `Uncertain` plant they show the nominal loop, the spread over the ranges and the worst cases.
"""

import textwrap
from collections.abc import Sequence
from typing import Any

import attrs
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from designopt import _plotting
from designopt._arrays import Array
from designopt.control.design import Achievement, Design
from designopt.control.drawing import (
    LIMIT,
    curves_of,
    draw_goal,
    draw_steps,
    finished,
    instants,
)
from designopt.control.goals.gain import DiskMargin, PeakGain
from designopt.control.goals.goal import Goal, opening_of, title_of
from designopt.control.goals.robust import qualified
from designopt.control.goals.signals import AtBreak, OnChannel, channel_title
from designopt.control.loci import loci_of
from designopt.control.loops.kinds import close
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability
from designopt.control.spread import SpreadDesign, with_spread
from designopt.control.structures.combinations import as_structure
from designopt.control.structures.slots import Slots
from designopt.control.structures.structure import Structure
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.preparation import filled_slots
from designopt.control.synthesis.terms import Term

__all__ = ["goals", "nyquist", "step"]

_TITLE_WIDTH = 46  # characters that fit above a panel


def goals(design: Design, *, before: Any = None, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Plot each goal against its limit, with the worst point marked.

    Parameters
    ----------
    design : Design
    before : Design, python-control system, dict or "start", optional
        A controller to compare with; "start" is the one that the tuning began from, and a diagram
        takes a dict with a system for each slot. Loops that it leaves unstable are not drawn.
    axes : sequence of Axes, optional
        One for each goal, the objectives first. Unmodelled dynamics add one for robust stability.

    Returns
    -------
    list of Axes

    Examples
    --------
    >>> import control
    >>> from designopt.control import plots, tune_pid
    >>> design = tune_pid(control.tf(1, [1, 1]), delay=1.0)
    >>> [ax.get_title() for ax in plots.goals(design, before="start")]
    ['integral gain', 'peak gain of S']
    """
    design, earlier = _compared(design, before)
    problem = design._problem
    groups: dict[tuple[int, bool], list[tuple[Term, Achievement]]] = {}
    for term, reached in zip(problem.terms, design.goals, strict=True):
        groups.setdefault((id(term.goal), reached.hard), []).append((term, reached))
    if axes is None:
        columns = len(groups) if len(groups) < 4 else 2 if len(groups) == 4 else 3
        rows = -(-len(groups) // columns)
        figure = plt.figure(figsize=(1 + 4.2 * columns, 3.6 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(groups))]
    panels = list(np.ravel(np.array(axes, dtype=object)))
    if len(panels) != len(groups):
        raise ValueError(
            f"axes must hold one Axes for each of {len(groups)} goals, got {len(panels)}"
        )
    for ax, group in zip(panels, groups.values(), strict=True):
        term = group[0][0]
        assert term.goal is not None
        shown, drawn = design, group
        if isinstance(design, SpreadDesign):
            shown, drawn = design.focused(group), design.widened(group)
        draw_goal(ax, *_as_seen(term.goal, shown, earlier, [t.plant for t, _ in drawn]), drawn)
        title, models = title_of(term.goal), problem.loops.models
        title = max(
            (qualified(title, term.goal, t.meter, models[t.plant]) for t, _ in group), key=len
        )
        ax.set_title(_plotting.plain(textwrap.fill(title, _TITLE_WIDTH)))
    return panels


def nyquist(
    design: Design,
    *,
    at: Any = None,
    opened: Any = None,
    before: Any = None,
    circle: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the loop gain near -1, with the circle that its margin keeps it out of.

    With several loops the curves are the eigenvalues of G K, which the margin also bounds.

    Parameters
    ----------
    design : Design
    at, opened : str or list of str, optional
        For a `Diagram`, as for `DiskMargin`. By default they are those of the first goal that
        breaks a loop.
    before : Design, python-control system, dict or "start", optional
        As for `goals`.
    circle : float, optional
        The peak sensitivity whose circle, of radius 1 / `circle`, is drawn. The default is the
        disk of the `DiskMargin` reached or, without that goal, the closest approach to -1.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import control
    >>> from designopt.control import plots, tune_pid
    >>> ax = plots.nyquist(tune_pid(control.tf(1, [1, 1]), delay=1.0))
    >>> ax.get_legend_handles_labels()[1]
    ['tuned', '|1 + L| = 1 / 1.4']
    """
    design, earlier = _compared(design, before)
    ax, closest = _plotting.axes(ax), np.inf
    terms, title = design._problem.terms, "Nyquist plot of the loop gain L"
    if design.blocks and at is None:
        at, opened = _first_break(terms, opened)
    if at is not None or opened is not None:
        design, earlier = _as_seen(PeakGain("S", at=at, opened=opened), design, earlier)
        title = f"Nyquist plot of {channel_title('L', None, None, at, opened)}"
    for index, loop, style in curves_of(design, earlier):
        loci = loci_of(loop, at)
        if loop is design.loops[index]:
            closest = min(closest, np.nanmin(np.abs(1 + loci)))
        loci = np.where(np.abs(loci) < 1e3, loci, np.nan)
        flat = np.concatenate([loci, np.full((1, loci.shape[1]), np.nan)]).T.ravel()
        ax.plot(flat.real, flat.imag, **style)
    peak = circle or 1 / closest
    disks = [
        (g.value, t.goal.skew)
        for t, g in zip(terms, design.goals, strict=True)
        if isinstance(t.goal, DiskMargin)
        and (not design.blocks or (t.goal.at, t.goal.opened) == (at, opened))
    ]
    ring = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(ring.real, ring.imag, color="0.85", linewidth=0.8, zorder=0)
    edge, label = ring / peak - 1, f"|1 + L| = 1 / {peak:.3g}"
    if disks and circle is None:
        margin, skew = min(disks)
        edge, label = 1 / ((1 - skew) / 2 + ring / margin) - 1, f"disk margin {margin:.3g}"
    ax.plot(edge.real, edge.imag, label=label, **LIMIT)
    ax.plot(-1, 0, "+", color="firebrick", markersize=9)
    ax.set(xlim=(-2.3, 1.3), ylim=(-1.9, 1.5), aspect="equal", title=_plotting.plain(title))
    ax.set(xlabel="real part", ylabel="imaginary part")
    return finished(ax, "upper right")


def step(
    design: Design,
    channel: str | None = "T",
    *,
    horizon: float | None = None,
    inputs: Any = None,
    outputs: Any = None,
    at: Any = None,
    opened: Any = None,
    before: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the closed loop's response to a unit step.

    Parameters
    ----------
    design : Design
        Of models; plants given as data are left out.
    channel, inputs, outputs, at, opened
        As for `PeakGain`. On a generalised plant the default is from w to z.
    horizon : float, optional
        The default is about twice the settling time.
    before : Design, python-control system, dict or "start", optional
        As for `goals`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import control
    >>> from designopt.control import plots, tune_pid
    >>> design = tune_pid(control.tf(1, [1, 1]), delay=1.0)
    >>> plots.step(design, "GS", horizon=12).get_title()
    'step response of GS'
    """
    design, earlier = _compared(design, before)
    signals = {"inputs": inputs, "outputs": outputs, "at": at}
    if channel == "T" and at is None and "T" not in design.loops[0].model.interconnection.aliases:
        channel = None
    design, earlier = _as_seen(PeakGain(channel, opened=opened, **signals), design, earlier)
    curves = curves_of(design, earlier)
    curves = [each for each in curves if each[1].model.offers(Capability.STEP_RESPONSE)]
    if not curves:
        raise ValueError("a step response needs a model, and the design has only data")

    def responses(loop: Loop, times: Array) -> Array:
        return loop.step(channel, times, **signals)

    if horizon is None:
        tuned = [loop for index, loop, _ in curves if loop is design.loops[index]]
        horizon = max(_settling_horizon(loop, responses) for loop in tuned)
    ax = _plotting.axes(ax)
    for _, loop, style in curves:
        times = instants(loop, horizon)
        chosen = loop.model.interconnection.channel(channel, **signals)
        draw_steps(ax, loop, times, responses(loop, times), style, chosen, (inputs, outputs))
    name = channel_title(channel, inputs, outputs, at, opened) if design.blocks else channel
    title = _plotting.plain(f"step response of {name or 'w to z'}")
    ax.set(xlabel="time", xlim=(0, horizon), title=title)
    return finished(ax)


def _compared(design: Design, before: Any) -> tuple[Design, list[Loop | None]]:
    """Return the design as it is drawn, and the loops to compare it with."""
    if not isinstance(design, Design):
        raise TypeError(f"design must be a Design, got {design!r:.60}")
    if not all(loop.stable for loop in design.loops):
        raise ValueError("the design's loop is not stable, so it has no responses to plot")
    design = with_spread(design)
    return design, _earlier(design, before)


def _earlier(design: Design, before: Any) -> list[Loop | None]:
    """Return the loops to compare with, None where there is no stable one."""
    loops = design._problem.loops
    if before is None:
        return [None] * len(loops.models)
    if isinstance(before, str) and before == "start":
        closed = loops.at(design._start)
    else:
        if isinstance(slots := loops.variables.structure, Slots):
            systems = before.blocks if isinstance(before, Design) else before
            given: Structure = filled_slots(list(slots.names), systems, "before")
        else:
            system = before.controller if isinstance(before, Design) else before
            given = as_structure(system, "before")
        variables = Variables(given, loops.variables.plant)
        closed = [close(model, variables, variables.initial) for model in loops.models]
    return [loop if loop.stable else None for loop in closed]


def _as_seen(
    goal: Goal, design: Design, earlier: list[Loop | None], plants: Sequence[int] | None = None
) -> tuple[Design, list[Loop | None]]:
    """Return the design and the loops before it, with the goal's signals opened in some plants."""

    def seen(index: int, loop: Loop) -> Loop:
        if plants is not None and index not in plants:
            return loop
        opening = opening_of(goal, loop.model, loop.variables)
        return loop if opening is None else opening.of(loop)

    loops = tuple(seen(*each) for each in enumerate(design.loops))
    if not all(loop.stable for loop in loops):
        raise ValueError("the opened diagram is not stable, so it has no responses to plot")
    others = (loop and seen(index, loop) for index, loop in enumerate(earlier))
    return attrs.evolve(design, loops=loops), [e if e and e.stable else None for e in others]


def _first_break(terms: Sequence[Term], opened: Any) -> tuple[Any, Any]:
    for goal in (term.goal for term in terms):
        if isinstance(goal, AtBreak | OnChannel) and goal.at is not None:
            return goal.at, goal.opened if opened is None else opened
    raise ValueError("at must name the signal where the loop is broken, since no goal does")


def _settling_horizon(loop: Loop, responses: Any) -> float:
    """Double the horizon until the second half of the response is quiet."""
    horizon = max(3 / loop.model.sizing().fastest, 10 * loop.dt, 4 * loop.model.longest_delay)
    for _ in range(30):
        values = responses(loop, np.linspace(0, horizon, 400))
        if np.ptp(values[200:], axis=0).max() <= 0.02 * np.abs(values).max():
            break
        horizon *= 1.5
    return float(f"{horizon:.2g}")

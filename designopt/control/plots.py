"""Plots of a `Design`. Each accepts matplotlib axes and returns them."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import linear_sum_assignment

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
    smooth,
)
from designopt.control.goals.gain import DiskMargin
from designopt.control.goals.goal import title_of
from designopt.control.loops.kinds import close
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability
from designopt.control.structures.combinations import as_structure
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.terms import Term

__all__ = ["goals", "nyquist", "step"]


def goals(design: Design, *, before: Any = None, axes: Sequence[Axes] | None = None) -> list[Axes]:
    """Plot each goal against its limit, with the worst point marked.

    Parameters
    ----------
    design : Design
    before : Design, python-control system or "start", optional
        A controller to compare with; "start" is the one that the tuning began from. Loops that it
        leaves unstable are not drawn.
    axes : sequence of Axes, optional
        One for each goal, the objectives first.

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
    earlier, problem = _earlier(design, before), design._problem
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
        draw_goal(ax, design, earlier, group)
        ax.set_title(_plotting.plain(title_of(term.goal)))
    return panels


def nyquist(
    design: Design, *, before: Any = None, circle: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the loop gain near -1, with the circle that its margin keeps it out of.

    With several loops the curves are the eigenvalues of G K, which the margin also bounds.

    Parameters
    ----------
    design : Design
    before : Design, python-control system or "start", optional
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
    earlier, ax, closest = _earlier(design, before), _plotting.axes(ax), np.inf
    for index, loop, style in curves_of(design, earlier):
        omega = smooth(loop, loop.frequencies(thorough=True))
        loci = _joined(np.linalg.eigvals(loop.open_loop(omega)))
        if loop is design.loops[index]:
            closest = min(closest, np.nanmin(np.abs(1 + loci)))
        loci = np.where(np.abs(loci) < 1e3, loci, np.nan)
        flat = np.concatenate([loci, np.full((1, loci.shape[1]), np.nan)]).T.ravel()
        ax.plot(flat.real, flat.imag, **style)
    peak = circle or 1 / closest
    terms = design._problem.terms
    disks = [
        (g.value, t.goal.skew)
        for t, g in zip(terms, design.goals, strict=True)
        if isinstance(t.goal, DiskMargin)
    ]
    ring = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(ring.real, ring.imag, color="0.85", linewidth=0.8, zorder=0)
    edge, label = ring / peak - 1, f"|1 + L| = 1 / {peak:.3g}"
    if disks and circle is None:
        margin, skew = min(disks)
        edge, label = 1 / ((1 - skew) / 2 + ring / margin) - 1, f"disk margin {margin:.3g}"
    ax.plot(edge.real, edge.imag, label=label, **LIMIT)
    ax.plot(-1, 0, "+", color="firebrick", markersize=9)
    ax.set(
        xlim=(-2.3, 1.3), ylim=(-1.9, 1.5), aspect="equal", title="Nyquist plot of the loop gain L"
    )
    ax.set(xlabel="real part", ylabel="imaginary part")
    return finished(ax, "upper right")


def step(
    design: Design,
    channel: str | None = "T",
    *,
    horizon: float | None = None,
    inputs: Any = None,
    outputs: Any = None,
    before: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the closed loop's response to a unit step.

    Parameters
    ----------
    design : Design
        Of models; plants given as data are left out.
    channel, inputs, outputs
        As for `PeakGain`. On a generalised plant the default is from w to z.
    horizon : float, optional
        The default is about twice the settling time.
    before : Design, python-control system or "start", optional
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
    curves = curves_of(design, _earlier(design, before))
    curves = [each for each in curves if each[1].model.offers(Capability.STEP_RESPONSE)]
    if not curves:
        raise ValueError("a step response needs a model, and the design has only data")
    if channel == "T" and "T" not in curves[0][1].model.interconnection.aliases:
        channel = None

    def responses(loop: Loop, times: Array) -> Array:
        return loop.step(channel, times, inputs=inputs, outputs=outputs)

    if horizon is None:
        tuned = [loop for index, loop, _ in curves if loop is design.loops[index]]
        horizon = max(_settling_horizon(loop, responses) for loop in tuned)
    ax = _plotting.axes(ax)
    for _, loop, style in curves:
        times = instants(loop, horizon)
        draw_steps(ax, loop, times, responses(loop, times), style, (inputs, outputs))
    ax.set(xlabel="time", xlim=(0, horizon), title=f"step response of {channel or 'w to z'}")
    return finished(ax)


def _earlier(design: Design, before: Any) -> list[Loop | None]:
    """Return the loops to compare with, None where there is no stable one."""
    if not isinstance(design, Design):
        raise TypeError(f"design must be a Design, got {design!r:.60}")
    if not design.stable:
        raise ValueError("the design's loop is not stable, so it has no responses to plot")
    loops = design._problem.loops
    if before is None:
        return [None] * len(loops.models)
    if isinstance(before, str) and before == "start":
        closed = loops.at(design._start)
    else:
        given = as_structure(before.controller if isinstance(before, Design) else before, "before")
        variables = Variables(given, loops.variables.plant)
        closed = [close(model, variables, variables.initial) for model in loops.models]
    return [loop if loop.stable else None for loop in closed]


def _joined(loci: Array) -> Array:
    """Order the eigenvalues at each frequency so that each column is one curve."""
    if loci.shape[1] > 1:
        for k in range(1, len(loci)):
            loci[k] = loci[k, linear_sum_assignment(np.abs(loci[k - 1, :, None] - loci[k]))[1]]
    return loci


def _settling_horizon(loop: Loop, responses: Any) -> float:
    """Double the horizon until the second half of the response is quiet."""
    horizon = max(3 / loop.model.sizing().fastest, 10 * loop.dt, 4 * loop.model.delay.max())
    for _ in range(30):
        values = responses(loop, np.linspace(0, horizon, 400))
        if np.ptp(values[200:], axis=0).max() <= 0.02 * np.abs(values).max():
            break
        horizon *= 1.5
    return float(f"{horizon:.2g}")

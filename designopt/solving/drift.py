"""Recognise a run that has followed a coefficient of round-off size, such as cos(pi / 2).

As typed, the problem does fall along it, so no test at a single point can tell it from one in
extreme units. The whole run can: a variable went a long way, on constant slopes that faint.
"""

import numpy as np

from designopt._arrays import TINY, Array, representatives
from designopt._matrices import column_maxima
from designopt.problems.base import sparse_jacobian
from designopt.problems.problem import Point, is_sparse
from designopt.problems.projection import FAINTEST, ROUND_OFF_ENTRY, project, without_round_off
from designopt.solving.run import Ending, Run
from designopt.status import Status
from designopt.verification.stack import Stack

# Growths of x: up to the first it is ordinary, and past the second round-off has visible effects.
_ORDINARY, _FAR = 1e3, 1e12
_ROUNDED = 1e10  # a growth after which terms that cancel leave under six digits of the others
_NEXT_POWER = 1e2, 1e12  # times the slope: more than other round-off, and less than that gap
# A slope is constant if it changes by less than this share while x doubles, as no root's does.
_CONSTANT = 0.05

_DRIFTED = (
    "The worst case falls further only along x[{index}], with a slope of {slope:.1e} that looks "
    "like round-off. Round the data, or bound or rescale that variable."
)
_ROUNDED_AWAY = (
    "The worst case levels off as x[{index}] grows, and is then lost in round-off. Bound that "
    "variable."
)


def without_drift(run: Run, ending: Ending) -> Ending:
    """Return `ending`, or a stall from before the drift if its verdict rests on one."""
    if ending.status not in (Status.CONVERGED, Status.UNBOUNDED) or ending.point is None:
        return ending
    last, history = ending.point.objective, run.history
    first, index = max(np.abs(history[0].x).max(), 1.0), np.abs(last.x).argmax()
    size = abs(last.x[index])
    if not size > _ROUNDED * first:
        return ending
    rows = representatives(last.values, 3 * last.x.size + 20)

    if is_sparse(ending.point, run.problem.polyhedron):  # a few rows must do
        column = np.abs(sparse_jacobian(last)[:, [index]].toarray()[:, 0])
        rows = np.union1d(representatives(column, 20), representatives(last.values, 20))

    def slopes_at(x: Array) -> Array:
        there = run.evaluate(x.copy()).objective
        return np.abs(there.gradients(there.follow(last, rows)))

    def stall(growth: float, detail: str) -> Ending:
        left = next(k for k, each in enumerate(history) if np.abs(each.x).max() > growth * first)
        run.best = run.evaluate(history[left - 1].x.copy())
        return Ending(Status.STALLED, run.best, detail, final=True)

    slopes = np.abs(last.gradients(rows))
    if ending.status is Status.CONVERGED and not slopes[:, index].any():
        # At an optimum, unlike far along an asymptote, the slope comes back further in.
        inwards = last.x * np.where(np.arange(last.x.size) == index, 0.5, 1.0)
        inside = project(run.problem.polyhedron, inwards)
        lost = inside is not None and not slopes_at(inside)[:, index].any()
        if lost and slopes_at(history[0].x)[:, index].any():
            return stall(_ROUNDED, _ROUNDED_AWAY.format(index=index))
    if not (size > _FAR * first and last.value > -FAINTEST * size):
        return ending
    own, steepest = slopes[:, index], np.fmax(slopes, slopes_at(history[0].x))
    faint = np.minimum(ROUND_OFF_ENTRY * steepest.max(axis=1), FAINTEST)
    if not own.any() and _has_round_off_entry(run, ending.point, index):
        # The slope reaches psi through a constraint.
        rate = abs(last.value - history[0].fun) / size
        if 0 < rate <= faint.max():
            return stall(_ORDINARY, _DRIFTED.format(index=index, slope=rate))
    # Powers of a small unit step down to any size, where round-off lies alone below a gap.
    ratios = steepest.max(axis=0)[np.abs(last.x) > _ORDINARY * first] / (own.max() + TINY)
    if ((ratios > _NEXT_POWER[0]) & (ratios < _NEXT_POWER[1])).any():
        return ending
    if not (own.any() and (own <= faint).all() and last.value > -faint.max() * size):
        return ending
    halfway = next(each for each in history[::-1] if 2 * abs(each.x[index]) <= size)
    if not np.abs(slopes_at(halfway.x)[:, index] - own).max() <= _CONSTANT * own.max():
        return ending
    return stall(_ORDINARY, _DRIFTED.format(index=index, slope=own.max()))


def _has_round_off_entry(run: Run, point: Point, index: np.intp) -> bool:
    """Whether the variable `index` has a coefficient of round-off size in some constraint."""
    here, ones = Stack(point, run.problem.polyhedron, run.probe), np.ones(point.x.size)
    if not (rows := np.arange(here.count, here.values.size)).size:
        return False
    gradients = here.gradients(rows, ones)
    removed = gradients - without_round_off(gradients, ones, np.zeros(rows.size))
    return bool(column_maxima(removed)[index])

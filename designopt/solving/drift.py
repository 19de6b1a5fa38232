"""Recognise a run that has followed a coefficient of round-off size, such as cos(pi / 2).

As typed, the problem does fall along it, so no test at a single point can tell it from one in
extreme units. The whole run can: psi was zero, and fell below that only as fast as round-off.
"""

import numpy as np

from designopt.problems.projection import FAINTEST, ROUND_OFF_ENTRY
from designopt.solving.run import Ending, Run
from designopt.status import Status

# Growths of x: up to the first it is ordinary, and past the second round-off has visible effects.
_ORDINARY, _FAR = 1e3, 1e12

_DRIFTED = (
    "The worst case is zero here, and falls further only along x[{index}], with a slope of "
    "{slope:.1e} that looks like round-off. Round the data, or bound or rescale that variable."
)


def without_drift(run: Run, ending: Ending) -> Ending:
    """Return `ending`, or a stall where the drift began if its verdict rests on one."""
    if ending.status not in (Status.CONVERGED, Status.UNBOUNDED) or ending.point is None:
        return ending
    last, first = ending.point, max(np.abs(run.history[0].x).max(), 1.0)
    if not (np.abs(last.x).max() > _FAR * first and last.objective.value < 0):
        return ending
    sizes = np.array([max(np.abs(each.x).max(), first) for each in run.history])
    slopes = np.array([each.fun for each in run.history]) / sizes
    steepest = np.abs(last.objective.gradients(last.objective.values.argmax(0, keepdims=True)))
    faint = np.abs(slopes) <= min(ROUND_OFF_ENTRY * steepest.max(), FAINTEST)
    began = len(faint) - int(np.cumprod(faint[::-1]).sum())
    ordinary = [run.history[k] for k in range(began, sizes.size) if sizes[k] <= _ORDINARY * first]
    if not ordinary:
        return ending
    run.best = run.evaluate(min(ordinary, key=lambda each: each.violation).x.copy())
    detail = _DRIFTED.format(index=np.abs(last.x).argmax(), slope=-slopes[-1])
    return Ending(Status.STALLED, run.best, detail, final=True)

"""The few points of dense data that stand for all of them during the search."""

import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.loops.data.errors import Errors

DENSE = 5_000  # with fewer points, most of an evaluation is overhead
_BINS = 400  # about 2% wide over four decades, so a robust loop's peaks hardly show them


def thinned(omega: Array, response: Array, errors: Errors, first: int, keeping: Array) -> Rows:
    """Return the positions of the extreme points in each of some hundred bins of log omega.

    They outline each entry's path in the plane, however narrow a resonance is, and hold its largest
    errors. All the points before `first` stay, and so do the bins at and beside `keeping`.
    """
    edges = np.geomspace(omega[first], omega[-1], _BINS + 1)[:-1]
    starts = np.unique(np.r_[0, first, omega.searchsorted(edges)])
    counts = np.diff(starts, append=len(omega))
    whole = np.zeros(len(starts), bool)
    inside = omega[starts].searchsorted(keeping, "right") - 1
    whole[np.clip(inside[:, None] + [-1, 0, 1], 0, len(starts) - 1)] = whole[0] = True
    kept = np.repeat(whole, counts)
    kept[starts] = kept[-1] = True
    outline = response.real, -response.real, response.imag, -response.imag, np.abs(response)
    for measure in (*outline, errors.noise, errors.between):
        for column in measure.reshape(len(omega), -1).T:
            tops = np.flatnonzero(column == np.repeat(np.maximum.reduceat(column, starts), counts))
            kept[tops[np.minimum(tops.searchsorted(starts), len(tops) - 1)]] = True
    return np.flatnonzero(kept)

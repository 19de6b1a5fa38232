"""What the Taylor models of a box say about the largest value in it."""

from typing import NamedTuple

import numpy as np

from designopt._arrays import TINY, Array
from designopt.enclosures.taylor import INFLATE, Taylor

# Splitting a box is of no use once it can remove no more than this part of the round-off.
_NEGLIGIBLE = 0.05
_MARGIN = 1e-9  # in scaled coordinates, far above the round-off in shrinking a box


class Estimates(NamedTuple):
    """For each box, over all the elements. Only `lower`, `upper` and `region` are guaranteed.

    Attributes
    ----------
    lower, upper : ndarray, shape (boxes,)
        Bounds on the largest element, at every point of the box; inf if it may be undefined.
    undefined : ndarray of bool, shape (boxes,)
    region : ndarray, shape (2, coordinates, boxes)
        In scaled coordinates, the part of the box outside which no element exceeds the threshold.
    trial : ndarray, shape (coordinates, boxes)
        In scaled coordinates, where the largest value is expected; `expected` is that value.
    blame : ndarray, shape (coordinates, boxes)
        Each coordinate's part in the excess of `upper` over that value.
    resolved : ndarray of bool, shape (boxes,)
        Whether that excess is all round-off.
    """

    lower: Array
    upper: Array
    undefined: Array
    region: Array
    trial: Array
    expected: Array
    blame: Array
    resolved: Array


def largest_lower_bounds(model: Taylor) -> Array:
    """Return for each box a number that its largest element is nowhere below."""
    return np.fmax.reduce(model.bounds[0], axis=0, initial=-np.inf)


def estimate(model: Taylor, threshold: float) -> Estimates:
    """Bound real models. Linear terms and squares are maximised exactly, and the rest by size."""
    basis, (elements, boxes) = model.basis, model.remainder.shape
    size = basis.dimension
    count = max(len(model.coefficients), basis.counts[min(2, basis.order)])
    others = np.zeros((count, elements, boxes))
    others[: len(model.coefficients)] = model.coefficients
    squares = np.flatnonzero((basis.degrees == 2) & (basis.exponents == 2).any(axis=1))
    slopes, curvatures = others[1 : 1 + size].copy(), others[squares]
    inside = np.abs(slopes) < -2 * curvatures
    peaks = np.where(inside, slopes / (-2 * curvatures), np.sign(slopes))
    peaks = np.where((peaks == 0) & (curvatures > 0), 1.0, peaks)
    rise = np.where(inside, slopes * peaks / 2, np.abs(slopes) + curvatures).sum(axis=0)
    others[: 1 + size] = others[squares] = 0
    even = (basis.exponents[:count] % 2 == 0).all(axis=1)[:, None, None]
    sizes = np.where(even, np.maximum(others, 0), np.abs(others))
    rounding = (model.variation + model.remainder) * (INFLATE - 1) + TINY
    excess = sizes.sum(axis=0) + model.remainder + rounding
    ceilings = np.nextafter(model.centre + (rise + excess), np.inf)
    undefined = np.isnan(model.bounds[1])
    uppers = np.where(undefined, np.inf, np.fmin(ceilings, model.bounds[1]))

    # Where an element rises throughout a coordinate, only the end of it can pass the threshold.
    least_slopes = np.abs(slopes) - 2 * INFLATE * np.abs(curvatures)
    depths = (ceilings - threshold + TINY) / least_slopes * INFLATE + _MARGIN
    depths = np.where((least_slopes > 0) & (depths < 2) & ~undefined, depths, 2.0)
    passes = uppers > threshold
    starts = np.where(passes, np.where(slopes > 0, 1 - depths, -1.0), 1.0).min(axis=1)
    ends = np.where(passes, np.where(slopes < 0, depths - 1, 1.0), -1.0).max(axis=1)

    top = ..., uppers.argmax(axis=0), np.arange(boxes)
    trial = np.nan_to_num(peaks[top])
    monomials = np.vstack((trial, np.ones(boxes)))[basis.factors[:count]].prod(axis=1)
    correction = (others[top] * monomials).sum(axis=0)
    blame = model.shares[top] + basis.weights[:, :count] @ (sizes[top] - others[top] * monomials)
    blame = np.nan_to_num(np.abs(blame + model.weights[top] * (INFLATE - 1)), posinf=1 / TINY)
    reducible = blame.sum(axis=0)
    round_off = model.remainder[top] - model.shares[top].sum(axis=0)
    round_off = round_off + np.spacing(np.abs(model.centre[top]))
    return Estimates(
        lower=largest_lower_bounds(model),
        upper=uppers[top],
        undefined=undefined.any(axis=0),
        region=np.array((starts, ends)),
        trial=trial,
        expected=np.fmin(model.centre[top] + rise[top] + correction, uppers[top]),
        blame=blame,
        resolved=(reducible <= _NEGLIGIBLE * round_off) & (round_off < np.inf),
    )

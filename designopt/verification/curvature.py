"""Measure whether curvature explains the KKT residual, and look for negative curvature."""

from collections.abc import Iterable
from itertools import chain
from math import copysign, inf, sqrt

import attrs
import numpy as np
from numpy.typing import NDArray

from designopt._arrays import EPS, Array
from designopt.problems.base import release
from designopt.verification.neighbourhood import ROUND_OFF, SLOPE_SHARE, Neighbourhood
from designopt.verification.tangents import DenseTangents, SparseTangents

# The reduced Hessian is measured in full up to this order, or at a symmetric point up to that.
_FULL, _FULL_IF_SYMMETRIC = 4, 30
# The width of a probe relative to the sizes: to begin with, under noise, and when it is given up.
_PROBE, _WIDEST, _NARROWEST = 1e-4, 0.03, 1e-8
# Gradients are too rough to resolve a curvature below this share of the largest.
_RESOLVED = 1e-9
# The symmetric part of the Hessian's error may be this many times the part that shows.
_SAFETY = 10.0


@attrs.define(eq=False)
class Curvature:
    """What probes along the null space of the binding rows showed.

    Attributes
    ----------
    decrease : float
        The estimated further decrease; inf if a slope lies along a kink.
    newton : ndarray
        The step that should earn it.
    axes, curvatures : ndarray
        The eigenvectors of the Hessian over the probes, as rows of relative width 1, and the
        second derivatives along them, lowest first.
    error : float
        A bound on their error, from the Hessian's asymmetry. At a point such as the origin of
        x y z, third derivatives are all that the probes see.
    effects : ndarray, shape (n,)
        How much any probe changed each variable's slope, across the neighbourhood.
    flat : bool
        Whether no probe changed any slope at all.
    unresolved : ndarray
        Which curvatures are so small beside the largest that the probes' width may cause them.
    """

    decrease: float
    newton: Array
    axes: Array
    curvatures: Array
    error: float
    effects: Array
    flat: bool
    unresolved: NDArray[np.bool_]


def measure(near: Neighbourhood, guide: Array | None) -> Curvature:
    """Run Newton's method along the binding rows by conjugate gradients, one probe a step.

    `guide` is a factor of a guess at the inverse Hessian. It only sets the order of the probes.
    """
    size = near.sizes.size
    tangents = SparseTangents(near) if near.here.sparse else DenseTangents(near, guide)
    left = tangents.restricted(near.residual)
    few = _FULL if tangents.dimension <= _FULL or near.here.sparse else 0
    wanted = _FULL_IF_SYMMETRIC if _is_symmetric(near) and not tangents.known else few
    decrease, move = near.slack + tangents.unbalanced, np.zeros(left.size)
    generic = tangents.softest() if wanted and tangents.dimension else left
    context, probe = near.here.polyhedron.context, _probe_width(near)
    flat = bool((context.lower < context.upper).any())
    axes: list[Array] = []
    duals: list[Array] = []  # later axes are kept orthogonal to these
    changes: list[Array] = []
    while len(axes) < tangents.dimension and not (decrease > 10 * near.limit and len(axes) > 2):
        if sloping := near.is_sloping(tangents.lifted(left)):
            if len(axes) == tangents.most_probes:
                decrease += near.promise(tangents.lifted(left))
                break
            # The guide is good where it is right, and blind where it is too large.
            candidates = [*tangents.guided(left)[: len(axes) % 4 != 3], left]
        elif len(axes) < wanted:
            candidates = [generic]
        else:
            break
        spare = (tangents.generic(k) for k in [len(axes) + 1])
        if (axis := _conjugate(chain(candidates, spare), axes, duals)) is None:
            break
        step = tangents.lifted(axis)
        change, smooth = _hessian_times(near, near.sizes * step, probe)
        flat = flat and not change.any()
        if not smooth:
            decrease, change = inf if sloping else decrease, np.zeros(size)
        generic = tangents.restricted(change * near.sizes)  # as in Lanczos' method
        curvature, along, reach = float(generic @ axis), float(axis @ left), tangents.reach(axis)
        slope = max(abs(along) - float(np.abs(step) @ near.error), 0.0)
        length = min(slope / curvature, reach) if curvature > 0 else reach * (slope > 0)
        decrease += slope * min(length / 2, SLOPE_SHARE * reach)
        move -= copysign(length, along) * axis
        axes.append(axis)
        changes.append(change)
        curved = curvature * reach > abs(along)
        duals.append(generic / (generic @ axis) if curved else axis)
        left = left - along * duals[-1]

    shapes, curvatures, error, effects = np.empty((0, size)), np.empty(0), 0.0, np.zeros(size)
    if axes:
        span, triangle = np.linalg.qr(np.transpose(axes))
        images = np.linalg.lstsq(triangle.T, np.array(changes))[0]
        span = near.sizes[:, None] * tangents.lifted(span)
        hessian = images @ span
        curvatures, mixes = np.linalg.eigh((hessian + hessian.T) / 2)
        shapes = (span @ mixes).T
        widths = np.abs(shapes / near.sizes).max(axis=1)
        shapes, curvatures = shapes / widths[:, None], curvatures / widths**2
        error = _SAFETY * float(np.abs(hessian - hessian.T).max() / widths.min() ** 2)
        effects = np.abs(mixes.T @ images / widths[:, None]).max(axis=0) * near.sizes
    if not np.isfinite(curvatures).all():  # a measurement that failed must not pass for none
        decrease, flat = inf, False
    unresolved = curvatures < max(10 * probe**2, _RESOLVED) * curvatures.max(initial=0.0)
    newton = near.sizes * tangents.lifted(move)
    return Curvature(decrease, newton, shapes, curvatures, error, effects, flat, unresolved)


def _probe_width(near: Neighbourhood) -> float:
    """Return a width over which the gradients change by far more than their error."""
    if near.roughness > EPS and near.noise > ROUND_OFF * near.terms:
        return _WIDEST / 3
    return min(max(_PROBE, 1e3 * near.roughness), _WIDEST)


def _is_symmetric(near: Neighbourhood) -> bool:
    """Whether x has the zeros, equal entries or round numbers that a typed start leaves behind."""
    if (near.here.x == near.here.x.round(3)).all():
        return True
    magnitudes = np.sort(np.append(np.abs(near.here.x), 0.0))
    return bool((np.diff(magnitudes) <= 1e-7 * magnitudes[1:] + 1e-12 * magnitudes[-1]).any())


def _conjugate(candidates: Iterable[Array], axes: list[Array], duals: list[Array]) -> Array | None:
    """Return the first candidate that has a real part conjugate to `axes`, as a unit vector."""
    for vector in candidates:
        if 0 < (largest := np.abs(vector).max()) < inf:
            vector = vector / largest
            for axis, dual in zip(2 * axes, 2 * duals, strict=True):
                vector -= (dual @ vector) * axis
            if (norm := sqrt(vector @ vector)) > 1e-10:
                return vector / norm
    return None


def _hessian_times(near: Neighbourhood, step: Array, probe: float) -> tuple[Array, bool]:
    """Return the Lagrangian's Hessian times `step`, and whether a probe found it smooth there."""
    here, slopes = near.here, near.multipliers @ near.gradients
    release(here.pieces, np.union1d(near.rows, near.sampled))
    width = np.abs(step / near.sizes).max()
    length = probe / width
    least = _NARROWEST / np.abs(step / np.maximum(np.abs(here.x), 1e-6 * near.sizes)).max()
    seen = np.zeros(step.size)
    while length >= least:
        # What a bound cuts off going forwards is measured going backwards.
        change, missing, smooth = np.zeros(step.size), length * step, True
        for sign in (1, -1):
            if (there := here.moved(sign * missing, near.sizes, across=here.sparse)) is None:
                continue
            if not (moved := there.x - here.x).any():
                continue
            rows = there.follow(here, near.rows)
            own = near.multipliers @ (there.gradients(rows, near.sizes) - near.gradients)
            # The trapezoid rule is exact on a quadratic, and fails across a kink.
            bend = own @ moved / 2
            misfit = abs(near.lagrangian(there) - slopes @ moved - bend)
            error = (
                ROUND_OFF * near.terms + 10 * near.noise + np.abs(moved / near.sizes) @ near.error
            )
            smooth &= misfit <= 0.2 * abs(bend) + error + 0.01 * near.limit
            change, missing = change + sign * own, missing - sign * moved
            if np.abs(missing / near.sizes).max() <= 1e-3 * length * width:
                if smooth:
                    return change / length, True
                break
        seen, length = seen + np.abs(change), length / 30
    return seen, False

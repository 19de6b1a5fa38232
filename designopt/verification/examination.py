"""The verdict on one point."""

from math import inf, nan

import attrs
import numpy as np

from designopt._arrays import EPS, Array, Rows
from designopt._matrices import entries
from designopt.verification.curvature import measure
from designopt.verification.diagnosis import cancelled_round_off, noise_in, wrong_jacobian
from designopt.verification.feasibility import corrected, violated_rows
from designopt.verification.kinks import KINK_TOLERANCE, cut_through, misleads
from designopt.verification.neighbourhood import Neighbourhood
from designopt.verification.refutation import Refuter
from designopt.verification.stack import Stack
from designopt.verification.valleys import follow_valleys

# Noise or round-off may loosen the tolerance by this factor, and no more.
NOISE_TOLERANCE = 100

_NOISY = (
    "The values carry noise, or have kinks, of about {:.1e}, which hides any further decrease. "
    "Compute them more accurately, or raise tol."
)
ROUNDING = (
    "Round-off in the values, about {:.1e}, hides any further decrease: they are small "
    "differences of large terms. Use a better-conditioned basis, or raise tol."
)
NO_ROWS = np.empty(0, np.intp)


@attrs.define(eq=False)
class Finding:
    """What examining a point found.

    Attributes
    ----------
    fault : str
        Empty for a local solution. Otherwise "infeasible", "refuted", "flat", "derivative",
        "noise", "round-off", or "slope" if one was seen and not explained.
    detail : str
        Advice, or for a solution any warning.
    better : Stack or None
        A feasible point that refutes this one.
    decrease : float
        An estimate of how much further psi could fall.
    rows, multipliers, noise : ndarray
        The rows that bind, and the noise in each if it was measured.
    narrow : bool
        Whether several curvatures are unresolved, so that a better point is easily missed.
    limit : float
        The largest decrease that counted as none.
    """

    fault: str
    detail: str = ""
    better: Stack | None = None
    decrease: float = nan
    rows: Rows = NO_ROWS
    multipliers: Array = attrs.Factory(lambda: np.empty(0))
    noise: Array | None = None
    narrow: bool = False
    limit: float = 0.0


def examine(
    here: Stack,
    tol: float,
    hint: Rows = NO_ROWS,
    guide: Array | None = None,
    scaled: bool = False,
    onwards: Array | None = None,
) -> Finding:
    """Try to refute a point whose index sets have been searched thoroughly.

    The rows in `hint`, the factor `guide` of an inverse Hessian, and the step `onwards` suggest
    where to look. None can make a point pass. If the variables are known to be `scaled`, none of
    them can be inert merely for being far from its proper size, so inert ones only move together.
    """
    near = Neighbourhood(here, tol, hint)
    if violated_rows(here, tol, near.sizes).size:
        return Finding("infeasible", better=corrected(here, near.sizes))
    finding = _last_checks(near, _refute(near, guide, scaled), screen=True)
    if finding.fault in ("refuted", "slope"):
        finding = _second_look(near, finding, guide, scaled)
    if not finding.fault and onwards is not None:
        gain = max(near.limit, tol * abs(here.value))
        if better := Refuter(near, KINK_TOLERANCE * gain).trial(onwards)[0]:
            decrease = here.value - better.value
            return attrs.evolve(finding, fault="refuted", better=better, decrease=decrease)
    return finding


def _second_look(
    near: Neighbourhood, finding: Finding, guide: Array | None, scaled: bool
) -> Finding:
    """Judge a point that failed again, with allowances for noise, zeros and kinks."""
    here, tol = near.here, near.tol
    finding.noise = noise_in(here, near.rows, near.sizes)
    noise = float(near.multipliers @ finding.noise)
    gain = here.value - finding.better.value if finding.better else 0.0
    if gain > 10 * noise:
        return finding
    too_noisy = noise > _tolerable(near, noise)
    # No step gains more than noise, so the first picture may have been too fine.
    levels = dict(zip(near.rows.tolist(), finding.noise, strict=True))
    close = near.multipliers * np.abs(near.levels[near.rows]) <= max(near.limit, 10 * noise)
    near = Neighbourhood(here, tol, near.rows[close], coarse=True)
    too_noisy = too_noisy and 10 * noise > near.limit
    near.noise, near.limit = noise, max(near.limit, 10 * noise)
    if abs(here.value) <= near.limit and near.roughness > EPS:
        # With no slopes left, the error of differences is a share of the curvature.
        near.error = near.error + near.precision * near.variation
    finding = _refute(near, guide, scaled)
    finding.noise = np.array([levels.get(row, 0.0) for row in near.rows.tolist()])
    if too_noisy and not finding.better:
        return attrs.evolve(finding, fault="noise", detail=_NOISY.format(noise))
    if finding.fault == "slope":
        finding = _last_checks(near, finding, screen=False)
    if finding.fault == "slope" and not here.sparse:  # cuts are about as many as the variables
        # Differences cannot resolve the apex of a cone, as an exact fit of magnitudes is. A piece
        # that is far below the others is no part of it, and a negative psi has no such floor.
        heights = 0.1 * tol * abs(near.sample) @ np.abs(here.x)
        apex = heights[-near.levels[near.sampled] <= heights].max(initial=0.0)
        if -near.limit <= here.value <= apex:
            near.limit = max(near.limit, abs(here.value), apex * (near.roughness > EPS))
        search = Refuter(near, near.limit)
        if isinstance(found := cut_through(search), Stack):
            return attrs.evolve(finding, fault="refuted", better=search.with_zeros(found))
        if found is not None:
            return Finding("", "", None, found, near.rows, near.multipliers, limit=near.limit)
    return finding


def _refute(near: Neighbourhood, guide: Array | None, scaled: bool) -> Finding:
    """Estimate the further decrease, and try to earn it or any other with real steps."""
    found = measure(near, guide)
    # If the estimate is already too large, any real gain lets the solver go on.
    search = Refuter(near, near.limit / (4 if found.decrease > near.limit else 1))
    finding = Finding("", "", None, found.decrease, near.rows, near.multipliers, limit=near.limit)
    finding.narrow = bool(np.count_nonzero(found.unresolved) > 1 and near.is_sloping(near.residual))
    better = search.along(found, scaled) or follow_valleys(search, found)
    if not better and (sizes := near.wider_sizes(found.effects)) is not None:
        wide = Refuter(_resized(near, sizes), search.gain)
        better = wide.along(measure(wide.near, None), scaled)
    if better:
        finding.fault, finding.better = "refuted", search.with_zeros(better)
        gain = near.here.value - finding.better.value
        finding.decrease = max(gain, found.decrease if found.decrease < inf else 0.0)
    elif not found.decrease <= near.limit < inf or misleads(near):
        finding.fault = "slope"
    elif (
        found.flat and not entries(near.sample).any() and not 0 < abs(near.here.value) <= near.limit
    ):
        finding.fault = "flat"
    elif names := ", ".join(f"x[{index}]" for index in search.idle[:5]):
        finding.detail = f" No effect of {names} shows here."
    return finding


def _resized(near: Neighbourhood, sizes: Array) -> Neighbourhood:
    """Return the picture in other units, with the same tolerance."""
    wide = Neighbourhood(near.here, near.tol, near.rows, sizes, coarse=near.coarse)
    wide.noise, wide.limit = near.noise, near.limit
    return wide


def _tolerable(near: Neighbourhood, noise: float) -> float:
    """Return the most noise under which a solution still counts as one."""
    unit_change = near.multipliers @ abs(near.gradients) @ np.maximum(near.sizes, 1.0)
    variation = near.variation + unit_change
    if abs(near.here.value) > NOISE_TOLERANCE * noise:  # else psi is zero, by cancellation
        variation = min(variation, 1.0)
    return max(NOISE_TOLERANCE * near.tol * near.scale, 1e3 * EPS * (near.terms + variation))


def _last_checks(near: Neighbourhood, finding: Finding, *, screen: bool) -> Finding:
    """Check the derivatives and the round-off on which `finding` rests."""
    here = near.here
    if wrong := wrong_jacobian(here, near.rows, near.sizes, screen=screen):
        detail = f"A derivative is wrong: {wrong}. Correct it, or use differences."
        return attrs.evolve(finding, fault="derivative", detail=detail, better=None)
    # Far along a flat direction the terms are huge, and every decrease looks like round-off.
    constants = np.abs(here.values[near.sampled] - near.sample @ here.x).max()
    slopes = float(near.multipliers @ abs(near.gradients).sum(axis=1))
    ordinary = max(1e3 * EPS * constants, 1e-8 * slopes, NOISE_TOLERANCE * near.tol * near.scale)
    if not finding.better and EPS * near.terms > max(ordinary, 1e3 * EPS * abs(here.value)):
        return attrs.evolve(finding, fault="round-off", detail=ROUNDING.format(EPS * near.terms))
    tolerated = NOISE_TOLERANCE * max(near.limit, near.tol * abs(here.value))
    if not finding.fault and (hidden := cancelled_round_off(near)) > tolerated:
        return attrs.evolve(finding, fault="round-off", detail=ROUNDING.format(hidden))
    return finding

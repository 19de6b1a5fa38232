"""Whether a point satisfies the constraints, and how to return to them."""

import numpy as np

from designopt._arrays import EPS, Array, Rows, irregular, representatives
from designopt._matrices import columns_times, stacked
from designopt.problems.projection import (
    coupled_sizes,
    least_distance,
    project,
    round_off_in,
    without_round_off,
)
from designopt.verification.diagnosis import noise_in
from designopt.verification.stack import Stack

# A constraint that is exceeded by this share of its terms holds, whatever the tolerance.
_HOLDS = 1e-13
# Beyond this share of a constraint's terms, noise excuses no violation.
_MOST_NOISE = 1e-6
_CORRECTIONS = 12


def violated_rows(here: Stack, tol: float, sizes: Array) -> Rows:
    """Return the rows that are violated, unless tolerance, noise or round-off excuse them all."""
    x, rows = np.abs(here.x), (here.values[here.count :] > 0).nonzero()[0] + here.count
    if not rows.size:
        return rows
    values, gradients = here.values[rows], here.gradients(rows, sizes)
    terms, blur = abs(gradients) @ x, round_off_in(gradients, here.x, values)
    if (values <= _HOLDS * terms + blur).all():
        return rows[:0]
    beyond = values > tol * terms + blur
    if not beyond.any():
        # One small change must mend all the rows: two large numbers can conflict by a little.
        units = np.maximum(sizes, np.minimum(coupled_sizes(gradients, x), x.max()))
        step = _correction(here, np.inf, units, 0.0)
        if step is not None and (np.abs(step) <= tol * units).all():
            return rows[:0]
    if beyond.any() and _stands_for_zero(here, rows[beyond], tol, sizes):
        return rows[:0]
    noise = np.minimum(10 * noise_in(here, rows, sizes), _MOST_NOISE * abs(gradients) @ sizes)
    bad = values > np.maximum(noise, _HOLDS * terms + blur)
    if bad.any() and values[bad].max() <= _HOLDS and not corrected(here, sizes):
        # No step mends it, and it is the round-off of a constant such as 0.1 + 0.2 - 0.3.
        unit = np.maximum(sizes, 1.0)
        if there := here.moved(unit * irregular(x.size), unit):
            changes = np.abs(there.values[there.follow(here, rows)] - values)
            # The step moves no fixed variable and stays on linear equalities, so there the slopes
            # stand in for it.
            context = here.polyhedron.context
            changes += abs(gradients) @ (unit * (context.lower == context.upper))
            linear = abs(gradients) @ np.maximum(sizes, min(x.max(), 1.0))
            bad &= values > _HOLDS * np.where(rows < here.first_linear, changes, linear)
    return rows[bad]


def _stands_for_zero(here: Stack, rows: Rows, tol: float, sizes: Array) -> bool:
    """Whether `rows` are violated only by negligible entries of x, in place of zeros.

    A constraint such as x[0] >= 0 has no terms beside which -1e-17 could be small.
    """
    negligible = np.abs(here.x) <= tol * max(np.abs(here.x).max(), 1.0)
    if not (here.x * negligible).any() or not (there := here.moved(-here.x * negligible, sizes)):
        return False
    top = here.values[: here.count].argmax(0, keepdims=True)
    terms = abs(here.value) + (abs(here.gradients(top, sizes)) @ np.abs(there.x))[0]
    left = np.abs(there.values[there.follow(here, rows)])
    vanish = left <= 1e-3 * here.values[rows] + _HOLDS * (
        abs(here.gradients(rows, sizes)) @ np.abs(there.x)
    )
    same = abs(there.value - here.value) <= tol * terms or (there.value == 0 and terms <= 8 * EPS)
    return bool(vanish.all() and same and not violated_rows(there, tol, sizes).size)


def holds(there: Stack, sizes: Array, allowed: float = 0.0) -> bool:
    """Whether the nonlinear constraints hold to round-off, or to a relative distance `allowed`."""
    rows = (there.values[there.count : there.first_linear] > 0).nonzero()[0] + there.count
    if not rows.size:
        return True
    values, gradients = there.values[rows], there.gradients(rows, sizes)
    allowance = max(_HOLDS, allowed) * abs(gradients) @ np.abs(there.x)
    return bool((values <= allowance + round_off_in(gradients, there.x, values)).all())


def corrected(
    there: Stack | None,
    sizes: Array,
    level: float = np.inf,
    allowed: float = 0.0,
    longest: float = np.inf,
) -> Stack | None:
    """Return a feasible point near `there` with psi at most `level`, by Newton's method.

    Its steps must shrink, from a width of less than `longest`.
    """
    if level == np.inf and there and there.first_linear == there.count:
        x = project(there.polyhedron, there.x)
        return None if x is None or (x == there.x).all() else there.moved(x - there.x, sizes)
    for _ in range(_CORRECTIONS):
        if there is None:
            break
        if there.value <= level and holds(there, sizes, allowed) and level < np.inf:
            return there
        margin = 0.0 if level == np.inf else 0.01 * max(there.value - level, 0.0)
        step = _correction(there, level, sizes, margin)
        if step is None or not (length := np.abs(step / sizes).max()) < longest:
            break
        there, longest = there.moved(step, sizes), 0.9 * length
        if level == np.inf and there and holds(there, sizes, allowed):
            return there
    return None


def _correction(there: Stack, level: float, sizes: Array, margin: float) -> Array | None:
    """Return the shortest step that satisfies the linearised rows, added as they are violated."""
    levels, rows = there.levels(level - margin), np.empty(0, np.intp)
    step, gradients = np.zeros(sizes.size), np.empty((0, sizes.size))
    for _ in range(20):
        excess = levels + there.pieces.slopes(step) if rows.size else levels.copy()
        excess[rows] = 0.0
        if not (added := (excess > 0).nonzero()[0]).size:
            break
        if there.sparse:  # all at once, since each round is a large program
            added = np.arange(levels.size)
        else:
            added = added[representatives(excess[added], 3 * sizes.size + 20)]
        fresh = there.gradients(added, sizes)
        rows = np.append(rows, added)
        levels[added] -= round_off_in(fresh, there.x, levels[added]) * (added >= there.count)
        gradients = stacked((gradients, without_round_off(fresh, there.x, levels[added])))
        # Dependent equalities differ by their round-off.
        slack = _HOLDS / 4 * abs(gradients) @ np.abs(there.x) * (rows >= there.count)
        if (scaled := least_distance(columns_times(gradients, sizes), levels[rows], slack)) is None:
            return None
        step = scaled * sizes
    return step

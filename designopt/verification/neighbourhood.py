"""The first-order picture at a point: its scales, its multipliers and its KKT residual."""

from functools import cached_property
from math import sqrt

import numpy as np

from designopt._arrays import EPS, TINY, Array, Rows, irregular, representatives
from designopt._matrices import (
    Matrix,
    by_row,
    column_maxima,
    columns_times,
    entries,
    row_norms,
    rows_times,
    with_entries,
)
from designopt.problems.derivatives.differences import precision
from designopt.problems.projection import (
    coupled_sizes,
    nonnegative_least_squares,
    typical_slopes,
    without_round_off,
)
from designopt.verification.sparse_multipliers import sparse_multipliers
from designopt.verification.stack import Stack

# A slope counts for this share of the decrease that it would give across the whole neighbourhood.
SLOPE_SHARE = 0.1
# A slope below this share of the steepest is round-off in the data, as in cos(7 pi / 2).
ROUND_OFF_SLOPE = 1e-14
# A value is computed to within this share of the sum of its terms.
ROUND_OFF = 20 * EPS
# A value below this share of its terms is zero: a whole residual has that much round-off.
_ZERO = 1e-13
# A variable that is smaller than this, as its reach is, stands for zero and has no size of its own,
# unless its term is larger than the second: so is the coefficient of a high power of gigahertz.
_LEAST_SIZE, _LEAST_TERM = 1e-13, 1e-6
# A variable that would have to be this much larger than 1 and than all the others to matter has
# only round-off for slopes.
_LARGEST_SIZE = 1e12
# One that would have to be this many times its size, and that many times its value, is looked at
# again in those units. Far out along an asymptote, that would only find round-off.
_FAINT, _NEAR_ZERO = 1e3, 1e5
# A variable is no smaller than this share of the change that would matter to a binding constraint.
_COUPLING = 1e-6
# If x moves psi by less than the first share, it stands for zero. A variable's size is then the
# change that moves the pieces by the second, of psi or of their spread.
_VISIBLE, _NOTABLE = 1e-6, 1e-2
_BESIDE_OFFSET = 0.03  # of the tolerance, where psi is mostly a constant
# Nonlinear constraints whose gradients are dependent to within this are taken for redundant.
_DEPENDENT = 1e-8
# Rows that a step of this width reaches may bind. Farther ones would get spurious multipliers.
_ADJACENT = 1e-7


class Neighbourhood:
    """What the values and gradients at `here` say. `hint` names rows that are likely to bind.

    Everything is relative, so that units do not matter, unless it is `coarse`. It then takes
    numbers near round-off for zeros, and rows at any distance may bind.

    Attributes
    ----------
    sizes : ndarray, shape (n,)
        A natural unit for each variable. The neighbourhood is x + sizes * z for |z| <= 1.
    rows, multipliers, gradients : ndarray
        The rows that bind.
    error : ndarray, shape (n,)
        A bound on the error in the Lagrangian's gradient, in units of `sizes`.
    limit : float
        The largest decrease that counts as none.
    """

    def __init__(
        self,
        here: Stack,
        tol: float,
        hint: Rows,
        sizes: Array | None = None,
        *,
        coarse: bool = False,
    ) -> None:
        self.coarse = coarse
        self.here, self.tol, self.levels = here, tol, here.levels(here.value)
        x, count = np.abs(here.x), here.count
        self.sizes = np.where(x > 0, x, 1.0)
        top = here.values[:count].argmax(0, keepdims=True)
        self.rows = np.union1d(np.append(hint, (self.levels[count:] > 0).nonzero()[0] + count), top)
        self.sampled = representatives(here.values[:count], 3 * x.size + 20)
        self.sample = here.gradients(self.sampled, self.sizes)
        # Worse derivatives than these excuse nothing more.
        self.roughness = max(precision(part.context) for part in here.point.functions)
        self.precision = 8 * min(self.roughness, 1e-8)
        self.gradients = self._gradients(self.rows)
        self.sizes = self._sizes() if sizes is None else sizes
        self.noise, self.zero = 0.0, TINY
        self._bind(1.0 if coarse else _ADJACENT)
        self._allow_for_zero(tol * (0.1 if coarse else 1e-4))

    def _gradients(self, rows: Rows) -> Matrix:
        """A constraint's round-off entry could cancel any slope, with a huge multiplier."""
        here, gradients = self.here, self.here.gradients(rows, self.sizes)
        cleaned = without_round_off(gradients, here.x, here.values[rows])
        if self.roughness > EPS:  # differences cannot see the terms of the fixed variables
            context = here.polyhedron.context
            unseen = ROUND_OFF * np.abs(here.x[context.lower == context.upper]).sum()
            lost = (abs(cleaned) @ self.sizes <= unseen) & (rows < here.first_linear)
            cleaned = rows_times(cleaned, 1.0 * ~lost)
        is_limit = by_row(gradients, rows >= here.count)
        return with_entries(gradients, np.where(is_limit, entries(cleaned), entries(gradients)))

    def _sizes(self) -> Array:
        """Each variable's own size or, if larger, the change that moves some function as much."""
        here, x = self.here, np.abs(self.here.x)
        columns = typical_slopes(self.sample)
        common, context = max(x.max(), 1.0), here.polyhedron.context
        terms, visible = float(np.linalg.norm(columns * x)), _VISIBLE * abs(here.value)
        if here.sparse:  # each piece has only some of the variables
            terms = float(row_norms(columns_times(self.sample, x)).max())
        spread = max(abs(here.value), np.ptp(here.values[self.sampled]))
        change = terms if terms > visible else _NOTABLE * spread
        reach = np.where(columns > 0, (change or np.inf) / columns, np.inf)
        coupled = coupled_sizes(self.gradients[self.rows >= here.count], x)
        sizes = np.minimum(np.minimum(reach, coupled), x.max() if terms > visible else common)
        least = _COUPLING * np.where(coupled < np.inf, np.minimum(coupled, common), 0.0)
        # Steps are measured in these units, so a variable that is fixed at zero needs one too.
        ranges = context.upper - context.lower
        ranges[(ranges == 0) & (x == 0)] = np.inf
        sizes = np.maximum(x, np.minimum(np.maximum(sizes, least), ranges))
        sizes[self.stand_for_zero(sizes) & self.coarse] = 1.0
        # Where slopes vanish they overstate the reach, so it is measured.
        doubtful = (sizes > 100 * x) & (x > 0) & (terms <= 100 * visible or reach >= x.max())
        allowed = max(spread, terms)
        if (
            allowed > ROUND_OFF * self.coarse
            and doubtful.any()
            and self._rise(doubtful * sizes, sizes) > allowed
        ):
            for unit in [doubtful] if here.sparse else np.eye(x.size)[doubtful]:
                for _ in range(4):
                    if not (rise := self._rise(unit * sizes, sizes)) > allowed:
                        break
                    shrink = max(sqrt(0.01 * allowed / rise), 1e-4)
                    sizes = np.maximum(x, sizes * np.where(unit, shrink, 1.0))
        return sizes

    def stand_for_zero(self, sizes: Array) -> Array:
        """Return which of these sizes are round-off around zero."""
        return (sizes <= _LEAST_SIZE) & (column_maxima(self.sample) * sizes <= _LEAST_TERM)

    def wider_sizes(self, bends: Array) -> Array | None:
        """Return sizes at which the variables with faint slopes would matter, if there are any.

        The ordinary sizes trust no variable to be larger than the others, but a zero may be in any
        units. `bends` is the effect of each variable's curvature.
        """
        slopes = np.maximum(column_maxima(self.sample), self.multipliers @ abs(self.gradients))
        effects, context = slopes * self.sizes + bends, self.here.polyhedron.context
        reach = max(effects.max(), self.magnitude) / effects * self.sizes
        x, room = np.abs(self.here.x), np.minimum(reach, context.upper - context.lower)
        faint = (slopes * self.sizes > bends) & (
            room > np.maximum(_FAINT * self.sizes, _NEAR_ZERO * x)
        )
        faint &= reach < _LARGEST_SIZE * x[~faint].max(initial=1.0)
        return np.where(faint, room, self.sizes) if faint.any() else None

    def _rise(self, step: Array, sizes: Array) -> float:
        """Return how much the sampled pieces change over a tenth of `step`, away from zero."""
        here = self.here
        if (there := here.moved(0.1 * np.copysign(step, here.x), sizes)) is None:
            return np.inf
        change = there.values[there.follow(here, self.sampled)] - here.values[self.sampled]
        return float(np.abs(change).max())

    def _bind(self, width: float) -> None:
        """Find the multipliers, adding each row within `width` that blocks a worthwhile descent."""
        here, rows, gradients = self.here, self.rows, self.gradients
        if here.sparse:  # all the rows within reach at once, since each round is a large program
            rows = np.arange(here.values.size)
            gradients = self._gradients(rows)
            multipliers = sparse_multipliers(
                here, gradients, self.sizes, self.rows, width, self._ridge
            )
            return self._keep(rows, gradients, multipliers)
        while True:
            self._keep(rows, gradients, self.cancel(rows, self.levels[rows], gradients))
            residual = self.residual
            if here.values.size == rows.size or not self.is_sloping(residual):
                return
            slope = sqrt(residual @ residual)
            step = self.sizes * residual * (-min(0.1 * self.limit / slope, width) / slope)
            excess = self.levels + here.pieces.slopes(step)
            excess[: here.count] -= excess[self.rows[self.rows < here.count]].max()
            excess[rows] = 0.0
            if not (blocking := (excess > 0).nonzero()[0]).size:
                return
            blocking = blocking[representatives(excess[blocking], 2 * residual.size + 10)]
            rows = np.append(rows, blocking)
            gradients = np.concatenate((gradients, self._gradients(blocking)))

    def _keep(self, rows: Rows, gradients: Matrix, multipliers: Array) -> None:
        binding = (multipliers > 0).nonzero()[0]
        self.rows, self.gradients = rows[binding], gradients[binding]
        self.multipliers = multipliers[binding]
        self._set_limit()

    @property
    def _ridge(self) -> float:
        """The near-dependence below which nonlinear constraints count as redundant."""
        return max(_DEPENDENT, 30 * self.precision)

    def cancel(self, rows: Rows, levels: Array, gradients: Array, weight: float = 1.0) -> Array:
        """Return the multipliers that least leave a residual, or `weight` times their slack."""
        scaled, is_piece = gradients * self.sizes, rows < self.here.count
        columns = np.concatenate((scaled.T, [weight * np.abs(levels)]))
        norms = np.sqrt(np.vecdot(columns.T, columns.T))
        unit = norms[is_piece].max()
        units = np.where(is_piece | (norms == 0), unit or 1.0, norms)
        # Redundant constraints must not cancel a slope with the errors of their gradients.
        curved = ~is_piece & (rows < self.here.first_linear)
        ridge = np.eye(rows.size)[curved] * self._ridge
        found = nonnegative_least_squares(np.concatenate((columns / units, ridge, [is_piece])))
        if found is None or not (total := found[is_piece].sum()) > 0:
            return np.eye(rows.size)[np.where(is_piece, levels, -np.inf).argmax()]
        found[found < 10 * EPS * total] = 0.0
        return found * ((unit or 1.0) / total) / units

    def is_sloping(self, residual: Array) -> bool:
        """Whether a gradient, in units of `sizes`, promises more than the limit and its error."""
        return self.promise(residual) > self.limit

    def promise(self, residual: Array) -> float:
        """Return the decrease that a gradient, in units of `sizes`, counts for beyond its error."""
        excess = np.maximum(np.abs(residual) - self.error, 0.0)
        # Thousands of variables gain far more together than along a step of unit length.
        return SLOPE_SHARE * float(np.linalg.norm(excess, 1 if self.here.sparse else 2))

    @property
    def residual(self) -> Array:
        """The gradient of the Lagrangian, in units of `sizes`."""
        return self.multipliers @ self.gradients * self.sizes

    @property
    def slack(self) -> float:
        """What closing the gaps of the binding rows would gain, or mending them would cost."""
        gaps = -self.levels[self.rows]
        return float(self.multipliers @ (np.maximum(gaps, 0.0) if self.coarse else np.abs(gaps)))

    def lagrangian(self, there: Stack) -> float:
        """Return by how much the Lagrangian is higher at another point."""
        values = there.values[there.follow(self.here, self.rows)]
        return float(self.multipliers @ (values - self.here.values[self.rows]))

    @cached_property
    def variation(self) -> float:
        """About how much the Lagrangian's curvature changes it across the neighbourhood."""
        step = 0.01 * self.sizes * np.abs(irregular(self.sizes.size))
        change = 0.0
        for signed in np.copysign(step, self.here.x), -np.copysign(step, self.here.x):
            if there := self.here.moved(signed, self.sizes):
                change = max(change, abs(self.lagrangian(there)))
                # A step that a corner cut short says little.
                if change and (np.abs(there.x - self.here.x) > step / 10).any():
                    break
        return 1e4 * change

    @property
    def magnitude(self) -> float:
        """What a change of psi is small beside: its scale or, where it is zero, its variation."""
        return self.scale if self.scale > self.limit else self.variation

    @property
    def portion(self) -> float:
        """The share of psi that falls to one variable or row: in a sparse problem, many add up."""
        return 1 / self.sizes.size if self.here.sparse else 1.0

    def _set_limit(self) -> None:
        value, x = abs(self.here.value), np.abs(self.here.x)
        slopes = self.multipliers @ abs(self.gradients)
        scaled = slopes * self.sizes
        self.error = self.precision * scaled + ROUND_OFF_SLOPE * scaled.max()
        self.terms = value + float(
            slopes @ (self.sizes if self.coarse and self.stand_for_zero(x).all() else x)
        )
        # A constant offset must not loosen the tolerance, nor a solution at x = 0 tighten it.
        growth = max(1.0, 1 / self.sizes.max())
        scale = float(slopes @ self.sizes) * growth
        self.scale = min(value, scale + self.variation * growth**2) if scale < value else value
        # Sizes are generous, so beside a large offset the scale overstates what x can change.
        tol = self.tol * max(self.scale / (value + TINY), _BESIDE_OFFSET)
        self.limit = max(tol * self.scale, ROUND_OFF * self.terms, self.zero)

    def _allow_for_zero(self, share: float) -> None:
        """Raise the limit if psi is zero to working accuracy, where no decrease is small.

        It must then be round-off beside its own variation. It must also be round-off as a number,
        or within what a change of x by `share` of its size gains.
        """
        here, value = self.here, abs(self.here.value)
        terms = _ZERO * abs(self.sample) @ np.abs(here.x)
        if value <= (floor := terms[-self.levels[self.sampled] <= terms].max(initial=0.0)):
            self.zero = max(self.zero, 2 * value, floor / 10)
        slopes = np.abs(self.multipliers @ self.gradients) @ self.sizes
        round_off = ROUND_OFF if self.coarse else EPS
        if value <= (floor := max(round_off, share * slopes)):
            variation = self.variation + self.multipliers @ abs(self.gradients) @ self.sizes
            if value <= (floor := min(floor, round_off * variation)):
                self.zero = max(self.zero, floor)
        self.limit = max(self.limit, self.zero)

"""Sparse convex quadratic programs, solved to round-off where that is possible.

PIQP's interior-point method finds which rows bind, and a few active-set steps then make those
exact. If a guess at them is right, as it is near a solution, those steps are all that it takes.
"""

import attrs
import numpy as np
import piqp
import scipy.sparse

from designopt._arrays import EPS, TINY, Array
from designopt._budget import UNLIMITED, Budget
from designopt._matrices import Matrix, row_norms, rows_times
from designopt.problems.sparse.kkt import KKT

_ACTIVE_SET_STEPS = 8
_FEW = 3  # wrong rows; if there are more, each step must halve their number
_ERROR = 1e-11  # of a solution's largest entry: what a sparse solve may leave in any other
_ROUND_OFF = 16 * EPS  # of a row's terms, after the steps that led to x
_INTERIOR_TOLERANCE = 1e-10
_PIQP_SETTINGS = {
    "max_iter": 100,
    **dict.fromkeys(("eps_abs", "eps_rel", "eps_duality_gap_rel"), _INTERIOR_TOLERANCE),
    # On a fine grid, a long chain of rows passes the default tests for a conflict, and its large
    # multipliers are held back by the default regularisation.
    **dict.fromkeys(("eps_primal_inf", "eps_dual_inf", "delta_init"), 1e-12),
    "rho_init": 1e-9,
    "reg_lower_limit": 1e-13,
    "reg_finetune_lower_limit": 1e-16,
}
# An interior solution that is this much shorter than expected has few digits, and is found again.
_TOO_SHORT, _RESCALINGS = 1e-3, 3
_OUT_OF_REACH = 1e8  # widths; such limits spoil the interior-point method's scaling


@attrs.define(eq=False)
class Optimum:
    """A solution, with a multiplier for each row.

    `kkt` holds the factors for the rows that bind. It is None if the solution is only as accurate
    as the interior-point method left it.
    """

    step: Array
    multipliers: Array
    kkt: KKT | None


def solve_quadratic(
    hessian: Matrix,
    cost: Array,
    matrix: Matrix,
    excess: Array,
    *,
    blur: Array | float = 0.0,
    guess: Array | None = None,
    width: float = 1.0,
    budget: Budget = UNLIMITED,
) -> Optimum | None:
    """Minimise ``d @ hessian @ d / 2 + cost @ d`` subject to ``excess + matrix @ d <= 0``.

    `blur` is the round-off in `excess`, by which a row may be missed. `guess` holds multipliers of
    a similar problem, and `width` is the expected size of d's entries. Returns None if the rows are
    inconsistent.
    """
    norms = row_norms(matrix)
    if (excess > blur)[~(norms > 0)].any() or not np.isfinite(norms).all():
        return None
    live = ((norms > 0) & (excess > -np.inf)).nonzero()[0]
    norms, matrix = norms[live], matrix if live.size == excess.size else matrix[live]
    blur = np.broadcast_to(blur, excess.size)[live] / norms
    ranges = _Ranges(rows_times(matrix, 1 / norms), -excess[live] / norms, blur, width)
    program, found = _Program(hessian, cost, ranges, budget), None
    if guess is not None:
        found = program.active_set(ranges.merged(guess[live] * norms))
    if (found := found or program.interior(width)) is None:
        return None
    multipliers = np.zeros(excess.size)
    multipliers[live] = ranges.parted(found.multipliers) / norms
    return attrs.evolve(found, multipliers=multipliers)


def row_round_off(matrix: Matrix, x: Array) -> Array:
    """Return the `blur` of rows with these gradients, at an `x` whose natural units are 1."""
    return abs(matrix) @ (_ROUND_OFF * (np.abs(x) + 0.1))


class _Ranges:
    """``lower <= rows @ d <= upper``, in which opposite rows of ``matrix @ d <= limit`` are one.

    An equality arrives as two rows, which would leave an interior-point method no interior.
    """

    def __init__(self, matrix: Matrix, limit: Array, blur: Array, width: float) -> None:
        # Two random projections tell rows apart, and negation is exact.
        first, second = (matrix @ np.random.default_rng(0).random((matrix.shape[1], 2))).T
        self.signs = np.where(first < 0, -1.0, 1.0)
        keys = np.abs(first) + 1j * second * self.signs
        _, chosen, self.owners = np.unique(keys, return_index=True, return_inverse=True)
        # The rows keep their order, which the factorisations' memory access follows.
        order = chosen.argsort()
        chosen, self.owners = chosen[order], order.argsort()[self.owners]
        self.rows = rows_times(matrix[chosen], self.signs[chosen])
        self.upper, least = np.full((2, chosen.size), np.inf)
        above = self.signs > 0
        np.minimum.at(self.upper, self.owners[above], limit[above])
        np.minimum.at(least, self.owners[~above], limit[~above])
        self.lower = -least
        self.tightest = limit == np.where(above, self.upper[self.owners], least[self.owners])
        gap = self.upper - self.lower
        self.blur = np.zeros(chosen.size)
        np.maximum.at(self.blur, self.owners, blur)
        self.conflict = bool((gap < -2 * self.blur - _ERROR * (width + np.abs(self.upper))).any())
        self.equal = gap <= 2 * self.blur + _ERROR * width
        self.lower[self.equal] = self.upper[self.equal] = (
            self.upper[self.equal] - gap[self.equal] / 2
        )

    def merged(self, multipliers: Array) -> Array:
        """Return a multiplier for each range, negative at its lower end, from those of the rows."""
        return np.bincount(self.owners, multipliers * self.signs, self.upper.size)

    def parted(self, multipliers: Array) -> Array:
        """Undo `merged`. Repeated rows share their multiplier."""
        own = np.maximum(multipliers[self.owners] * self.signs, 0.0) * self.tightest
        return own / np.maximum(np.bincount(self.owners, own > 0), 1)[self.owners]


@attrs.frozen(eq=False)
class _Program:
    hessian: Matrix
    cost: Array
    ranges: _Ranges
    budget: Budget

    def active_set(self, multipliers: Array) -> Optimum | None:
        """Solve with the rows of `multipliers` binding, and exchange all that are wrong at once.

        This is the primal-dual active-set method. It returns None if it does not settle soon.
        """
        ranges, sides, last = self.ranges, np.sign(multipliers), np.inf
        if ranges.conflict:
            return None
        for _ in range(_ACTIVE_SET_STEPS):
            self.budget.check_time()
            target = np.where(sides > 0, ranges.upper, ranges.lower)
            binding = (((sides != 0) | ranges.equal) & np.isfinite(target)).nonzero()[0]
            if not (kkt := KKT(self.hessian, ranges.rows[binding])).convex:
                return None
            step, own = kkt.solve(-self.cost, target[binding], multipliers[binding])
            multipliers = np.zeros(sides.size)
            multipliers[binding] = own
            # Round-off in the balance of forces moves d, however short that is.
            forces = np.abs(self.cost) + abs(kkt.columns) @ np.abs(own)
            reached, error = ranges.rows @ step, _ERROR * np.abs(step).max()
            error += 10 * EPS * min(forces.max() / kkt.unit, 1.0) + ranges.blur
            over, under = reached > ranges.upper + error, reached < ranges.lower - error
            pulling = (multipliers * sides < -100 * EPS * forces.max()) & ~ranges.equal
            added = (over | under) & (sides == 0) & ~ranges.equal
            if not (wrong := int(np.count_nonzero(pulling | added))):
                balance = self.hessian @ step + self.cost + kkt.columns @ own
                exact = (np.abs(reached - target) <= error)[binding].all()
                if not (exact and np.abs(balance).max() <= _ERROR * forces.max()):
                    return None
                multipliers[(multipliers * sides < 0) & ~ranges.equal] = 0.0
                return Optimum(step, multipliers, kkt)
            if wrong > max(last / 2, _FEW):
                return None
            last, multipliers[pulling] = wrong, 0.0
            sides = np.where(pulling, 0.0, np.where(added, over - 1.0 * under, sides))
        return None

    def interior(self, width: float) -> Optimum | None:
        """Solve from scratch, and make the solution exact if the active-set steps can."""
        best = None
        for _ in range(0 if self.ranges.conflict else _RESCALINGS):
            self.budget.check_time()
            found, length = self._piqp(width)
            if found and (exact := self.active_set(found.multipliers)):
                return exact
            best = found or best
            if not EPS < length < _TOO_SHORT * width:
                break
            width = length
        return best

    def _piqp(self, width: float) -> tuple[Optimum | None, float]:
        """Return PIQP's solution, if it has one, and the size of its last step.

        The multipliers of rows that do not bind are set to zero.
        """
        ranges, equal = self.ranges, self.ranges.equal
        lower, upper = ranges.lower / width, ranges.upper / width
        near = ((lower > -_OUT_OF_REACH) | (upper < _OUT_OF_REACH)) & ~equal
        lower, upper = lower[near], upper[near]
        lower[lower < -_OUT_OF_REACH], upper[upper > _OUT_OF_REACH] = -np.inf, np.inf
        # The tolerances are absolute, and a cost that many rows share leaves little for each.
        force = np.abs(self.cost).sum() / self.cost.size or width * np.abs(self.hessian.data).max()
        solver = piqp.SparseSolver()
        for name, value in _PIQP_SETTINGS.items():
            setattr(solver.settings, name, value)
        solver.settings.eps_duality_gap_abs = _INTERIOR_TOLERANCE * self.cost.size
        solver.setup(
            scipy.sparse.csc_matrix(self.hessian * (width / force)), self.cost / force,
            scipy.sparse.csc_matrix(ranges.rows[equal.nonzero()[0]]), ranges.upper[equal] / width,
            scipy.sparse.csc_matrix(ranges.rows[near.nonzero()[0]]), lower, upper,
        )  # fmt: skip
        status, result = solver.solve(), solver.result
        step, net = width * result.x, result.z_u - result.z_l
        reached = ranges.rows @ step
        outside = np.maximum(reached - ranges.upper, ranges.lower - reached).max(initial=0.0)
        usable = status in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED)
        length = float(np.abs(step).max())
        if not (usable and outside <= 10 * _INTERIOR_TOLERANCE * (width + length)):
            return None, length if usable else 0.0
        multipliers = np.zeros(equal.size)
        multipliers[equal] = result.y
        slack = np.where(net > 0, result.s_u, result.s_l)
        multipliers[near] = np.where(np.abs(net) > slack + TINY, net, 0.0)
        return Optimum(step, force * multipliers, None), length

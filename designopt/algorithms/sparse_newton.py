"""What the default algorithm becomes on a sparse problem: Newton's method, damped."""

from functools import cached_property

import attrs
import numpy as np
import scipy.sparse

from designopt._arrays import TINY, Array, largest
from designopt._matrices import Matrix, columns_times, diagonal, row_norms
from designopt._settings import settings
from designopt.algorithms.active_set import ActiveSet
from designopt.algorithms.base import Algorithm
from designopt.algorithms.metrics import BFGS, Secant
from designopt.algorithms.model import Direction, Model
from designopt.algorithms.variable_metric import VariableMetric
from designopt.problems.context import budget_of
from designopt.problems.sparse.hessian import Hessian
from designopt.problems.sparse.kkt import KKT, convex_kkt
from designopt.problems.sparse.quadratic import row_round_off, solve_quadratic

# After a whole step that earned this share of the undamped model's promise, the damping is
# multiplied by that factor.
_DAMPING_RULE = ((0.99, 0.01), (0.7, 0.1), (0.3, 1.0), (-np.inf, 3.0))
_SHORTEST = 0.1  # a shorter step raises the damping no more than this one
# The least damping, over the slope and over the largest curvature. Less would spoil the pivots.
_LEAST_DAMPING, _ROUND_OFF = 1e-9, 1e-13
# Shares of the shift that would make the Hessian diagonally dominant. Twice the first one that
# makes it positive definite is taken, so that a negative curvature becomes its mirror image.
_SHIFTS = (0.0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0)
_MOST_PRODUCTS = 100  # of the Hessian, in one direction's conjugate gradients
_FORCING = 1e-4  # they end at this share of their first residual


def for_sparse_problem(algorithm: Algorithm) -> Algorithm:
    """Return the sparse form of the default algorithm, and any other one as it is."""
    if type(algorithm) is not VariableMetric:
        return algorithm
    if type(algorithm.metric) is not BFGS or type(algorithm.direction_solver) is not ActiveSet:
        return algorithm
    return SparseNewton(step_rule=algorithm.step_rule)


@attrs.define(eq=False, slots=False)
class _State:
    """The second-order model at one point, in units of `sizes`.

    Attributes
    ----------
    weights : ndarray
        The multipliers that the Hessian was measured with, in the functions' own units.
    slope : float
        The pieces' slope for one variable, if all shared it.
    relative : float
        The damping over its `scales`, which is what carries over to the next point.
    width : float
        The expected size of the step.
    """

    hessian: Hessian
    weights: Array
    sizes: Array
    slope: float
    relative: float
    width: float

    @cached_property
    def factor(self) -> Matrix:
        return diagonal(self.sizes)

    @cached_property
    def scales(self) -> Array:
        """What the damping is relative to. Rows that do not bind yet are curved too."""
        return self.slope + self.hessian.bends

    @cached_property
    def damping(self) -> Array:
        curvature = np.abs(self.hessian.matrix.data).max(initial=self.hessian.unknown)
        least = max(_LEAST_DAMPING * self.slope, _ROUND_OFF * curvature)
        return np.maximum(self.relative * self.scales, least)

    @cached_property
    def convex(self) -> tuple[Matrix, bool]:
        """A positive definite stand-in for the damped Hessian, and whether it is that itself."""
        matrix, floor = self.hessian.matrix, self.damping + self.hessian.unknown
        own = matrix.diagonal()
        deficit = np.maximum(abs(matrix).sum(axis=1) - np.abs(own) - own, 0.0)
        for share in _SHIFTS if (deficit > floor / 2).any() else _SHIFTS[:1]:
            if convex_kkt(matrix + diagonal(share * deficit + floor / 2), matrix[:0]):
                break
        return matrix + diagonal(2 * share * deficit + floor), not (share or self.hessian.unknown)

    def times(self, step: Array) -> Array:
        return self.hessian.times(step) + self.damping * step


@settings
class SparseNewton(Algorithm):
    """Sequential quadratic programming with a measured, sparse Hessian.

    A convex quadratic program chooses the rows that bind. If its Hessian is only a stand-in,
    conjugate gradients along those rows then use the real one, as in Morales, Nocedal and Wu,
    *A sequential quadratic programming algorithm with an additional equality constrained phase*,
    IMA J. Numer. Anal. 32, 2012.
    """

    second_order = True

    def start(self, model: Model) -> _State:
        """Return a model whose first step changes x by about its own size."""
        weights = np.zeros(model.values.size)
        weights[model.values[: model.count].argmax()] = 1.0
        return _state_at(model, weights, 1.0, 1.0)

    def update(self, state: _State, secant: Secant) -> _State:
        """Measure the Hessian anew, and damp it according to how well the last one predicted."""
        model, step, length = secant.model, secant.direction.scaled_step, min(secant.length, 1.0)
        if length < 1:
            held = float(step @ (state.convex[0] @ step)) / (step**2 @ state.scales + TINY)
            relative = max(state.relative, held / 10) / max(length, _SHORTEST)
        else:
            share = secant.decrease / (secant.predicted + step**2 @ state.damping / 2)
            relative = state.relative * next((f for at, f in _DAMPING_RULE if share >= at), 1.0)
        # The multipliers go as far as x did. Those of a failed step feed on their own Hessian.
        weights = length * np.bincount(secant.rows, secant.direction.multipliers, model.values.size)
        weights += (1 - length) * state.weights / _scales(model)
        width = largest(np.abs(step)) or 1.0
        return _state_at(model, weights, max(relative, _ROUND_OFF), width)

    def direction(self, model: Model, state: _State) -> Direction | None:
        """Return the damped Newton step, or None if the linearised constraints are inconsistent."""
        jacobian, count, values = model.sparse_jacobian(), model.count, model.values
        scaled, size = columns_times(jacobian, state.sizes), model.x.size
        guess = np.zeros(values.size)
        guess[model.warm_start[0] if model.warm_start else values[:count].argmax()] = (
            model.warm_start[1] if model.warm_start else 1.0
        )
        # The level of the pieces is one more variable, in a unit that suits their slopes.
        unit = float(guess[:count] @ row_norms(scaled)[:count]) or state.slope
        is_piece = np.arange(values.size) < count
        matrix = scipy.sparse.hstack((scaled, scipy.sparse.csr_array(-unit * is_piece[:, None])))
        metric, exact = state.convex
        padded = metric.copy()
        padded.resize(size + 1, size + 1)
        found = solve_quadratic(
            padded, np.append(np.zeros(size), unit), matrix.tocsr(), values,
            blur=row_round_off(scaled, model.x / state.sizes) * ~is_piece,
            guess=guess, width=state.width, budget=budget_of(model.pieces.context),
        )  # fmt: skip
        if found is None or not (total := found.multipliers[:count].sum()) > 0:
            return None
        step, multipliers = found.step[:size], found.multipliers / total
        slope = largest(values[:count] + (scaled @ step)[:count])
        theta = slope + float(step @ (metric @ step)) / 2
        if not exact and found.kkt:
            free = (multipliers == 0).nonzero()[0]
            further = _along_binding_rows(found.kkt, state, found.step, unit)
            rates, room = (matrix @ further)[free], -(values + matrix @ found.step)[free]
            blocking = rates > 1e-9 * row_norms(scaled)[free] * largest(np.abs(further))
            share = (np.maximum(room[blocking], 0.0) / rates[blocking]).min(initial=1.0)
            longer = step + share * further[:size]
            level = largest(values[:count] + (scaled @ longer)[:count])
            promised = level + max(float(longer @ state.times(longer)), 0.0) / 2
            if promised < multipliers[count:] @ np.maximum(values[count:], 0.0):
                step, slope, theta = longer, level, promised
        rows = multipliers.nonzero()[0]
        return Direction(
            step * state.sizes, theta, slope, rows, multipliers[rows], jacobian[rows],
            state.factor, step, np.arange(values.size),
        )  # fmt: skip


def _scales(model: Model) -> Array:
    return np.ones(model.values.size) if model.scales is None else model.scales


def _state_at(model: Model, weights: Array, relative: float, width: float) -> _State:
    slopes = abs(model.sparse_jacobian()) @ model.sizes
    count, size, scales = model.count, model.x.size, _scales(model)
    slope = float(weights[:count] @ slopes[:count]) or largest(slopes[:count]) or abs(model.value)
    slope = (slope or 1.0) / size
    # A constraint is in units of distance, so the slope prices it.
    importance = np.where(np.arange(weights.size) < count, 1 / size, slope)
    hessian = Hessian(model.pieces, weights * scales, model.sizes, importance * scales)
    return _State(hessian, weights * scales, model.sizes, slope, relative, width)


def _along_binding_rows(kkt: KKT, state: _State, start: Array, unit: float) -> Array:
    """Return the move from `start` to the real model's minimum, by projected conjugate gradients.

    The last entry of each vector is the level of the pieces. It stops at negative curvature.
    """
    residual = np.append(state.times(start[:-1]), unit)
    move, axis, last, first = np.zeros(start.size), np.zeros(start.size), np.inf, 0.0
    for _ in range(_MOST_PRODUCTS):
        projected, multipliers = kkt.solve(residual)
        residual = residual - kkt.columns @ multipliers  # its normal part would drown the rest
        square = float(residual @ projected)
        first = first or square
        if not square > max(_FORCING**2 * first, 1e-20 * start @ (kkt.hessian @ start)):
            break
        axis, last = axis * (square / last) - projected, square
        product = np.append(state.times(axis[:-1]), 0.0)
        if not (curvature := float(axis @ product)) > 0:
            break
        move, residual = move + square / curvature * axis, residual + square / curvature * product
    return move

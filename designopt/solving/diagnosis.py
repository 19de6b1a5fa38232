"""Why no step makes progress: a wrong Jacobian, noise, or a kink inside a piece."""

from math import inf, sqrt

import numpy as np

from designopt._arrays import EPS, GOLDEN, Array, Rows
from designopt.algorithms.model import Model, UndefinedGradient
from designopt.problems.base import leaves
from designopt.problems.context import Context
from designopt.problems.derivatives.differences import assume_noise
from designopt.problems.derivatives.jacobian_check import WrongEntry, unexplained, wrong_entries
from designopt.solving.audit import Audit, Finding
from designopt.solving.problem import Point


def _irregular(size: int) -> Array:
    """A direction in which no two variables' errors are likely to cancel."""
    weights = 0.5 + np.arange(1, size + 1) * GOLDEN % 1 / 2
    weights[1::3] *= -1
    return weights


def wrong_jacobian(model: Model, rows: Rows, *, screen: bool) -> WrongEntry | None:
    """Return an entry in `rows` that differences contradict.

    With `screen`, entries are only compared one by one if a single direction looks wrong.
    """
    for pieces, own in leaves(model.pieces, rows):
        if not pieces.analytic:
            continue
        if screen:
            gradients, x, context = pieces.gradients(own), model.x, pieces.context
            step = 1e-6 * model.sizes * _irregular(x.size)
            inside = np.abs(step) <= np.minimum(context.upper - x, x - context.lower)
            noise = 20 * EPS * (np.abs(pieces.values[own]) + np.abs(gradients) @ np.abs(x))
            for group in (inside, ~inside & (context.lower < context.upper)):
                part = step * group
                if (
                    group.any()
                    and (
                        np.abs(unexplained(pieces, own, gradients, part, slice(None)))
                        * np.abs(part).max()
                        > 1e-4 * np.abs(gradients) @ np.abs(part) + noise
                    ).any()
                ):
                    break
            else:
                continue
        if wrong := wrong_entries(pieces, np.unique(own), 1e-3):
            return wrong[0]
    return None


def noise_of(audit: Audit, rows: Rows, multipliers: Array) -> tuple[Array, float]:
    """Return the noise in each of `rows` and in their weighted sum, from fourth differences."""
    model, context = audit.model, audit.goal.problem.context
    step = model.sizes * np.abs(_irregular(model.x.size))
    step *= min(audit.probe_length(step, 1e-5), 3e-6)
    above, below = context.upper - model.x, model.x - context.lower
    step = np.where(above >= below, np.minimum(step, above / 9), -np.minimum(step, below / 9))
    for _ in range(5):
        samples = np.array([model.pieces.values_at(model.x + k * step)[rows] for k in range(1, 9)])
        noise = np.median(np.abs(np.diff(samples, 4, axis=0)), axis=0) / sqrt(70)
        # On a line that leaves the values of interest far behind, their shape passes for noise.
        objective = rows < model.count
        reach = np.abs(samples - model.pieces.values[rows]).max(axis=0)
        if (reach <= audit.scale + np.minimum(1e3 * noise, audit.goal.extent))[objective].all():
            break
        step /= 100
    noise = np.where(noise < inf, noise, 0.0)
    scales = 1.0 if model.scales is None else model.scales[rows]
    return noise, float(multipliers @ (noise * scales))


def share_noise(model: Model, rows: Rows, noise: Array) -> bool:
    """Pass measured noise on to differences; return whether any will now take other steps."""
    loudest: dict[Context, float] = {}
    for index, level in enumerate(noise.tolist()):
        for pieces, _ in leaves(model.pieces, rows[index : index + 1]):
            loudest[pieces.context] = max(level, loudest.get(pieces.context, 0.0))
    return sum(assume_noise(context, level) for context, level in loudest.items()) > 0


def cut_through_kink(audit: Audit, value: float) -> Finding | Point | None:
    """Audit a point where a piece is not smooth, as the largest singular value often is not.

    Gradients from close by are added as cutting planes until they cancel, which gives a `Finding`,
    or a point with a merit below `value` turns up. None means neither happened.
    """
    model, goal = audit.model, audit.goal
    rows, gradients, multipliers = audit.rows, audit.gradients, audit.start()
    values = model.values[rows]
    radius, least, last = 1e-5, 1e-10 if audit.roughness <= EPS else 1e-6, inf
    for _ in range(12 * model.x.size + 30):
        order = rows.argsort(kind="stable")
        rows, values, gradients = rows[order], values[order], gradients[order]
        count = int(rows.searchsorted(model.count))
        multipliers = audit.cancel(
            300 * values, gradients @ audit.region, count, multipliers[order]
        )
        residual, _ = audit.uncancelled(multipliers, gradients)
        slack, norm = float(multipliers @ np.abs(values)), sqrt(residual @ residual)
        if norm <= 100 * audit.limit and slack <= 10 * audit.limit:
            owners, merged = np.unique(rows[multipliers > 0], return_inverse=True)
            return Finding(slack, owners, np.bincount(merged, multipliers[multipliers > 0]))

        # A cut from too far away is too slack to be of use.
        gap = norm**2 + 600 * audit.limit * slack
        if gap > 0.99 * last:
            radius /= 3
        last = gap
        if radius < least or norm == 0:
            return None
        step = -audit.region @ residual
        step *= radius / np.abs(step / model.sizes).max()
        point = audit.evaluate(goal.problem.polyhedron.clip(model.x + step))
        merit = goal.merit(point)
        if merit < value - audit.limit:
            return point
        if not goal.defined(point):
            return None
        promised = norm**2 * radius / np.abs(audit.region @ residual / model.sizes).max()
        if merit < value - promised / 2:
            radius, last = min(3 * radius, 1e-2), inf
        there = goal.model(point)
        sources = np.unique(rows[(multipliers > 0) & (rows < model.first_linear)])
        sources = np.union1d(
            sources, model.follow(there, there.values[: there.count].argmax(0, keepdims=True))
        )
        followed = there.follow(model, sources)
        try:
            cuts = there.gradients(followed)
        except UndefinedGradient:
            return None
        levels = there.values[followed] - cuts @ (point.x - model.x)
        levels += (there.value - model.value) * (sources < model.count)
        rows, values = np.append(rows, sources), np.append(values, levels)
        gradients = np.concatenate((gradients, cuts))
        multipliers = np.append(multipliers, np.zeros(sources.size))
    return None

"""Translate the model's rows and multipliers into the user's functions and limits."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from designopt._arrays import Array
from designopt.problems.base import Pieces
from designopt.problems.constraints import CappedPieces, Limited, SidedPieces
from designopt.problems.maximum import Stacked
from designopt.result import ActivePiece, Specification
from designopt.solving.problem import Point, Problem
from designopt.solving.run import Ending

# A SciPy constraint with more rows than this reports only those that bind, and its tightest.
_LISTED_ROWS = 20


def bindings(
    problem: Problem, point: Point, ending: Ending
) -> tuple[tuple[ActivePiece, ...], tuple[Specification, ...]]:
    """Return the pieces that bind at `point`, and how every specification stands there."""
    functions = [point.objective, *point.constraints]
    weights, linear = _multipliers(problem, functions, ending)
    active: list[ActivePiece] = []
    specifications = list(_of_pieces(point.objective, "objective", weights[0], None, active))
    nonlinear = dict(
        zip(problem.constraints, zip(functions[1:], weights[1:], strict=True), strict=True)
    )
    polyhedron = problem.polyhedron
    blocks = zip(polyhedron.sides, np.split(linear, polyhedron.starts[1:-1]), strict=True)
    for index, function in problem.given.items():
        name = f"constraints[{index}]"
        if index in problem.linear:
            matrix = problem.linear[index].matrix
            assert matrix is not None
            specifications += _of_rows(name, matrix @ point.x, *next(blocks), active)
            continue
        pieces, own = nonlinear[index]
        if isinstance(function, Limited) and isinstance(pieces, SidedPieces):
            specifications += _of_rows(name, pieces.inner.values, pieces.sides, own, active)
        elif isinstance(pieces, CappedPieces):
            specifications += _of_pieces(pieces.inner, name, own, pieces.limit, active)
        else:
            specifications += _of_pieces(pieces, name, own, 0.0, active)
    bounds = _of_rows("bounds", point.x, *next(blocks), active)
    specifications += [each for each in bounds if each.binding]
    return tuple(active), tuple(specifications)


def _multipliers(
    problem: Problem, functions: list[Pieces], ending: Ending
) -> tuple[list[Array], Array]:
    """Return a multiplier for every piece of `functions`, and for every linear row."""
    weights = [np.zeros(each.values.size) for each in functions]
    linear = np.zeros(problem.polyhedron.size)
    model, rows, multipliers = ending.model, ending.rows, ending.multipliers
    if model is None or rows is None or multipliers is None:
        return weights, linear
    if model._scale is not None:
        multipliers = multipliers * model._scale[rows]
    start = 0
    for index, part in enumerate(model._parts, int(model._restoring)):
        inside = (rows >= start) & (rows < start + part.values.size)
        own, start = rows[inside] - start, start + part.values.size
        if index == len(functions):
            linear[own] = multipliers[inside]
        elif own.size:
            np.add.at(weights[index], functions[index].follow(part, own), multipliers[inside])
    return weights, linear


def _of_pieces(
    pieces: Pieces, place: str, weights: Array, limit: float | None, active: list[ActivePiece]
) -> Iterator[Specification]:
    """Yield a function's specifications, one for each member, and add to `active`."""
    name = pieces.name or place
    if isinstance(pieces, Stacked):
        shares = np.split(weights, pieces.starts[1:-1])
        for index, (part, own) in enumerate(zip(pieces.parts, shares, strict=True)):
            yield from _of_pieces(part, f"{name}[{index}]", own, limit, active)
        return
    for row in weights.nonzero()[0].tolist():
        label, where = pieces.label(row)
        value, weight = float(pieces.values[row]) - (limit or 0.0), float(weights[row])
        active.append(ActivePiece(label or name, where, value, weight, limit is not None))
    where = pieces.label(int(pieces.values.argmax()))[1]
    relation = "minimise" if limit is None else "<="
    total = float(weights.sum())
    yield Specification(name, float(pieces.values.max()), limit, relation, where, total, total > 0)


def _of_rows(
    name: str, values: Array, sides: Any, weights: Array, active: list[ActivePiece]
) -> list[Specification]:
    """Return the specifications of two-sided limits on `values`, and add to `active`."""
    if not sides.index.size:
        return []
    excess = sides.excess(values)
    shown = sides.index
    if values.size > _LISTED_ROWS or name == "bounds":
        shown = np.append(shown[weights > 0], shown[excess.argmax()])
    specifications = []
    for index in np.unique(shown).tolist():
        own = (sides.index == index).nonzero()[0]
        net = float(weights[own] @ sides.sign[own])
        row = own[(sides.sign[own] * net if net else excess[own]).argmax()]
        equality = own.size == 2 and sides.limit[own[0]] == sides.limit[own[1]]
        relation = "==" if equality else "<=" if sides.sign[row] > 0 else ">="
        binding = bool(weights[own].any())
        value, limit = float(values[index]), float(sides.limit[row])
        specifications.append(Specification(name, value, limit, relation, index, abs(net), binding))
        if binding:
            active.append(ActivePiece(name, index, float(excess[row]), abs(net), True))
    return specifications

"""Translate the model's rows and multipliers into the user's functions and limits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from designopt._arrays import Array
from designopt.problems.base import Pieces, origins
from designopt.problems.limits import CappedPieces, Limited, SidedPieces, Sides
from designopt.problems.maximum import Stacked
from designopt.problems.problem import Point, Problem
from designopt.result import ActivePiece, Specification
from designopt.solving.run import Ending

# A SciPy constraint with more rows than this reports only those that bind, and its tightest.
_LISTED_ROWS = 20


class _Binding(NamedTuple):
    row: int
    weight: float
    where: Any  # the index point, if it is not that of `row`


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
            dense = np.zeros(pieces.values.size)
            dense[[each.row for each in own]] = [each.weight for each in own]
            specifications += _of_rows(name, pieces.inner.values, pieces.sides, dense, active)
        elif isinstance(pieces, CappedPieces):
            specifications += _of_pieces(pieces.inner, name, own, pieces.limit, active)
        else:
            specifications += _of_pieces(pieces, name, own, 0.0, active)
    bounds = _of_rows("bounds", point.x, *next(blocks), active)
    specifications += [each for each in bounds if each.binding]
    return tuple(active), tuple(specifications)


def _multipliers(
    problem: Problem, functions: list[Pieces], ending: Ending
) -> tuple[list[list[_Binding]], Array]:
    """Return what binds in each of `functions`, and a multiplier for every linear row."""
    found: list[list[_Binding]] = [[] for _ in functions]
    linear = np.zeros(problem.polyhedron.size)
    model, rows, multipliers = ending.model, ending.rows, ending.multipliers
    if model is None or rows is None or multipliers is None:
        return found, linear
    if model.scales is not None:
        multipliers = multipliers * model.scales[rows]
    start = 0
    for index, part in enumerate(model.parts, int(model.restoring)):
        inside = (rows >= start) & (rows < start + part.values.size)
        own, start = rows[inside] - start, start + part.values.size
        if index == len(functions):
            linear[own] = multipliers[inside]
        elif own.size:
            final = functions[index]
            followed = final.follow(part, own).tolist()
            for old, new, weight in zip(own.tolist(), followed, multipliers[inside], strict=True):
                # On a ridge of maximisers the last search may settle far from the point to which
                # the multiplier belongs.
                where = None if part.fixed else part.label(old)[1]
                if where is not None and _is_near(where, final.label(new)[1]):
                    where = None
                found[index].append(_Binding(new, float(weight), where))
    return found, linear


def _is_near(first: Any, second: Any) -> bool:
    if not isinstance(first, float | np.ndarray) or np.shape(first) != np.shape(second):
        return True
    return bool(first is second or np.max(np.abs(first - second)) <= 1e-3 * np.max(np.abs(first)))


def _of_pieces(
    pieces: Pieces,
    place: str,
    found: list[_Binding],
    limit: float | None,
    active: list[ActivePiece],
) -> Iterator[Specification]:
    """Yield a function's specifications, one for each member, and add to `active`."""
    name = pieces.name or place
    if isinstance(pieces, Stacked):
        shares: list[list[_Binding]] = [[] for _ in pieces.parts]
        for each in found:
            index, row = pieces.locate(each.row)
            shares[index].append(each._replace(row=row))
        for index, (part, own) in enumerate(zip(pieces.parts, shares, strict=True)):
            yield from _of_pieces(part, f"{name}[{index}]", own, limit, active)
        return
    merged: dict[tuple[int, str], _Binding] = {}
    for each in sorted(found, key=lambda each: each.row):
        earlier = merged.get(key := (each.row, "" if each.where is None else repr(each.where)))
        merged[key] = each._replace(weight=each.weight + earlier.weight) if earlier else each
    for row, weight, audited in merged.values():
        label, where = pieces.label(row)
        value, where = (
            float(pieces.values[row]) - (limit or 0.0),
            where if audited is None else audited,
        )
        active.append(ActivePiece(label or name, where, value, weight, limit is not None))
    where = pieces.label(int(pieces.values.argmax()))[1]
    if isinstance(where, int) and not origins(pieces).any():
        where = None  # there is only one piece
    relation = "minimise" if limit is None else "<="
    total = float(sum(each.weight for each in found))
    yield Specification(name, float(pieces.values.max()), limit, relation, where, total, total > 0)


def _of_rows(
    name: str, values: Array, sides: Sides, weights: Array, active: list[ActivePiece]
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

"""Conformance checks, for the authors of goals and structures to call from their own tests.

Each returns None, or raises `AssertionError` with what is wrong. Neither needs a test framework.
"""

from typing import Any

import numpy as np

from designopt import Context
from designopt._arrays import Array
from designopt._budget import UNLIMITED
from designopt._settings import require_between, require_instance
from designopt.control.fields import listed
from designopt.control.goals.goal import Goal, ValuesMeter
from designopt.control.loops.kinds import prepare
from designopt.control.loops.loop import Loop
from designopt.control.structures.structure import Structure, declared
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.preparation import prepared_loops
from designopt.control.synthesis.search import MOST_STARTS
from designopt.control.synthesis.starts import starts_for
from designopt.problems.derivatives.differences import differences
from designopt.report import listing
from designopt.testing.trials import examining, require

__all__ = ["check_goal", "check_structure"]

_POINTS = 3
_DISTANCE = 0.3  # from a start, which often has special values such as a zero gain
_ROUND_OFF = 1e-9


def check_goal(goal: Goal, plant: Any, controller: Any, *, rtol: float = 1e-4) -> None:
    """Check that a goal keeps the contract of `Goal`, on loops around one of your plants.

    At several stabilising controllers, `values` must return the same number of finite values,
    keep no state and leave the loop unchanged. `gradients`, if given, must agree with differences.

    Parameters
    ----------
    goal : Goal
    plant : system, Plant or Diagram
    controller : Structure, or for a diagram a dict of them
    rtol : float
        The relative error allowed in gradients.

    Raises
    ------
    AssertionError
        With the parameters and the fault.
    ValueError
        If no stabilising controller is found, or the structure has nothing to tune.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, Goal
    >>> from designopt.control.testing import check_goal
    >>> class Effort(Goal):
    ...     def values(self, loop):
    ...         return loop.parameters["kp"] ** 2
    ...     def gradients(self, loop):
    ...         return loop.parameters["kp"] * loop.parameter_gradient("kp")
    >>> check_goal(Effort(), control.tf(1, [1, 2, 1]), PID("PI"))
    Traceback (most recent call last):
    AssertionError: Effort, at kp = ...: Effort.gradients gives ... for value 0 and kp, where ...
    """
    require_instance(goal, "goal", Goal)
    require_between(rtol, "rtol", 0, 1)
    meter, loops = ValuesMeter(goal), _stable_loops(plant, controller)
    found = []
    for loop in loops:
        with examining(goal, _at(loop.variables, loop.x)):
            x = loop.x.copy()
            values = meter.values(loop)
            found.append(values)
            require(np.isfinite(values).all(), f"values must be finite, got {values}")
            require(
                values.size == found[0].size,
                f"values must always return {found[0].size} numbers, got {values.size}",
            )
            objection = meter.objection(loop, rtol)
            require(np.array_equal(loop.x, x), "the goal must leave loop.x unchanged")
            require(not objection, objection)
    for loop, values in zip(loops, found, strict=True):
        with examining(goal, _at(loop.variables, loop.x)):
            require(
                np.array_equal(meter.values(loop.moved(loop.x)), values),
                "a second call of values must repeat the first; keep no state on the goal",
            )


def check_structure(structure: Structure, plant: Any, *, rtol: float = 1e-4) -> None:
    """Check that a structure keeps the contract of `Structure`, for one of your plants.

    `parameters` must declare the same names, shapes and fixed entries for every start. At several
    points inside the bounds, `build` must return a finite controller that fits the plant, always of
    the same order, and keep no state. What `affine` and `complex_step` claim must be true.

    Parameters
    ----------
    structure : Structure
    plant : system or Plant
    rtol : float
        The relative error allowed in derivatives.

    Raises
    ------
    AssertionError
        With the parameters and the fault.

    Examples
    --------
    >>> import control
    >>> from designopt.control import Parameter, Structure
    >>> from designopt.control.testing import check_structure
    >>> class StandardPI(Structure):
    ...     affine = True
    ...     def parameters(self, plant):
    ...         return {"gain": Parameter(1.0), "reset": Parameter(5.0, lower=0.1)}
    ...     def build(self, plant, gain, reset):
    ...         return 0, 1, gain / reset, gain
    >>> check_structure(StandardPI(), control.tf(1, [1, 2, 1]))
    Traceback (most recent call last):
    AssertionError: StandardPI, at gain = ...: affine is set, but the matrices are not affine ...
    """
    require_instance(structure, "structure", Structure)
    require_between(rtol, "rtol", 0, 1)
    (model,) = prepare(_single(plant))
    if model.network is not None:
        raise TypeError("plant must be a system or a Plant of the slot's size, got a Diagram")
    with examining(structure, "at its initial values"):
        variables = Variables(structure, model.sizing())
    with examining(structure, "for another start"):
        first, other = (
            declared(structure, sizing)
            for sizing in (variables.plant, model.sizing(variables.plant.omega / 3, -0.5))
        )
        require(
            list(first) == list(other)
            and all(np.array_equal(first[name].fixed, other[name].fixed) for name in first),
            "parameters must give the same names, shapes and fixed entries at any omega and gain",
        )
    rng = np.random.default_rng(0)
    for _ in range(_POINTS):
        shift = _DISTANCE * variables.scale * rng.standard_normal(variables.scale.size)
        x = variables.inside(variables.initial + shift)
        with examining(structure, _at(variables, x)):
            _check_build(variables, x, rtol)


def _check_build(variables: Variables, x: Array, rtol: float) -> None:
    def entries(point: Array) -> Array:
        return variables.built(point).ravel()

    values = entries(x)
    require(np.isfinite(values).all(), "build must return finite matrices, got NaN or inf")
    require(
        np.array_equal(entries(x), values),
        "a second call of build must repeat the first; keep no state on the structure",
    )
    if not x.size:
        return
    estimated = differences(entries, x, values, Context(variables.lower, variables.upper))
    changes = np.abs(estimated) @ variables.scale
    allowed = rtol * changes + _ROUND_OFF * (np.abs(values) + changes.max())
    if variables.affine:
        extrapolated = values + estimated @ (variables.initial - x)
        require(
            (np.abs(entries(variables.initial) - extrapolated) <= allowed).all(),
            "affine is set, but the matrices are not affine in the parameters; set it to False",
        )
    errors = np.abs(variables.jacobian(x) - estimated) * variables.scale
    if not (errors <= allowed[:, None]).all():
        label = variables.labels[int((errors - allowed[:, None]).max(axis=0).argmax())]
        claim = "complex_step" if variables.structure.complex_step else "affine"
        require(False, f"{claim} is set, but gives a wrong derivative by {label}; set it to False")


def _single(plant: Any) -> Any:
    if (count := len(listed(plant))) > 1:
        raise ValueError(f"plant must be one plant, got {count}; check each in turn")
    return plant


def _stable_loops(plant: Any, controller: Any) -> list[Loop]:
    loops = prepared_loops(_single(plant), controller)
    variables = loops.variables
    if not variables.initial.size:
        raise ValueError("controller must have parameters to tune, such as PID() has, got none")
    starts = starts_for(loops, 0, UNLIMITED)
    with np.errstate(all="ignore"):
        made = (starts.make(index) for index in range(MOST_STARTS))
        if (start := next((each for each in made if each.stable), None)) is None:
            raise ValueError("controller must be able to stabilise the plant, but no start does")
        points = [starts.near(start, index, _DISTANCE) for index in range(_POINTS)]
        return [loops.at((each if each.stable else start).x)[0] for each in points]


def _at(variables: Variables, x: Array) -> str:
    pairs = [f"{label} = {value:.4g}" for label, value in zip(variables.labels, x, strict=True)]
    return f"at {listing(pairs)}" if pairs else "with nothing to tune"

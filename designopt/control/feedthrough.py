"""Tuning as if the controls did not reach the measurements directly.

A controller K0 for the plant without D22 gives the same closed loop as K0 (I + D22 K0)^-1 does
with it. In terms of K0 no wall of ill-posed loops divides the search.
"""

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.control.controllers import FixedOrder, StaticGain
from designopt.control.goal import Goal
from designopt.control.matrices import Matrices, diagonal
from designopt.control.problem import Loops, Problem
from designopt.control.rational import RationalModel
from designopt.control.runs import Run
from designopt.control.variables import Variables


def without_feedthrough(
    problem: Problem, objectives: list[Goal], constraints: list[Goal]
) -> Problem:
    """Return the equivalent problem if every entry of the controller is free, else `problem`."""
    (model, *others), variables = problem.loops.models, problem.loops.variables
    structure = variables.structure
    if others or model.feedback or not isinstance(model, RationalModel):
        return problem
    if not isinstance(structure, StaticGain | FixedOrder) or structure.initial:
        return problem
    free = variables.free.all() and variables.bounds is None
    if not (
        free and type(structure) in (StaticGain, FixedOrder) and model.matrices.d[model.path].any()
    ):
        return problem
    if not all(term.meter.of_closed_loop for term in (*problem.objectives, *problem.constraints)):
        return problem
    d = model.matrices.d.copy()
    d[model.path] = 0.0
    plain = RationalModel(model.plant, model.matrices._replace(d=d))
    return Problem(Loops([plain], Variables(structure, plain.sizing())), objectives, constraints)


def restored(run: Run, problem: Problem) -> Run:
    """Return a run on the equivalent problem with its points in terms of `problem`."""
    model, variables = problem.loops.models[0], problem.loops.variables
    assert isinstance(model, RationalModel)
    direct = diagonal([np.zeros((variables.states,) * 2), model.matrices.d[model.path]])

    def point(x: Array) -> Array:
        gain = variables.packed(x)
        around = np.eye(len(gain)) + gain @ direct
        if np.abs(np.linalg.eigvals(around)).min() < 1e-9:  # the optimum itself is ill-posed
            return point(x * (1 - 1e-6))
        parts = Matrices.unpacked(np.linalg.solve(around, gain), variables.states)
        return np.concatenate([part.ravel() for part in parts])

    result = run.result and attrs.evolve(run.result, x=point(run.x))
    return attrs.evolve(run, start=point(run.start), result=result)

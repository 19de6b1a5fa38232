"""Tuning as if the controls did not reach the measurements directly.

A controller K0 for the plant without D22 gives the same closed loop as K0 (I + D22 K0)^-1 does
with it. In terms of K0 no surface of ill-posed loops divides the search.
"""

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices, diagonal
from designopt.control.structures.controllers import FixedOrder, StaticGain
from designopt.control.structures.variables import Variables
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.problem import TuningProblem


def without_feedthrough(problem: TuningProblem) -> TuningProblem:
    """Return the equivalent problem if every entry of the controller is free, else `problem`."""
    (model, *others), variables = problem.loops.models, problem.loops.variables
    structure = variables.structure
    whole = isinstance(structure, StaticGain | FixedOrder) and not structure.initial
    whole = whole and type(structure) in (StaticGain, FixedOrder)  # a subclass may build otherwise
    if others or not whole or not variables.free.all() or variables.bounds is not None:
        return problem
    if not all(term.meter.of_closed_loop for term in problem.terms):
        return problem
    if (plain := model.without_feedthrough()) is None:
        return problem
    loops = ClosedLoops([plain], Variables(structure, plain.sizing()))
    return TuningProblem(loops, *problem.goals)


def restored(candidate: Candidate, problem: TuningProblem) -> Candidate:
    """Return a candidate of the equivalent problem with its points in terms of `problem`."""
    model, variables = problem.loops.models[0], problem.loops.variables
    path = model.return_path()
    assert path is not None
    direct = diagonal([np.zeros((variables.states,) * 2), path.d])

    def point(x: Array) -> Array:
        gain = variables.packed(x)
        around = np.eye(len(gain)) + gain @ direct
        if np.abs(np.linalg.eigvals(around)).min() < 1e-9:  # the optimum itself is ill-posed
            return point(x * (1 - 1e-6))
        parts = Matrices.unpacked(np.linalg.solve(around, gain), variables.states)
        return np.concatenate([part.ravel() for part in parts])

    result = candidate.result and attrs.evolve(candidate.result, x=point(candidate.x))
    return attrs.evolve(candidate, start=point(candidate.start), result=result)

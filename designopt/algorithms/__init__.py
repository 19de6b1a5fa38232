"""How it is minimised: algorithms, direction solvers, step rules and metrics."""

from designopt.algorithms.active_set import ActiveSet
from designopt.algorithms.base import Algorithm
from designopt.algorithms.composite_metric import CompositeMetric
from designopt.algorithms.fixed_step import FixedStep
from designopt.algorithms.metrics import BFGS, Metric, Secant
from designopt.algorithms.model import Direction, Model
from designopt.algorithms.nonmonotone import Nonmonotone
from designopt.algorithms.pshenichnyi import Pshenichnyi
from designopt.algorithms.simplex_dual import SimplexDual
from designopt.algorithms.step_rules import Armijo, ExactLineSearch, Interpolation, Line, StepRule
from designopt.algorithms.subproblem import DirectionSolver, Solution, Subproblem
from designopt.algorithms.trust_region import TrustRegion
from designopt.algorithms.variable_metric import VariableMetric

__all__ = [
    "BFGS",
    "ActiveSet",
    "Algorithm",
    "Armijo",
    "CompositeMetric",
    "Direction",
    "DirectionSolver",
    "ExactLineSearch",
    "FixedStep",
    "Interpolation",
    "Line",
    "Metric",
    "Model",
    "Nonmonotone",
    "Pshenichnyi",
    "Secant",
    "SimplexDual",
    "Solution",
    "StepRule",
    "Subproblem",
    "TrustRegion",
    "VariableMetric",
]

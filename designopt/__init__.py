"""Worst-case engineering design: minimise the largest of many smooth functions."""

from designopt import theory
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
from designopt.enclosures.certificate import Certificate, certify
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.composite import CompositeMax, composite_max
from designopt.problems.context import Context
from designopt.problems.derivatives.jacobian_check import WrongEntry, check_jacobian
from designopt.problems.finite import FiniteMax, finite_max
from designopt.problems.index_sets import Box, IndexSet, Interval, Points
from designopt.problems.maximum import maximum
from designopt.problems.semi_infinite import SemiInfiniteMax, semi_infinite_max
from designopt.result import ActivePiece, Iterate, Result, Specification
from designopt.scipy_method import scipy_method
from designopt.solving.minimize import minimize
from designopt.solving.multistart import MultistartResult, multistart
from designopt.status import Status
from designopt.verification.verify import Verification, verify

__all__ = [
    "BFGS",
    "ActivePiece",
    "ActiveSet",
    "Algorithm",
    "Armijo",
    "Box",
    "Certificate",
    "CompositeMax",
    "CompositeMetric",
    "Context",
    "Direction",
    "DirectionSolver",
    "ExactLineSearch",
    "FiniteMax",
    "FixedStep",
    "IndexSet",
    "Interpolation",
    "Interval",
    "Iterate",
    "Line",
    "MaxFunction",
    "Metric",
    "Model",
    "MultistartResult",
    "Nonmonotone",
    "Pieces",
    "Points",
    "Pshenichnyi",
    "Result",
    "Secant",
    "SemiInfiniteMax",
    "SimplexDual",
    "Solution",
    "Specification",
    "Status",
    "StepRule",
    "Subproblem",
    "TrustRegion",
    "VariableMetric",
    "Verification",
    "WrongEntry",
    "certify",
    "check_jacobian",
    "composite_max",
    "finite_max",
    "maximum",
    "minimize",
    "multistart",
    "scipy_method",
    "semi_infinite_max",
    "theory",
    "verify",
]

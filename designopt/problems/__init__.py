"""What is minimised: the kinds of MaxFunction, index sets, constraints and derivatives."""

from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.composite import CompositeMax, composite_max
from designopt.problems.context import Context
from designopt.problems.derivatives.jacobian_check import WrongEntry, check_jacobian
from designopt.problems.finite import FiniteMax, finite_max
from designopt.problems.index_sets import Box, IndexSet, Interval, Points
from designopt.problems.maximum import maximum
from designopt.problems.semi_infinite import SemiInfiniteMax, semi_infinite_max

__all__ = [
    "Box",
    "CompositeMax",
    "Context",
    "FiniteMax",
    "IndexSet",
    "Interval",
    "MaxFunction",
    "Pieces",
    "Points",
    "SemiInfiniteMax",
    "WrongEntry",
    "check_jacobian",
    "composite_max",
    "finite_max",
    "maximum",
    "semi_infinite_max",
]

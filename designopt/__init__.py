"""Worst-case engineering design: minimise the largest of many smooth functions."""

from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Context
from designopt.problems.finite import FiniteMax, finite_max
from designopt.problems.maximum import maximum

__all__ = ["Context", "FiniteMax", "MaxFunction", "Pieces", "finite_max", "maximum"]

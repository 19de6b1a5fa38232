"""Conformance checks, for the authors of new parts to call from their own tests.

Each returns None, or raises `AssertionError` with what is wrong. None needs a test framework.
`check_goal` and `check_structure` are here too; they load python-control when first asked for.
"""

import importlib
from typing import Any

from designopt.testing.algorithms import check_algorithm, check_metric
from designopt.testing.direction_solvers import check_direction_solver
from designopt.testing.max_functions import check_max_function
from designopt.testing.step_rules import check_step_rule

__all__ = [
    "check_algorithm",
    "check_direction_solver",
    "check_max_function",
    "check_metric",
    "check_step_rule",
]


def __getattr__(name: str) -> Any:
    if name in ("check_goal", "check_structure"):
        return getattr(importlib.import_module("designopt.control.testing"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

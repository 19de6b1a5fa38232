"""Guaranteed bounds for ordinary NumPy functions: Taylor models, and branch and bound.

`tracing.enclose` and `branch_and_bound.Search` work on plain functions of a point. Only `members`
and `certificate` know of `MaxFunction`.
"""

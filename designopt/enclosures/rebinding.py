"""Run a user's code with `substitutes` in place of the NumPy functions that cannot be traced.

Nothing is patched. A copy of each function looks its global names up through this module, so
other code and other threads see NumPy as it is. Code that is not reached in this way runs
unchanged, and is traced or refused as it would have been.
"""

import dis
import sys
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from designopt.enclosures.substitutes import SUBSTITUTES, Joiner, vectorized
from designopt.enclosures.trace import Trace
from designopt.problems.base import MaxFunction

_LIBRARIES = frozenset(("numpy", "scipy", "control", "pandas", *sys.stdlib_module_names))
_WITH_SUBSTITUTES = "numpy", "math", "cmath"
_CODE = FunctionType, MethodType, ModuleType, partial, np.vectorize


class Rebinder:
    """Maps the values that code looks up to those that it is to see during one trace."""

    def __init__(self, owner: Trace) -> None:
        self.owner = owner
        self._copies: dict[FunctionType, FunctionType] = {}

    def __call__(self, value: Any) -> Any:
        """Return what stands in for `value`; most values stand for themselves."""
        kind = type(value)
        if id(value) in SUBSTITUTES:
            return partial(SUBSTITUTES[id(value)], self.owner)
        if value is np.r_ or value is np.c_:
            return Joiner(value)
        if kind is ModuleType:
            package = value.__name__.partition(".")[0]
            reached = package in _WITH_SUBSTITUTES or package not in _LIBRARIES
            return _Attributes(value, self) if reached else value
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType and (function := self(value.__func__)) is not value.__func__:
            return MethodType(function, _Attributes(value.__self__, self))
        if value is np.vectorize:
            return lambda *arguments, **options: self(value(*arguments, **options))
        if kind is np.vectorize:
            return partial(vectorized, value, self(value.pyfunc))
        if kind is partial:
            return partial(self(value.func), *value.args, **value.keywords)
        if kind is tuple and value and all(type(each) is FunctionType for each in value):
            return tuple(map(self, value))
        if issubclass(kind, MaxFunction) or (callable(value) and _is_users(kind.__call__)):
            return _Attributes(value, self)
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        if function in self._copies:
            return self._copies[function]
        if not _is_users(function) or _assigns_outside(function.__code__):
            return function
        cells = function.__closure__ or ()
        # Other cells are shared, since the enclosing function may still assign to them.
        own = [CellType() if _holds_code(cell) else cell for cell in cells]
        names = _Globals(function, self)
        copy = FunctionType(function.__code__, names, None, function.__defaults__, tuple(own))
        copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
        self._copies[function] = self._copies[copy] = copy
        for cell, new in zip(cells, own, strict=True):
            if new is not cell:
                new.cell_contents = self(cell.cell_contents)
        return copy


class _Globals(dict):
    """A function's global names, looked up afresh each time."""

    def __init__(self, function: FunctionType, rebinder: Rebinder) -> None:
        self.names, self.rebinder = function.__globals__, rebinder
        # The interpreter reads these without going through __missing__.
        special = "__builtins__", "__name__", "__package__", "__spec__"
        super().__init__({name: self.names[name] for name in special if name in self.names})

    def __missing__(self, name: str) -> Any:
        return self.rebinder(self.names[name])


class _Attributes:
    """A module or an object, whose attributes are rebound as they are read."""

    def __init__(self, target: Any, rebinder: Rebinder) -> None:
        object.__setattr__(self, "both", (target, rebinder))

    def __getattribute__(self, name: str) -> Any:
        target, rebinder = object.__getattribute__(self, "both")
        return rebinder(getattr(target, name))

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(object.__getattribute__(self, "both")[0], name, value)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        target = object.__getattribute__(self, "both")[0]
        return (target if isinstance(target, MaxFunction) else self.__call__)(*arguments, **options)

    def __bool__(self) -> bool:
        return bool(object.__getattribute__(self, "both")[0])

    def __eq__(self, other: object) -> bool:
        return other == object.__getattribute__(self, "both")[0]

    def __hash__(self) -> int:
        return hash(object.__getattribute__(self, "both")[0])


def _is_users(function: Any) -> bool:
    """Whether this is a Python function from outside the libraries."""
    if type(function) is not FunctionType:
        return False
    return str(function.__globals__.get("__name__")).partition(".")[0] not in _LIBRARIES


def _holds_code(cell: CellType) -> bool:
    try:
        return type(cell.cell_contents) in _CODE
    except ValueError:  # it is empty
        return False


@lru_cache(maxsize=1024)
def _assigns_outside(code: CodeType) -> bool:
    """Whether code, or code inside it, assigns to a `global` or `nonlocal` name."""
    return any(
        step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL")
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in dis.get_instructions(code)
    ) or any(_assigns_outside(each) for each in code.co_consts if isinstance(each, CodeType))

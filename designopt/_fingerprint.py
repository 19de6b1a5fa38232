"""Recognise a part with the same settings later, or in another process, without keeping it."""

import hashlib
import inspect
import io
import pickle
from types import CodeType, FunctionType, ModuleType
from typing import Any

from designopt._settings import Configurable, settings_of


def fingerprint(part: Configurable) -> bytes | None:
    """Return a digest of the class and settings of `part`, or None if some cannot be read."""
    stream = io.BytesIO()
    pickler = _Describing(stream)
    pickler.fast = True  # no memo, so it does not matter which equal values are one object
    try:
        pickler.dump(part)
    except Exception:  # a lock, a cycle, or whatever a user's __reduce__ raises
        return None
    return hashlib.sha256(stream.getvalue()).digest()


class _Describing(pickle.Pickler):
    """Writes what is never read back, and so can describe local classes and functions."""

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Configurable):
            bodies = [_body(each) for each in type(value).__mro__ if _name_is_ambiguous(each)]
            return type(value), bodies, sorted(settings_of(value).items())
        if isinstance(value, type):
            return value.__module__, value.__qualname__
        if isinstance(value, FunctionType):
            name = value.__module__, value.__qualname__
            if not _name_is_ambiguous(value):
                return name
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return name, value.__code__, value.__defaults__, value.__kwdefaults__, cells
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names
        return value.__name__ if isinstance(value, ModuleType) else None


def _name_is_ambiguous(value: type | FunctionType) -> bool:
    """Whether a factory, or a notebook's cell that is run again, may make others of this name."""
    return "<" in value.__qualname__ or value.__module__ == "__main__"


def _body(cls: type) -> list[tuple[str, Any]]:
    """Return the public values and methods that `cls` defines."""
    public = {name: each for name, each in vars(cls).items() if not name.startswith("_")}
    return sorted(
        (name, each)
        for name, each in public.items()
        if inspect.isfunction(each) or not hasattr(each, "__get__")
    )

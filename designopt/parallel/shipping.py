"""Carry a function, its arguments, its results and its exceptions between processes."""

import hashlib
import io
import pickle
import traceback
from collections.abc import Callable, Sequence
from functools import cached_property
from types import FunctionType
from typing import Any, NamedTuple

import cloudpickle


class Sealed(NamedTuple):
    """A pickled function. `parts` are the objects in it, which both sides know by number."""

    data: bytes
    digest: bytes
    parts: list[Any]
    numbers: dict[int, int]


class Parcel:
    """A function that is pickled once at most, and only if it has to leave this process.

    Later messages name its classes and functions by number, and its instances of the `constant`
    classes. So an exception of a class from ``__main__`` is of that very class, and a result that
    points to the user's model does not drag a copy back. Anything else may be a buffer that the
    function writes to, and travels by value.
    """

    def __init__(self, function: Callable[[Any], Any], constant: tuple[type, ...] = ()) -> None:
        self.function, self._kinds = function, (type, FunctionType, *constant)

    @cached_property
    def sealed(self) -> Sealed:
        """The pickle."""
        stream = io.BytesIO()
        pickler = _Listing(stream, self._kinds)
        _dump(pickler, self.function, "the function")
        parts = list(pickler.parts)
        pickler.dump(parts)  # the pickler remembers them, so this writes references only
        data = stream.getvalue()
        return Sealed(data, hashlib.sha256(data).digest(), parts, _numbered(parts))

    @classmethod
    def opened(cls, data: bytes) -> "Parcel":
        """Return the parcel that was sealed as `data`."""
        unpickler = pickle.Unpickler(io.BytesIO(data))
        parcel = cls(unpickler.load())
        parts = unpickler.load()
        parcel.sealed = Sealed(b"", b"", parts, _numbered(parts))
        return parcel

    def dumps(self, value: Any, known: Sequence[Any], what: str) -> bytes:
        """Pickle `value`, with the function's parts and the `known` objects as numbers."""
        stream = io.BytesIO()
        _dump(_Referring(stream, self.sealed.numbers, _numbered(known)), value, what)
        return stream.getvalue()

    def loads(self, data: bytes, known: Sequence[Any]) -> Any:
        """Undo `dumps`, given this side's counterparts of the `known` objects."""
        return _Resolving(data, self.sealed.parts, known).load()

    def dumps_error(self, error: BaseException) -> tuple[bytes, str]:
        """Pickle an exception, however awkward, and return it with its traceback as text."""
        text = "".join(traceback.format_exception(error))

        def survives(value: Any) -> bool:
            try:
                copy = self.loads(self.dumps(value, (), ""), ())
                return value is not error or str(copy) == str(error)
            except Exception:
                return False

        if survives(error):
            return self.dumps(error, (), "an exception"), text
        # Its __init__ does not take its own args, or it holds something like an open file.
        kind = next(each for each in type(error).__mro__ if survives(each))
        args = tuple(each if survives(each) else repr(each) for each in error.args)
        attributes = {key: each for key, each in vars(error).items() if survives(each)}
        return self.dumps(_Bare(kind, args, attributes), (), "an exception"), text

    def loads_error(self, data: bytes, text: str) -> BaseException:
        """Undo `dumps_error`."""
        error = self.loads(data, ())
        error.__cause__ = WorkerTraceback(f"\n{text}")
        return error


class WorkerTraceback(Exception):
    """Shows where on a worker an exception was raised."""


class _Bare:
    """Unpickles as an exception that was made without its ``__init__``."""

    def __init__(self, *recipe: Any) -> None:
        self.recipe = recipe

    def __reduce__(self) -> tuple[Any, ...]:
        return _bare_error, self.recipe


def _bare_error(kind: Any, args: tuple[Any, ...], attributes: dict[str, Any]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


def _numbered(objects: Sequence[Any]) -> dict[int, int]:
    return {id(each): number for number, each in enumerate(objects)}


def _dump(pickler: Any, value: Any, what: str) -> None:
    try:
        pickler.dump(value)
    except (TypeError, ValueError, AttributeError, RuntimeError, pickle.PicklingError) as error:
        raise TypeError(
            f"workers in other processes need {what} to be picklable, got: {error}. Open files, "
            "locks and connections inside the function, or pass a ThreadPoolExecutor"
        ) from error


class _Listing(cloudpickle.Pickler):
    """Lists the objects of some `kinds` that it meets."""

    def __init__(self, stream: io.BytesIO, kinds: tuple[type, ...]) -> None:
        super().__init__(stream)
        self.kinds = kinds
        self.parts: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, self.kinds):
            self.parts.append(value)
        return super().reducer_override(value)


class _Referring(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, parts: dict[int, int], known: dict[int, int]) -> None:
        super().__init__(stream)
        self.parts, self.known = parts, known

    def persistent_id(self, value: Any) -> int | None:
        number = self.known.get(id(value))
        return self.parts.get(id(value)) if number is None else ~number


class _Resolving(pickle.Unpickler):
    def __init__(self, data: bytes, parts: Sequence[Any], known: Sequence[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self.parts, self.known = parts, known

    def persistent_load(self, number: int) -> Any:
        return self.parts[number] if number >= 0 else self.known[~number]

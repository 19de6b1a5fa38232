"""Objects that hold settings, and checks of settings with errors that name them."""

import functools
import inspect
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import attrs
import numpy as np

Validator: TypeAlias = Callable[[Any, Any, Any], None]


Class = TypeVar("Class", bound=type)


class Configurable:
    """A base that users may subclass with a plain ``__init__``, a dataclass or attrs.

    A value in the body of a subclass becomes the default of the inherited setting of that name.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for base in cls.__mro__[1:]:
            own = vars(base)
            overridden = any(field.name in vars(cls) for field in own.get("__attrs_attrs__", ()))
            if overridden and "__init__" in own and not hasattr(own["__init__"], "__wrapped__"):
                base.__init__ = _with_overrides(base)  # type: ignore[misc]

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({values})"

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and not vars(self) and not vars(other))

    def __hash__(self) -> int:
        return hash(type(self))


def _with_overrides(cls: type) -> Callable[..., None]:
    """Return the ``__init__`` of `cls`, with defaults from the bodies of its subclasses."""
    init = vars(cls)["__init__"]
    signature = inspect.signature(init)

    @functools.wraps(init)
    def initialise(self: Any, *args: Any, **given: Any) -> None:
        lineage = type(self).__mro__
        bound = signature.bind_partial(self, *args, **given).arguments
        unset = signature.parameters.keys() - bound.keys()
        for body in map(vars, lineage[: lineage.index(cls)]):
            for name in unset & body.keys():
                if not inspect.isdatadescriptor(body[name]):
                    given.setdefault(name, body[name])
        init(self, *args, **given)

    return initialise


@dataclass_transform(kw_only_default=True, field_specifiers=(attrs.field,))
def settings(cls: Class) -> Class:
    """Make the annotated attributes of a `Configurable` validated, keyword-only settings."""
    cls = attrs.define(cls, kw_only=True, slots=False, unsafe_hash=True)
    for field in attrs.fields(cls):
        # A subclass whose __init__ does not call ours finds the defaults on the class.
        if field.default is not attrs.NOTHING:
            setattr(cls, field.name, field.default)
    return cls


def require_between(
    value: Any, what: str, low: float, high: float = np.inf, *, inclusive: bool = False
) -> None:
    """Refuse anything but a number above `low` and below (or `inclusive` of) `high`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{what} must be a number, got {value!r:.60}")
    if not (low < float(value) < high or (inclusive and value == high)):
        interval = f"({low:g}, {high:g}{']' if inclusive else ')'}"
        raise ValueError(f"{what} must be in {interval}, got {value}")


def require_count(value: Any, what: str, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{what} must be a whole number, got {value!r:.60}")
    if value < least:
        raise ValueError(f"{what} must be at least {least}, got {value}")


def require_instance(value: Any, what: str, kind: type) -> None:
    """Refuse anything but an instance of `kind`."""
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{what} must be an instance, got the class {value.__name__}; add ()")
    if not isinstance(value, kind):
        raise TypeError(f"{what} must be an instance of {kind.__name__}, got {value!r:.60}")


def between(low: float, high: float = np.inf, *, inclusive: bool = False) -> Validator:
    """Return `require_between` as an attrs validator."""
    return lambda _, field, value: require_between(
        value, field.name, low, high, inclusive=inclusive
    )


def count(least: int) -> Validator:
    """Return `require_count` as an attrs validator."""
    return lambda _, field, value: require_count(value, field.name, least)


def instance(kind: type) -> Validator:
    """Return `require_instance` as an attrs validator."""
    return lambda _, field, value: require_instance(value, field.name, kind)

"""Objects that hold settings, and checks of settings with errors that name them."""

import dataclasses
import functools
import inspect
import reprlib
from collections.abc import Callable
from itertools import takewhile
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import attrs
import numpy as np

Validator: TypeAlias = Callable[[Any, Any, Any], None]


Class = TypeVar("Class", bound=type)


class Configurable:
    """A base that users may subclass with a plain ``__init__``, a dataclass or attrs.

    A value in the body of a subclass becomes the default of the inherited setting of that name.
    A subclass with no ``__init__`` takes its annotated attributes as keywords. However it is
    written, it has the inherited settings, checked, and ``repr`` and ``==`` cover all settings.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for base in cls.__mro__[1:]:
            own = vars(base)
            overridden = any(field.name in vars(cls) for field in own.get("__attrs_attrs__", ()))
            if overridden and "__init__" in own and not hasattr(own["__init__"], "__wrapped__"):
                base.__init__ = _with_overrides(base)  # type: ignore[misc]
        if attrs.has(cls) and "__attrs_attrs__" not in vars(cls):
            # Neither a dataclass nor a plain __init__ need call the inherited one.
            cls.__post_init__ = _after_dataclass(cls)  # type: ignore[attr-defined]
            if "__init__" in vars(cls) and "__dataclass_fields__" not in vars(cls):
                cls.__init__ = _after_plain(vars(cls)["__init__"])  # type: ignore[method-assign]
        # Decorators would write methods for their own fields only, but keep those that they find.
        for name in "__repr__", "__eq__", "__getstate__", "__setstate__":
            if getattr(cls, name) is vars(Configurable)[name]:
                setattr(cls, name, vars(Configurable)[name])
        if cls.__eq__ is Configurable.__eq__ and vars(cls).get("__hash__", ...) is None:
            cls.__hash__ = Configurable.__hash__  # type: ignore[method-assign]  # lost to slots

    def __init__(self, *args: Any, **given: Any) -> None:
        lineage = type(self).__mro__
        annotated = (inspect.get_annotations(each) for each in reversed(lineage))
        known = {name: None for each in annotated for name in each if not name.startswith("_")}
        mixins = lineage[lineage.index(Configurable) + 1 : -1]
        if any("__init__" in vars(each) for each in mixins):
            super().__init__(*args, **given)
        elif args or given.keys() - known.keys():
            takes = f"the keywords {', '.join(known)}" if known else "no arguments"
            wrong = args[0] if args else min(given.keys() - known.keys())
            raise TypeError(f"{type(self).__name__} takes {takes}, got {wrong!r:.60}")
        else:
            for name, value in given.items():
                setattr(self, name, value)

    @reprlib.recursive_repr()
    def __repr__(self) -> str:
        values = ", ".join(f"{name}={each!r}" for name, each in settings_of(self, "repr").items())
        return f"{type(self).__name__}({values})"

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return self is other or _same(settings_of(self), settings_of(other))

    def __hash__(self) -> int:
        return hash(type(self))

    def __getstate__(self) -> Any:
        return super().__getstate__()

    def __setstate__(self, state: Any) -> None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        for name, value in {**(attributes or {}), **slots}.items():
            object.__setattr__(self, name, value)  # the class may be frozen


def settings_of(part: Any, purpose: str = "compare") -> dict[str, Any]:
    """Return the attributes of `part`, but for caches and fields that opt out of the `purpose`."""
    cls = type(part)
    wanted = {each.name: each.repr if purpose == "repr" else each.eq for each in _fields(cls)}
    if dataclasses.is_dataclass(cls):
        wanted |= {each.name: getattr(each, purpose) for each in dataclasses.fields(cls)}
    state = object.__getstate__(part)
    slots = state[1] if isinstance(state, tuple) else {}
    return {
        name: getattr(part, name)
        for name in (*wanted, *vars(part), *slots)
        if wanted.get(name, True)
        and not isinstance(getattr(cls, name, None), functools.cached_property)
        and hasattr(part, name)
    }


def _same(a: Any, b: Any) -> bool:
    """Compare as ``==`` does, also where there are arrays."""
    if a is b:
        return True
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple) and type(a) is type(b):
        return len(a) == len(b) and all(map(_same, a, b))
    try:
        if hasattr(a, "__array__") or hasattr(b, "__array__"):
            return np.array_equal(a, b)
        return bool(a == b)
    except (TypeError, ValueError):
        return False


def _fields(cls: type) -> tuple[Any, ...]:
    return getattr(cls, "__attrs_attrs__", ())


def _after_dataclass(cls: type) -> Callable[..., None]:
    """Return a ``__post_init__`` that completes the inherited settings, around that of `cls`."""
    hooks = (vars(each).get("__post_init__") for each in cls.__mro__)
    own = next(filter(None, (getattr(hook, "around", hook) for hook in hooks)), None)

    def post_init(self: Any, *args: Any) -> None:
        if outermost := type(self).__post_init__ is post_init:
            # A frozen dataclass assigns without the converters.
            options = getattr(self, "__dataclass_params__", None)
            _fill(self, convert_given=options is not None and options.frozen)
        if own is not None:
            own(self, *args)
        if outermost:
            _check(self)

    post_init.around = own  # type: ignore[attr-defined]
    return post_init


def _after_plain(init: Callable[..., None]) -> Callable[..., None]:
    """Return `init`, followed by the completion of any inherited settings that it left out."""

    @functools.wraps(init)
    def initialise(self: Any, *args: Any, **given: Any) -> None:
        init(self, *args, **given)
        if type(self).__init__ is initialise and _fill(self):
            _check(self)

    return initialise


def _fill(part: Any, *, convert_given: bool = False) -> bool:
    """Give each setting that `part` lacks its default. Return whether it lacked any."""
    cls, lacked = type(part), False
    bodies = list(takewhile(lambda body: "__attrs_attrs__" not in body, map(vars, cls.__mro__)))
    for field in _fields(cls):
        found = inspect.getattr_static(cls, field.name, None)
        if inspect.ismemberdescriptor(found):  # a slot
            given = hasattr(part, field.name)
        elif inspect.isdatadescriptor(found):
            continue
        else:
            given = field.name in vars(part)
        if given and not convert_given:
            continue
        lacked |= not given
        defaults = (body[field.name] for body in bodies if field.name in body)
        value = getattr(part, field.name) if given else next(defaults, field.default)
        if isinstance(value, attrs.Factory):  # type: ignore[arg-type]
            value = value.factory(part) if value.takes_self else value.factory()
        if value is not attrs.NOTHING:
            object.__setattr__(part, field.name, attrs.setters.convert(part, field, value))
    return lacked


def _check(part: Any) -> None:
    """Check the settings of `part` as the ``__init__`` from attrs would have."""
    for field in _fields(type(part)):
        if not hasattr(part, field.name):
            raise TypeError(f"{type(part).__name__} needs the inherited setting {field.name}")
    attrs.validate(part)
    if hasattr(part, "__attrs_post_init__"):
        part.__attrs_post_init__()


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
    cls = attrs.define(cls, kw_only=True, slots=False, eq=False)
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

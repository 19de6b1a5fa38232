"""A plant that depends on parameters which are known only to lie in ranges."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import control
import numpy as np
from attrs.validators import optional
from numpy.typing import ArrayLike

from designopt._arrays import Array, real_array, require_callable
from designopt._settings import count
from designopt.control.fields import whole
from designopt.control.limits import MOST_SAMPLES, MOST_UNCERTAIN, require_at_most
from designopt.control.loops.diagram import Diagram
from designopt.control.loops.plant import Plant
from designopt.report import described

_SYSTEMS = control.StateSpace, control.TransferFunction, control.FrequencyResponseData


def _ranges(given: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(given, Mapping):
        raise TypeError(f"ranges must be a dict such as {{'k': (0.5, 2)}}, got {given!r:.60}")
    if not given:
        raise ValueError("ranges must hold at least one parameter, got none")
    require_at_most(len(given), MOST_UNCERTAIN, "the number of uncertain parameters")
    ranges = {}
    for name, pair in given.items():
        if not isinstance(name, str):
            raise TypeError(f"the keys of ranges must be the parameters' names, got {name!r:.60}")
        what = f"the range of {name!r:.60}"
        ends = real_array(pair, what)
        if ends.shape != (2,):
            raise ValueError(f"{what} must be a pair (low, high), got {pair!r:.60}")
        if not np.isfinite(ends).all() or ends[0] > ends[1]:
            raise ValueError(f"{what} must be finite with low <= high, got {pair!r:.60}")
        ranges[name] = float(ends[0]), float(ends[1])
    return ranges


def _nominal(given: Any, uncertain: Any) -> dict[str, float]:
    nominal = {name: low / 2 + high / 2 for name, (low, high) in uncertain.ranges.items()}
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"nominal must be a dict of values by name, got {given!r:.60}")
    nominal |= _values(given or {}, uncertain.ranges, "nominal")
    for name, (low, high) in uncertain.ranges.items():
        if not low <= nominal[name] <= high:
            raise ValueError(
                f"nominal must lie in the ranges, got {name} = {nominal[name]} "
                f"outside ({low}, {high})"
            )
    return nominal


def _values(given: Mapping[str, Any], names: Mapping[str, Any], what: str) -> dict[str, float]:
    values = {}
    for name, value in given.items():
        if name not in names:
            raise ValueError(f"{what} names {name!r:.60}, and the ranges name {', '.join(names)}")
        array = real_array(value, f"the value of {name}")
        if array.shape or not np.isfinite(array):
            raise ValueError(f"the value of {name} must be one finite number, got {value!r:.60}")
        values[name] = float(array)
    return values


@attrs.frozen(eq=False)
class Uncertain:
    """All the plants that a function gives as its parameters move within their ranges.

    It goes wherever a plant goes. Stability and every goal then hold for the whole box of
    parameters, and the `Design` says where each goal is worst.

    Parameters
    ----------
    function : callable
        Takes the parameters as keywords, and returns a python-control system, a `Plant`, a
        `Diagram`, or plain ``(num, den)`` or ``(A, B, C, D)``, to which a discrete plant appends
        ``dt``. The signals and the time base must be the same for all parameters.
    ranges : dict
        For each parameter's name, its (low, high). Equal ends hold a parameter fixed.
    nominal : dict, optional
        The nominal values of any of the parameters; by default the middle of each range.
    samples : int, optional
        How many plants the final search spreads over the ranges, besides corners, before it climbs
        from the worst. The default is 200 for each parameter, and at most 600.
    name : str, optional
        What reports call the plant.

    References
    ----------
    J. W. Blankenship and J. E. Falk, "Infinitely constrained optimization problems", Journal of
    Optimization Theory and Applications 19 (1976).

    P. Apkarian, M. N. Dao and D. Noll, "Parametric robust structured control design", IEEE
    Transactions on Automatic Control 60 (2015).

    Examples
    --------
    >>> from designopt.control import Uncertain
    >>> lag = Uncertain(lambda k, tau: ([k], [tau, 1]), {"k": (1, 3), "tau": (4, 6)})
    >>> lag.nominal
    {'k': 2.0, 'tau': 5.0}
    >>> float(lag.at(k=3).system.dcgain())
    3.0
    """

    function: Callable[..., Any]
    ranges: dict[str, tuple[float, float]] = attrs.field(converter=_ranges)
    nominal: dict[str, float] = attrs.field(
        default=None,
        kw_only=True,
        converter=attrs.Converter(_nominal, takes_self=True),  # type: ignore[misc]
    )
    samples: int | None = attrs.field(
        default=None, kw_only=True, converter=whole, validator=optional(count(2))
    )
    name: str | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        # A python-control system can be called, for its response.
        if isinstance(self.function, control.InputOutputSystem | Plant | Diagram | tuple):
            raise TypeError(
                "function must build the plant from its parameters, as in "
                f"lambda {', '.join(self.ranges)}: ..., got a {type(self.function).__name__}"
            )
        require_callable(self.function, "function")
        require_at_most(self.samples or 0, MOST_SAMPLES, "samples")
        try:
            signature = inspect.signature(self.function, follow_wrapped=False)
        except (TypeError, ValueError):  # as for some compiled functions
            return
        try:
            signature.bind(**self.nominal)
        except TypeError as error:
            raise TypeError(
                f"function must take the parameters {', '.join(self.ranges)} as keywords, "
                f"and need no others: {error}"
            ) from None

    def at(self, /, **parameters: float) -> Plant | Diagram:
        """Return the plant for some values of the parameters; the others are nominal."""
        values = self.nominal | _values(parameters, self.ranges, "at")
        return plant_at(self, list(values.values()))


@attrs.frozen(eq=False)
class _WithOptions(Uncertain):
    """Each plant takes options of `Plant`, such as the short cuts of `tune` add."""

    options: dict[str, Any] = attrs.field(kw_only=True)


def options_of(uncertain: Uncertain) -> dict[str, Any]:
    """Return the options of `Plant` that are added to whatever the function returns."""
    return uncertain.options if isinstance(uncertain, _WithOptions) else {}


def with_options(plant: Any, **options: Any) -> Any:
    """Return a system, a `Plant` or an `Uncertain` with these options of `Plant`."""
    if isinstance(plant, Uncertain):
        kept = {each.name: getattr(plant, each.name) for each in attrs.fields(Uncertain)}
        return _WithOptions(options=options_of(plant) | options, **kept)
    if isinstance(plant, Diagram):
        raise TypeError("plant must be a system or a Plant; pass a Diagram to tune")
    return attrs.evolve(plant, **options) if isinstance(plant, Plant) else Plant(plant, **options)


def box_of(uncertain: Uncertain) -> tuple[Array, Array, Array]:
    """Return the lower ends, the nominal values and the upper ends, in the order of `ranges`."""
    lower, upper = np.array(list(uncertain.ranges.values())).T
    return lower, np.array(list(uncertain.nominal.values())), upper


def named(uncertain: Uncertain, values: ArrayLike) -> dict[str, float]:
    """Return values in the order of `ranges` by name."""
    return dict(zip(uncertain.ranges, np.asarray(values, float).tolist(), strict=True))


def plant_at(uncertain: Uncertain, values: ArrayLike) -> Plant | Diagram:
    """Return the plant for values in the order of `ranges`, which may lie outside them."""
    parameters = named(uncertain, values)
    try:
        plant = _as_plant(uncertain.function(**parameters))
        return with_options(plant, **options) if (options := options_of(uncertain)) else plant
    except Exception as error:
        error.add_note(f"The uncertain plant's function was given {described(parameters, 17)}.")
        raise


def _as_plant(given: Any) -> Plant | Diagram:
    if isinstance(given, Plant | Diagram):
        return given
    if isinstance(given, _SYSTEMS):
        return Plant(given)
    plain = isinstance(given, tuple | list) and 2 <= len(given) <= 5
    if not plain or any(isinstance(each, (*_SYSTEMS, Plant, Diagram)) for each in given):
        raise TypeError(
            "the function of an Uncertain must return one python-control system, Plant or Diagram, "
            f"or (num, den) or (A, B, C, D), got {given!r:.60}"
        )
    return Plant(control.tf(*map(_numbers, given)) if len(given) < 4 else control.ss(*given))


def _numbers(value: Any) -> Any:
    """python-control refuses a coefficient that is an array of no dimensions, as np.where gives."""
    if isinstance(value, list | tuple):
        return [_numbers(each) for each in value]
    return value[()] if isinstance(value, np.ndarray) else value

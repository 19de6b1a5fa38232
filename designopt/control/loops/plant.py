"""A plant as the user describes it."""

from typing import Any

import attrs
import control
import numpy as np
from attrs.validators import optional

from designopt._arrays import Array, real_array
from designopt._settings import count
from designopt.control.fields import whole
from designopt.control.loops.interconnection import (
    Interconnection,
    generalised_plant,
    standard_loop,
)


def _system(_: Any, field: Any, value: Any) -> None:
    kinds = control.StateSpace, control.TransferFunction, control.FrequencyResponseData
    if not isinstance(value, kinds):
        raise TypeError(
            "a plant must be a python-control StateSpace, TransferFunction or "
            f"FrequencyResponseData, got {value!r:.60}"
        )


def _delay(value: Any) -> Array:
    delay = real_array(value, "delay")
    if not ((delay >= 0) & (delay < np.inf)).all():
        raise ValueError(f"delay must be finite and not negative, got {value!r:.60}")
    return delay


@attrs.frozen(eq=False)
class Plant:
    """A system to control, with what python-control cannot say about it.

    Without `nmeas` and `ncon` it is a process G in a negative feedback loop, y = G (u + d) and
    u = K (r - y); a bare system passed to `tune` means the same. With them it is a generalised
    plant, closed as ``system.lft(K)``.

    Parameters
    ----------
    system : StateSpace, TransferFunction or FrequencyResponseData
        Continuous or discrete.
    nmeas, ncon : int, optional
        How many of the last outputs are measurements, and of the last inputs controls.
    delay : float or array_like, optional
        Exact time delays: one for all, a row with one for each input, a column with one for each
        output, or a matrix with one for each entry. In discrete time, multiples of ``dt``.
    unstable_poles : int, optional
        For data only: the number of poles in the open right half-plane, or outside the circle.
    integrators : int, optional
        For data only. The default is read from the slope at the lowest frequencies.
    name : str, optional
        What reports call the plant.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, IntegralGain, PeakGain, Plant, tune
    >>> process = Plant(control.tf(1, [1, 2]), delay=2.0)
    >>> design = tune(process, PID("PI"), IntegralGain(), constraints=PeakGain("S", limit=1.4))
    >>> round(design.value, 4)
    0.4035
    """

    system: Any = attrs.field(validator=_system)
    nmeas: int | None = attrs.field(
        default=None, kw_only=True, converter=whole, validator=optional(count(1))
    )
    ncon: int | None = attrs.field(
        default=None, kw_only=True, converter=whole, validator=optional(count(1))
    )
    delay: Array = attrs.field(default=0.0, kw_only=True, converter=_delay)
    unstable_poles: int = attrs.field(default=0, kw_only=True, converter=whole, validator=count(0))
    integrators: int | None = attrs.field(
        default=None, kw_only=True, converter=whole, validator=optional(count(0))
    )
    name: str | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        outputs, inputs = shape = self.system.noutputs, self.system.ninputs
        if (self.nmeas is None) != (self.ncon is None):
            raise ValueError("a generalised plant needs both nmeas and ncon, got only one")
        if (self.nmeas or 0) >= outputs or (self.ncon or 0) >= inputs:
            raise ValueError(
                f"nmeas and ncon must leave at least one of the plant's {outputs} outputs and "
                f"{inputs} inputs for performance, got nmeas={self.nmeas}, ncon={self.ncon}"
            )
        try:
            np.broadcast_to(self.delay, shape)
        except ValueError:
            raise ValueError(
                f"delay must be a number or have shape ({inputs},), ({outputs}, 1) or {shape}, "
                f"got shape {self.delay.shape}"
            ) from None
        measured = isinstance(self.system, control.FrequencyResponseData)
        if not measured and (self.unstable_poles or self.integrators is not None):
            raise ValueError(
                "unstable_poles and integrators are only for FrequencyResponseData; "
                "a model's poles are computed"
            )


def interconnection_of(plant: Plant) -> Interconnection:
    """Return the way in which a plant is connected to the controller."""
    signals = plant.system.input_labels, plant.system.output_labels
    if plant.nmeas is None or plant.ncon is None:
        return standard_loop(*signals)
    return generalised_plant(*signals, plant.nmeas, plant.ncon)

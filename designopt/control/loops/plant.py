"""A plant as the user describes it."""

from typing import Any

import attrs
import control
import numpy as np
from attrs.validators import optional
from numpy.typing import ArrayLike

from designopt._arrays import Array, real_array
from designopt._settings import count, require_between
from designopt.control.fields import whole
from designopt.control.limits import MOST_DELAY_PERIODS, require_at_most
from designopt.control.linsys.realisation import realise
from designopt.control.linsys.sampling import sampled
from designopt.control.loops.data.step_test import StepFit, fitted
from designopt.control.loops.data.table import estimate
from designopt.control.loops.interconnection import (
    Interconnection,
    generalised_plant,
    standard_loop,
)
from designopt.control.loops.unmodelled import check_input_weights, input_weights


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
        Continuous or discrete. The frequencies of `control.frd` are in rad/s; `from_data` takes
        other units.
    nmeas, ncon : int, optional
        How many of the last outputs are measurements, and of the last inputs controls.
    delay : float or array_like, optional
        Exact time delays: one for all, a row with one for each input, a column with one for each
        output, or a matrix with one for each entry. In discrete time, multiples of ``dt``;
        `sample` takes any delay there.
    uncertainty : number, system, function of omega, or a list of them, optional
        Unmodelled dynamics: each input is multiplied by 1 + W delta_i, where the delta_i are
        independent stable systems of gain at most 1. A list has a weight W, or None, for each
        input. In a generalised plant it applies to the controls. See `Unmodelled` for the effects.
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
    uncertainty: Any = attrs.field(default=None, kw_only=True)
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
        check_input_weights(self.uncertainty, self.ncon or inputs)
        measured = isinstance(self.system, control.FrequencyResponseData)
        if not measured and (self.unstable_poles or self.integrators is not None):
            raise ValueError(
                "unstable_poles and integrators are only for FrequencyResponseData; "
                "a model's poles are computed"
            )

    def sample(self, dt: float) -> "Plant":
        """Return the plant as a digital controller sees it, through a zero-order hold.

        The result is exact at the sampling instants for any delay. Whole periods remain in its
        ``delay``, and fractions become part of its system, a StateSpace with the same signal names.
        Every input is held, so a generalised plant's disturbances are constant over each period,
        and no goal sees what happens between the samples.

        Parameters
        ----------
        dt : float
            The sampling period.

        Raises
        ------
        ValueError
            If the plant is data or already discrete, or a delay is longer than 500 periods.

        Examples
        --------
        >>> import control
        >>> from designopt.control import Plant
        >>> digital = Plant(control.tf(1, [1, 0]), delay=0.25).sample(0.1)
        >>> float(digital.delay), control.impulse_response(digital.system, 0.3).outputs.round(6)
        (0.2, array([0. , 0.5, 1. , 1. ]))
        """
        require_between(dt, "dt", 0)
        system, dt = self.system, float(dt)
        if isinstance(system, control.FrequencyResponseData):
            raise ValueError(
                "sample needs a model, got frequency-response data. Data that were measured "
                "through the hold are discrete already: give their period to Plant.from_data as dt"
            )
        if system.dt:
            raise ValueError(f"sample needs a continuous-time plant, got one with dt={system.dt}")
        delay = np.broadcast_to(self.delay, (system.noutputs, system.ninputs))
        with np.errstate(all="ignore"):
            matrices, periods = sampled(realise(system, "the plant"), delay, dt)
        advice = "; use a longer dt, or work in continuous time"
        require_at_most(periods.max(), MOST_DELAY_PERIODS, "delay / dt", advice)
        if not np.isfinite(matrices.packed()).all():
            raise ValueError(f"dt must be shorter: the plant's response overflows within {dt:g}")
        names = {"inputs": system.input_labels, "outputs": system.output_labels}
        discrete = control.ss(*matrices, dt, name=system.name, **names)
        left = periods if np.ptp(periods) else periods.max()
        return attrs.evolve(self, system=discrete, delay=dt * left + 0.0)

    @staticmethod
    def from_data(
        *,
        hertz: ArrayLike | None = None,
        omega: ArrayLike | None = None,
        response: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        gain_db: ArrayLike | None = None,
        phase_deg: ArrayLike | None = None,
        phase_rad: ArrayLike | None = None,
        coherence: ArrayLike | None = None,
        dt: float = 0.0,
        **options: Any,
    ) -> "Plant":
        """Return a plant from a measured frequency response. The keywords carry the units.

        Rows may come in any order. Repeated frequencies are averaged, and rows with NaN or at zero
        frequency are left out. Each column has one value for each frequency, or the shape
        (outputs, inputs, frequencies).

        Parameters
        ----------
        hertz, omega : array_like
            The frequencies, in Hz or in rad/s; give one.
        response, gain, gain_db : array_like
            The complex response, its size, or its size in decibels; give one.
        phase_deg, phase_rad : array_like
            The phase that goes with a gain, wrapped or not; give one. A lag is negative.
        coherence : array_like, optional
            Between 0 and 1. Where it is below 0.5 the phase is not trusted.
        dt : float, optional
            The sampling period, if the controller is to be discrete.
        **options
            As for `Plant`, such as ``unstable_poles``.

        Raises
        ------
        ValueError, TypeError
            If columns are missing or do not match, or their values contradict their units.

        Examples
        --------
        >>> import numpy as np
        >>> from designopt.control import Plant, tune_pid
        >>> f = np.geomspace(0.001, 10, 400)
        >>> g = 1 / (2j * np.pi * f + 1) ** 3
        >>> plant = Plant.from_data(hertz=f, gain=abs(g), phase_deg=np.angle(g, deg=True))
        >>> round(tune_pid(plant).value, 3)
        0.325
        """
        if dt:
            require_between(dt, "dt", 0)
        columns = {"hertz": hertz, "omega": omega, "response": response, "coherence": coherence}
        columns |= {"gain": gain, "gain_db": gain_db}
        columns |= {"phase_deg": phase_deg, "phase_rad": phase_rad}
        return Plant(estimate(columns, dt), **options)

    @staticmethod
    def from_step(
        time: ArrayLike, output: ArrayLike, input: ArrayLike, *, name: str | None = None
    ) -> "Plant":
        """Return lags and a delay fitted to a recorded open-loop test.

        The model is the simplest that fits: up to three lags and a zero, or an integrator or an
        oscillating mode with up to one lag. Printing the plant says how well it fits, and so does a
        `Design`, which is no success unless the record shows the plant well enough for its loop.

        Parameters
        ----------
        time, output, input : array_like
            One row for each sample; rows with NaN are left out. The plant starts at rest, at any
            operating point. The input is held between samples, and may step any number of times.
        name : str, optional
            As for `Plant`.

        Examples
        --------
        >>> import numpy as np
        >>> from designopt.control import Plant
        >>> t = np.arange(0, 60, 0.1)
        >>> y = 20 + 2 * (1 - np.exp(-np.maximum(t - 8, 0) / 10))
        >>> print(Plant.from_step(t, y, t >= 5))
        The plant is a model fitted to a recorded test (gain 2, lag 10, delay 3); ...
        """
        fit = fitted(time, output, input)
        return FittedPlant(fit.system, delay=fit.delay, name=name, fit=fit)


@attrs.frozen(eq=False)
class FittedPlant(Plant):
    """A plant that remembers how well it fits the test from which it came."""

    _fit: StepFit = attrs.field(kw_only=True, repr=lambda fit: repr(fit.summary))

    def __str__(self) -> str:
        fit = self._fit
        return fit.summary + (f" But {fit.reservation}." if fit.reservation else "")


def fit_of(plant: Plant) -> StepFit | None:
    """Return the fit from which a plant came, if it did."""
    return plant._fit if isinstance(plant, FittedPlant) else None


def interconnection_of(plant: Plant) -> Interconnection:
    """Return the way in which a plant is connected to the controller."""
    signals = plant.system.input_labels, plant.system.output_labels
    if plant.nmeas is None or plant.ncon is None:
        wiring = standard_loop(*signals)
    else:
        wiring = generalised_plant(*signals, plant.nmeas, plant.ncon)
    return wiring.with_uncertain_inputs(input_weights(plant.uncertainty, wiring.ncon))

"""The classical margins, and the crossover frequency."""

from typing import Any, ClassVar

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.control.fields import NOT_NEGATIVE
from designopt.control.goals.crossover_meter import CrossoverMeter
from designopt.control.goals.loop_scan import REACH, LoopScan
from designopt.control.goals.margin_meter import LARGEST_FACTOR, MarginMeter, Sites
from designopt.control.goals.signals import AtBreak
from designopt.control.linsys.crossovers import Boundary
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel

_REAL = 1e-3  # radians of phase that remain where zero frequency is only approached


class GainMarginMeter(MarginMeter):
    """Measures the larger of |L| and 1 / |L| where L is real and negative."""

    boundary = Boundary.AXIS

    def typical(self) -> float:
        return 5.0

    def measure(self, logarithm: Array, omega: Array) -> Array:
        return np.exp(np.abs(logarithm.real))

    def slopes(self, logarithm: Array, omega: Array) -> tuple[Any, Any]:
        return np.sign(logarithm.real) * self.measure(logarithm, omega), 0.0

    def counts(self, sites: Sites) -> Array:
        return self._finite(sites) & (np.abs(sites.logarithm.imag) < np.pi / 2)

    def _finite(self, sites: Sites) -> Array:
        return np.abs(sites.logarithm.real) < np.log(LARGEST_FACTOR)

    def at_the_ends(self, scan: LoopScan, index: int, inner: Sites) -> list[Sites]:
        ends = self.on_grid(scan, index, [0, -1])
        found = [ends.where(np.abs(ends.logarithm.imag) < _REAL)]
        if scan.last_known is not None:  # above it the phase may be anything
            last = self.on_grid(scan, index, [scan.last_known])
            found.append(last.where(last.logarithm.real < 0))
        return [each.where(self._finite(each)) for each in found]


class PhaseMarginMeter(MarginMeter):
    """Measures the angle between L and -1 where |L| = 1."""

    def typical(self) -> float:
        return 60.0

    def measure(self, logarithm: Array, omega: Array) -> Array:
        return np.degrees(np.abs(logarithm.imag))

    def slopes(self, logarithm: Array, omega: Array) -> tuple[Any, Any]:
        return -1j * np.degrees(np.sign(logarithm.imag)), 0.0

    def cautions(self, loop: Loop) -> list[str]:
        if not 0 < (limit := self.limit or 0.0) <= np.pi:
            return []
        return [
            f"A phase margin is in degrees, so the limit {limit:.4g} asks for next to none; "
            f"{limit:.4g} radians are {np.degrees(limit):.4g} degrees."
        ]


class DelayMarginMeter(MarginMeter):
    """Measures the delay that turns L to -1 where |L| = 1."""

    def typical(self) -> float:
        return 1 / self.model.sizing().omega

    def measure(self, logarithm: Array, omega: Array) -> Array:
        return logarithm.imag % (2 * np.pi) / (omega + 1e-150)

    def slopes(self, logarithm: Array, omega: Array) -> tuple[Any, Any]:
        return -1j / (omega + 1e-150), -self.measure(logarithm, omega) / (omega + 1e-150)

    def at_the_ends(self, scan: LoopScan, index: int, inner: Sites) -> list[Sites]:
        # No delay acts at zero frequency. At the top, a gain that reaches one leaves no margin.
        top = self.without_margin(self.on_grid(scan, index, [-1]), rate=-1)
        return [top.where(top.logarithm.real > -REACH)]


@attrs.define(eq=False, slots=False)
class _Margin(AtBreak):
    """A goal whose value is read off at the crossovers of the loop gain."""

    maximise = True
    _kind: ClassVar[type[MarginMeter]]
    _name: ClassVar[str]
    _unit: ClassVar[str]
    _range: ClassVar[tuple[float, float]] = 0, np.inf

    def gradients(self, loop: Loop) -> Array:
        """Return the gradient of the value, at the crossover where it is reached."""
        loop = self._seen(loop)
        return self._meter(loop.model).gradient(loop)

    def _title(self) -> str:
        return f"{self._name}{self._place()} ({self._unit})"

    def _meter(self, model: PlantModel) -> MarginMeter:
        least, most = self._range
        if self.limit is not None and not least <= self.limit <= most:
            allowed = f"at least {least}" if most == np.inf else f"from {least} to {most}"
            raise ValueError(f"limit of {self._title()} must be {allowed}, got {self.limit:g}")
        return self._kind(model, self._sensitivity(model), self.limit)


@attrs.define(eq=False, slots=False)
class GainMargin(_Margin):
    """The least factor, up or down, by which a change of gain destabilises. More is better.

    It is the least of max(|L|, 1 / |L|) over the frequencies where the loop gain L is real and
    negative, zero and the highest included. It is a factor: 6 dB is 2. With several loops it is the
    worst for one loop at a time, the others being closed. Above the last point of data the phase is
    unknown, so that point counts too.

    Parameters
    ----------
    at, opened
        Where the loop is broken, and which signals are cut, as for `DiskMargin`.
    limit, name, plants
        As for `Goal`; `limit` is the least that is allowed.

    References
    ----------
    K. J. Åström and R. M. Murray, Feedback Systems, 2nd ed., Princeton, 2021, section 10.3.

    Examples
    --------
    >>> import control
    >>> from designopt.control import GainMargin, tune
    >>> s = control.tf("s")
    >>> design = tune((s + 1) ** 2 / s**3, control.tf(4, 1), GainMargin())
    >>> round(design.value, 6), round(design.goals[0].worst_at, 6)    # unstable at 1/8 of the gain
    (8.0, 1.0)
    """

    _kind, _name, _unit, _range = GainMarginMeter, "gain margin", "factor", (1, np.inf)


@attrs.define(eq=False, slots=False)
class PhaseMargin(_Margin):
    """The least change of phase, lag or lead, that destabilises, in degrees. More is better.

    It is the least of |arg(-L)| over the frequencies where |L| = 1.

    Parameters
    ----------
    at, opened, limit, name, plants
        As for `GainMargin`.

    Examples
    --------
    >>> import control
    >>> from designopt.control import Crossover, PhaseMargin, StaticGain, tune
    >>> design = tune(control.tf(1, [1, 1, 0]), StaticGain(), Crossover(),
    ...               constraints=PhaseMargin(limit=45))
    >>> round(design.value, 5), round(design.parameters["gain"].item() ** 2, 5)
    (1.0, 2.0)
    """

    _kind, _name, _unit, _range = PhaseMarginMeter, "phase margin", "degrees", (0, 180)


@attrs.define(eq=False, slots=False)
class DelayMargin(_Margin):
    """The least further delay that destabilises, in the plant's unit of time. More is better.

    It is the least of (arg(-L) mod 2 pi) / omega over the frequencies where |L| = 1. It is zero if
    |L| is at least 1 at infinite frequency, or at the Nyquist frequency, since any delay, or one
    sample, then destabilises.

    Parameters
    ----------
    at, opened, limit, name, plants
        As for `GainMargin`.

    Examples
    --------
    >>> import control
    >>> from designopt.control import DelayMargin, Plant, tune
    >>> plant = Plant(control.tf(1, [1, 0]), delay=0.5)
    >>> round(tune(plant, control.tf(1, 1), DelayMargin()).value, 6)    # pi / 2 - 0.5
    1.070796
    """

    _kind, _name, _unit = DelayMarginMeter, "delay margin", "time"


@attrs.define(eq=False, slots=False)
class Crossover(_Margin):
    """The lowest frequency at which the loop gain falls through 1, in rad/s. More is better.

    With several loops it is that of the slowest. A loop gain that starts below 1 and never falls
    through it gives zero. One that rises through 1 on the way, as in an AC-coupled loop, gets a
    warning.

    Parameters
    ----------
    decades : float
        For how far below the crossover the gain must be above 1. The search holds it there, and a
        loop that falls short does not meet the goal, whatever the value: a resonance that pokes
        through 0 dB gives no bandwidth. Use 0 for a loop that only damps one.
    at, opened, limit, name, plants
        As for `GainMargin`.

    Examples
    --------
    >>> import control
    >>> from designopt.control import Crossover, tune
    >>> round(tune(control.tf(1, [1, 3]), control.tf(5, 1), Crossover()).value, 6)
    4.0
    """

    _kind, _name, _unit = CrossoverMeter, "crossover", "rad/s"

    decades: Any = attrs.field(default=1.0, kw_only=True, validator=NOT_NEGATIVE)

    def _meter(self, model: PlantModel) -> MarginMeter:
        meter = super()._meter(model)
        assert isinstance(meter, CrossoverMeter)
        meter.decades = float(self.decades)
        return meter

"""Goals on the largest gain over frequency."""

from typing import Any

import attrs
import numpy as np

from designopt._arrays import real_array
from designopt.control.fields import FINITE
from designopt.control.goals.gain_meter import GainMeter
from designopt.control.goals.meter import Meter
from designopt.control.goals.mu_meter import MuMeter
from designopt.control.goals.robust import worst_case_meter
from designopt.control.goals.signals import AtBreak, OnChannel
from designopt.control.goals.weights import Weighting
from designopt.control.goals.wide_meter import gain_meter
from designopt.control.linsys.mu import Blocks
from designopt.control.linsys.peaks import Band
from designopt.control.linsys.response import INFINITE
from designopt.control.loops.plant_model import PlantModel


def _band(value: Any) -> Band | None:
    if value is None:
        return None
    ends = real_array(value, "band")
    if ends.shape != (2,) or not 0 <= ends[0] <= ends[1]:
        raise ValueError(f"band must be (low, high) with 0 <= low <= high, got {value!r:.60}")
    return min(float(ends[0]), INFINITE), min(float(ends[1]), INFINITE)


@attrs.define(eq=False, slots=False)
class PeakGain(OnChannel):
    """The largest singular value of a weighted closed-loop transfer over frequency.

    For a plant with unmodelled dynamics it is the worst case over them; see `Unmodelled`.

    Parameters
    ----------
    channel : str or list of str, optional
        For a feedback loop: "S" = (I + G K)^-1, "T" = G K S, "KS", "GS" (from an input
        disturbance to the output), or "Si" and "Ti" at the plant's input. A list stacks them, as
        in mixed sensitivity. For a generalised plant leave it out: the channel is from w to z.
    inputs, outputs : int, str or list of them, optional
        Keep only these signals of the channel, by position or by the plant's names. In a `Diagram`
        they name any signals, and need no channel; an input is added to its signal.
    at : str or list of str, optional
        For "S" and "T", where the loop is broken: "output" or "input", or signals of a `Diagram`.
    opened : str or list of str, optional
        Signals of a `Diagram` that are cut for this goal alone.
    weight, input_weight : number, matrix, system or function of omega, optional
        They multiply the channel on the left and on the right. A function takes an array of
        frequencies. A list gives one weight for each stacked channel, or for each output.
    band : (float, float), optional
        Only these frequencies count.
    limit, name, plants
        As for `Goal`; `limit` is the most that is allowed.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PeakGain, StaticGain, tune
    >>> tracking, effort = PeakGain("S", band=(0, 1)), PeakGain("KS", limit=3)
    >>> design = tune(control.tf(1, [1, 1]), StaticGain(), tracking, constraints=effort)
    >>> round(design.value, 6)    # |s + 1| / |s + 4| at s = j
    0.342997
    """

    weight: Any = attrs.field(default=None, kw_only=True)
    input_weight: Any = attrs.field(default=None, kw_only=True)
    band: Band | None = attrs.field(default=None, kw_only=True, converter=_band)

    def _title(self) -> str:
        plain = self.weight is None and self.input_weight is None
        return f"{'peak' if plain else 'weighted peak'} gain of {self._signals()}"

    def _meter(self, model: PlantModel) -> Meter:
        channel = self._channel(model)
        weighting = Weighting(channel, self.weight, self.input_weight, model.dt)
        if model.interconnection.perturbations:
            return worst_case_meter(model, channel, weighting, self.band)
        return gain_meter(model, channel, weighting, self.band)


@attrs.define(eq=False, slots=False)
class DiskMargin(AtBreak):
    """The disk margin alpha = 1 / max |S + (skew - 1) / 2|. More is better.

    With no skew the loop tolerates gain changes between (2 - alpha) / (2 + alpha) and its
    reciprocal, or phase changes up to 2 arctan(alpha / 2). With several loops it holds for changes
    in all of them at once, even coupled ones unless they are `independent`.

    Parameters
    ----------
    at : str or list of str
        Where the changes occur: at the plant's "output" or "input", or at signals of a `Diagram`.
    opened : str or list of str, optional
        As for `PeakGain`.
    skew : float
        Positive favours gain increases.
    independent : bool
        Whether each loop changes by itself, with no coupling, as in `control.disk_margins`. The
        maximum is then that of mu, and the margin no smaller. For over three loops it is a bound.
    limit, name, plants
        As for `Goal`; `limit` is the least that is allowed.

    References
    ----------
    P. Seiler, A. Packard and P. Gahinet, "An introduction to disk margins", IEEE Control Systems
    Magazine 40 (2020).

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, DiskMargin, IntegralGain, tune
    >>> design = tune(control.tf(1, [1, 3, 3, 1]), PID("PI"), IntegralGain(),
    ...               constraints=DiskMargin(limit=0.8))
    >>> round(design.goals[1].value, 5)
    0.8
    """

    skew: float = attrs.field(default=0.0, kw_only=True, validator=FINITE)
    independent: bool = attrs.field(
        default=False, kw_only=True, validator=attrs.validators.instance_of((bool, np.bool_))
    )
    maximise = True

    def _title(self) -> str:
        return "multi-loop " * bool(self.independent) + "disk margin" + self._place()

    def _meter(self, model: PlantModel) -> Meter:
        channel = self._sensitivity(model)
        weighting, loops = Weighting(channel, None, None, model.dt), (1,) * len(channel.rows)
        meter = GainMeter(model, channel, weighting, None)
        if self.independent and len(loops) > 1:
            meter = MuMeter(model, channel, weighting, None, Blocks(loops, loops))
        meter.reciprocal, meter.offset = True, (self.skew - 1) / 2 * np.eye(len(channel.rows))
        return meter

"""Goals on the largest gain over frequency."""

from typing import Any

import attrs
import numpy as np

from designopt import Context, Pieces
from designopt._arrays import Array, real_array
from designopt.control.checks import number, one_of
from designopt.control.curvature import STEP, Expansion
from designopt.control.goal import BuiltIn, Meter
from designopt.control.loop import Loop
from designopt.control.matrices import Matrices, series
from designopt.control.model import Channel, Model
from designopt.control.rational import RationalLoop
from designopt.control.response import INFINITE, continuous_poles, gains, points, search_grid
from designopt.control.singular import SingularMeter, SingularPieces
from designopt.control.spectrum import Band, Curve, find_peaks, highest, sampled, within
from designopt.control.weights import Weighting

_NEIGHBOURS = np.arange(-3, 4)


def _band(value: Any) -> Band | None:
    if value is None:
        return None
    ends = real_array(value, "band")
    if ends.shape != (2,) or not 0 <= ends[0] <= ends[1]:
        raise ValueError(f"band must be (low, high) with 0 <= low <= high, got {value!r:.60}")
    return min(float(ends[0]), INFINITE), min(float(ends[1]), INFINITE)


@attrs.frozen(eq=False, slots=False)
class OnChannel(BuiltIn):
    """A goal on some signals of the closed loop."""

    channel: Any = None
    inputs: Any = attrs.field(default=None, kw_only=True)
    outputs: Any = attrs.field(default=None, kw_only=True)

    def _signals(self) -> str:
        stacked = isinstance(self.channel, list | tuple)
        text = f"[{'; '.join(self.channel)}]" if stacked else self.channel or ""
        if self.inputs is not None or self.outputs is not None or not text:
            source = "w" if self.inputs is None else f"input {self.inputs}"
            target = "z" if self.outputs is None else f"output {self.outputs}"
            text = f"{text} {'all' if text and self.inputs is None else source} to "
            text += "all" if self.channel and self.outputs is None else target
        return text.strip()


@attrs.frozen(eq=False, slots=False)
class PeakGain(OnChannel):
    """The largest singular value of a weighted closed-loop transfer over frequency.

    Parameters
    ----------
    channel : str or list of str, optional
        For a feedback loop: "S" = (I + G K)^-1, "T" = G K S, "KS", "GS" (from an input
        disturbance to the output), or "Si" and "Ti" at the plant's input. A list stacks them, as
        in mixed sensitivity. For a generalised plant leave it out: the channel is from w to z.
    inputs, outputs : int, str or list of them, optional
        Keep only these signals of the channel, by position or by the plant's names.
    weight, input_weight : number, matrix, proper system or function of omega, optional
        They multiply the channel on the left and on the right. A function takes an array of
        frequencies. A list gives one weight for each stacked channel, or for each output.
    band : (float, float), optional
        Only these frequencies count.
    limit : float, optional
        The most that is allowed.
    name : str, optional
    plants : list of int, optional
        As for `Goal`.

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

    def _meter(self, model: Model) -> Meter:
        channel = model.channel(self.channel, self.inputs, self.outputs)
        weighting = Weighting(channel, self.weight, self.input_weight, model.dt)
        return GainMeter(model, channel, weighting, self.band)


@attrs.frozen(eq=False, slots=False)
class DiskMargin(BuiltIn):
    """The disk margin alpha = 1 / max |S + (skew - 1) / 2|. More is better.

    With no skew the loop tolerates gain changes between (2 - alpha) / (2 + alpha) and its
    reciprocal, or phase changes up to 2 arctan(alpha / 2). With several loops it holds for changes
    in all of them at once, even coupled ones.

    Parameters
    ----------
    at : {"output", "input"}
        The side of the plant where the changes occur.
    skew : float
        Positive favours gain increases.
    limit : float, optional
        The least that is allowed.
    name : str, optional
    plants : list of int, optional
        As for `Goal`.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, DiskMargin, IntegralGain, tune
    >>> design = tune(control.tf(1, [1, 3, 3, 1]), PID("PI"), IntegralGain(),
    ...               constraints=DiskMargin(limit=0.8))
    >>> round(design.goals[1].value, 5)
    0.8
    """

    at: str = attrs.field(default="output", kw_only=True, validator=one_of("output", "input"))
    skew: float = attrs.field(default=0.0, kw_only=True, validator=number())
    maximise = True

    def _title(self) -> str:
        return "disk margin" + (" at the input" if self.at == "input" else "")

    def _meter(self, model: Model) -> Meter:
        channel = model.sensitivity(self.at)
        meter = GainMeter(model, channel, Weighting(channel, None, None, model.dt), None)
        meter.reciprocal, meter.offset = True, (self.skew - 1) / 2 * np.eye(len(channel.rows))
        return meter


class GainMeter(SingularMeter):
    """Finds the peaks of a weighted channel."""

    unit = "rad/s"
    offset: Array | None = None

    def __init__(
        self, model: Model, channel: Channel, weighting: Weighting, band: Band | None
    ) -> None:
        self.model, self.channel, self.weighting = model, channel, weighting
        self.band = band or (0.0, INFINITE)
        low, high = model.band
        data = model.frequencies
        if self.band[0] > high or (data is not None and not self._inside(data).size):
            raise ValueError(
                f"band must include some of the plant's frequencies, {low:g} to {high:g}, "
                f"got {band}"
            )

    def _inside(self, omega: Array) -> Array:
        return omega[(omega >= self.band[0]) & (omega <= self.band[1])]

    def frequencies(self) -> Array:
        corners = np.abs(continuous_poles(self.weighting.poles, self.model.dt))
        return np.array([each for each in (*self.band, *corners) if 0 < each < INFINITE])

    def curve(self, loop: Loop, raw: Curve | None = None) -> Curve:
        """Return the weighted response, by default from the loop's own factorisation."""
        if raw is None:
            if self not in loop.memo:
                loop.memo[self] = loop.curve(self.channel)
            raw = loop.memo[self]
        return lambda omega: self._weighted(omega, raw(omega))

    def _weighted(self, omega: Array, response: Array) -> Array:
        if self.offset is not None:
            return response + self.offset
        return self.weighting.input.applied(omega, self.weighting.left(omega, response))

    def _weighted_factors(self, omega: Array, left: Array, right: Array) -> tuple[Array, Array]:
        return self.weighting.left(omega, left), self.weighting.input.applied(omega, right)

    def matrices(self, loop: Loop, omega: Array) -> Array:
        return self.curve(loop)(omega)

    def factors(self, loop: Loop, omega: Array) -> tuple[Array, Array]:
        return self._weighted_factors(omega, *loop.sensitivities(self.channel, omega))

    def expansion(self, loop: Loop, omega: Array) -> Expansion | None:
        if not isinstance(loop, RationalLoop):
            return None
        poles = np.concatenate([loop.poles, self.weighting.poles])
        distances = np.abs(1j * omega[:, None] - continuous_poles(poles, loop.dt))
        step = STEP * np.minimum(distances.min(axis=1, initial=INFINITE), 10 * omega)
        three = np.concatenate([omega, omega - step, omega + step])
        t, left, right, middle = loop.with_ports(self.channel, three)
        parts = self._weighted(three, t), *self._weighted_factors(three, left, right)
        t, left, right = (each.reshape(3, len(omega), *each.shape[1:]) for each in parts)
        return Expansion(t, left, middle[: len(omega)], right)

    def grid(self, loop: Loop, thorough: bool, hints: Any = ()) -> Array:
        """Return the sorted frequencies to search, from one end of the band to the other."""
        omega, weighting = loop.frequencies(thorough), self.weighting
        if loop.resolution is None:
            return self._inside(omega)
        low, high = loop.band
        if weighting.poles.size:
            omega = np.concatenate(
                [omega, search_grid(weighting.poles, loop.dt, 12 if thorough else 3)]
            )
        if weighting.singular:
            # The ends themselves may be 0 times infinity, so they are only approached.
            first, last = np.log10([omega.min(), omega.max()]).round()
            low = max(low, 10.0 ** (first - 3))
            if not weighting.rational:
                high, density = min(high, 10.0 ** (last + 3)), 300 if thorough else 12
                spread = np.arange((first - 3) * density, (last + 3) * density)
                omega = np.concatenate([omega, 10.0 ** (spread / density)])
        low, high = (
            self.band[0] or low,
            min(self.band[1], high if self.band[1] == INFINITE else self.model.band[1]),
        )
        if len(hints):
            omega = np.concatenate([omega, hints])
        return within(omega, (min(low, high), high) if not self.band[0] else (low, max(low, high)))

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        grid = self.grid(loop, False, context.memory.get("hints", ()))
        curve = self.curve(loop)
        grid, values = sampled(curve, grid, loop.resolution == np.inf)
        tolerance = 1e-10 if context.accurate else 1e-7
        omega = find_peaks(curve, grid, values, tolerance, 40, loop.resolution)
        if not omega.size:
            return SingularPieces(self, loop, context, grid[[np.isfinite(values).argmin()]], 1)
        peaks = len(omega)
        if loop.resolution is None:
            near = np.clip(grid.searchsorted(omega)[:, None] + _NEIGHBOURS, 0, len(grid) - 1)
            omega, peaks = grid[np.unique(near)], 0
        else:
            # A flat response can rise anywhere, so some of its high grid points are pieces too.
            high = np.flatnonzero(values > 0.9 * values.max())
            shoulders = grid[high[:: 1 + len(high) // max(8, loop.x.size // 2)]]
            omega = np.concatenate([omega, shoulders[(shoulders[:, None] != omega).all(axis=1)]])
        return SingularPieces(self, loop, context, omega, peaks, (grid[0], grid[-1]))

    def _system(self, loop: Loop) -> Matrices | None:
        system = loop.realisation(self.channel) if self.weighting.rational else None
        if system is None:
            return None
        if self.offset is not None:
            return system._replace(d=system.d + self.offset)
        before, after = self.weighting.matrices()
        return series(series(before, system), after)

    def _highest(self, loop: Loop, raw: Curve | None = None) -> tuple[float, float]:
        key = self, raw is None
        if key not in loop.memo:
            curve, grid = self.curve(loop, raw), self.grid(loop, True)
            loop.memo[key] = highest(curve, grid, self._system(loop), loop.dt, loop.resolution)
        return loop.memo[key]

    def refined(self, pieces: SingularPieces) -> Pieces:
        value, omega = self._highest(pieces.loop)
        if not pieces.gains.max() * (1 + 1e-8) < value < np.inf:
            return pieces
        loop, context = pieces.loop, pieces.context
        context.memory["hints"] = [*context.memory.get("hints", [])[-20:], omega]
        more = np.append(omega, pieces.omega)
        return SingularPieces(self, loop, context, more, pieces.peaks + 1, pieces.ends)

    def verified(self, loop: Loop) -> tuple[float, Any]:
        value, omega = self._highest(loop)
        if (system := loop.realisation(self.channel)) is not None and value < np.inf:
            # Only plain solves keep their accuracy on a stiff loop, so they have the last word.
            def exact(omega: Array) -> Array:
                return system.at(points(omega, loop.dt))

            if abs(gains(self.curve(loop, exact)(np.array([omega])))[0] - value) > 1e-8 * value:
                value, omega = self._highest(loop, exact)
        if self.weighting.singular and loop.resolution is not None:
            value, omega = self._at_the_ends(loop, value, omega)
        return -1 / value if self.reciprocal else value, np.inf if omega == INFINITE else omega

    def _at_the_ends(self, loop: Loop, value: float, omega: float) -> tuple[float, float]:
        """A gain that still climbs where the search stops is unbounded, if the band goes on."""
        grid = self.grid(loop, True)
        ends = [(grid[0], 10.0, 0.0)] if self.band[0] == 0 else []
        if self.band[1] == INFINITE and grid[-1] < INFINITE and not loop.dt:
            ends.append((grid[-1], 0.1, INFINITE))
        for end, inwards, limit in ends:
            outer, inner = gains(self.curve(loop)(np.array([end, end * inwards])))
            if outer > 2 * inner and outer > 1e-3 * value:
                return np.inf, limit
        return value, omega

    def coverage(self, loop: Loop) -> str:
        if loop.resolution is None:
            return f"the {len(self.grid(loop, True)):,} frequencies of the data"
        if self.model.kind == "rational" and self.weighting.rational:
            return "all frequencies, by the level-set test"
        return f"{len(self.grid(loop, True)):,} frequencies, with peaks polished"

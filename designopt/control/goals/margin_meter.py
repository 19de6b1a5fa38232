"""Margins that are read off at crossovers, as pieces that stay continuous when one is born.

A margin is the least of some measure over the crossovers. It jumps where a resonance first touches
the unit circle or the negative real axis, and nothing in its gradient shows that coming. So each
near miss is a piece too: the measure there, plus a steep multiple of the gap. That is an exact
penalty. It meets the true margin at the touch, and the search stops just short of it.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from designopt import Context, Pieces
from designopt._arrays import Array, Rows
from designopt.control.goals.loop_scan import LoopScan
from designopt.control.goals.meter import LoopPieces, Meter
from designopt.control.linsys.crossovers import STEP, Boundary, log_gain, log_gain_slope
from designopt.control.linsys.response import INFINITE
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, PlantModel

# A near miss keeps a gap of about one over this, which is also the share that it costs an optimum.
# A steeper piece makes the steps along a curved edge so short that they cost several times more.
_STEEP = 1e4
# Crossovers beyond this multiple of the margin are left out. Their gradients can be far larger, and
# would set the scale of a constraint.
_RELEVANT = 3.0
TOUCHING = 1e-9  # a smaller gap, in log gain or radians, counts as a crossover
LARGEST_FACTOR = 1e8  # beyond this, round-off in S is all that is left of L or of 1 / L
_MOST_HINTS = 8
_MISSED = 1e-8  # the share by which a thorough search must lower the margin to have found more
_THREE = np.array([[-1.0], [0.0], [1.0]])


class Sites(NamedTuple):
    """Places on the loops' curves, each with the piece ``measure + rate * gap``.

    A crossover has the rate 0, and a near miss a steep rate with the sign of its gap. A margin can
    also be zero over a whole region, as the gain at one frequency decides. The piece for that is
    ``rate * (sign |L| - 1)``, which is negative inside the region and leads out of it.

    Attributes
    ----------
    index : ndarray
        Which loop.
    omega, spacing, direction : ndarray
        As for `Encounters`. A site with no spacing stays at its frequency.
    logarithm : ndarray
        log(-L) there.
    sign : ndarray
        0 at crossovers and near misses.
    share : ndarray
        The multiple of `omega` at which `logarithm` is taken. A site where it is not 1 guides the
        search, and is no part of the margin.
    """

    index: Rows  # type: ignore[assignment]
    omega: Array
    spacing: Array
    direction: Array
    logarithm: Array
    sign: Array
    rate: Array
    share: Array

    def where(self, chosen: Any) -> "Sites":
        """Keep some of the sites."""
        return Sites(*(column[chosen] for column in self))

    @classmethod
    def joined(cls, parts: Sequence["Sites"]) -> "Sites":
        """Return all the sites of the parts."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class MarginMeter(Meter):
    """The least `measure` over the crossovers of each loop; infinite if there is none."""

    unit = "rad/s"
    boundary = Boundary.CIRCLE

    def __init__(self, model: PlantModel, channel: Channel, limit: float | None) -> None:
        self.model, self.channel, self.limit = model, channel, limit
        self.size = abs(limit or self.typical())

    @abstractmethod
    def typical(self) -> float:
        """Return the size of an ordinary margin."""

    @abstractmethod
    def measure(self, logarithm: Array, omega: Array) -> Array:
        """Return the margin that a crossover with this log(-L) leaves."""

    @abstractmethod
    def slopes(self, logarithm: Array, omega: Array) -> tuple[Any, Any]:
        """Return a and b for which the measure changes by Re(a d log(-L)) + b d omega."""

    def counts(self, sites: Sites) -> Array:
        """Return which of these crossovers and near misses the margin is about."""
        return np.ones(len(sites.omega), bool)

    def at_the_ends(self, scan: LoopScan, index: int, inner: Sites) -> list[Sites]:
        """Return the sites of a loop that are not among the `inner` ones."""
        ends, inside = self.on_grid(scan, index, [0, -1]), scan.values[[1, -2], index]
        gaps = ends.logarithm.real
        # The ends are turning points, since the gain is even in the frequency.
        closest = np.sign(gaps) * (log_gain(inside).real - gaps) > -TOUCHING
        return [self._penalised(ends.where(closest))]

    def on_grid(self, scan: LoopScan, index: int, positions: list[int]) -> Sites:
        """Return points of the grid as crossovers that do not move."""
        zeros, logarithm = np.zeros(len(positions)), log_gain(scan.values[positions, index])
        indices = np.full(len(positions), index)
        return Sites(
            indices, scan.grid[positions], zeros, zeros, logarithm, zeros, zeros, zeros + 1
        )

    def without_margin(self, site: Sites, rate: float, sign: float = 1.0) -> Sites:
        """Return the site, as one that leaves no margin unless ``rate * (sign |L| - 1) > 0``."""
        kept = rate * (sign * np.exp(site.logarithm.real) - 1) > TOUCHING
        return site._replace(
            sign=np.full(1, sign), rate=rate * self.size * np.where(kept, _STEEP, 1)
        )

    def _penalised(self, sites: Sites) -> Sites:
        """Give each near miss its rate."""
        gaps = self.boundary.gap(sites.logarithm)
        missing = (sites.direction == 0) & (np.abs(gaps) > TOUCHING)
        sites = sites._replace(rate=_STEEP * self.size * np.sign(gaps) * missing)
        return sites.where(self.counts(sites))

    def sites(self, scan: LoopScan) -> Sites:
        """Return the crossovers and near misses of every loop."""
        parts = []
        for index in range(scan.values.shape[1]):
            omega, spacing, direction = scan.encounters(index, self.boundary)
            logarithm, zeros = log_gain(scan.at(omega)[:, index]), np.zeros(len(omega))
            indices = np.full(len(omega), index)
            inner = Sites(indices, omega, spacing, direction, logarithm, zeros, zeros, zeros + 1)
            inner = self._penalised(inner)
            parts += [inner, *self.at_the_ends(scan, index, inner)]
        return Sites.joined(parts)

    def measures(self, sites: Sites) -> Array:
        """Return the margin that each site leaves, or would leave if its gap closed."""
        return np.where(sites.sign == 0, self.measure(sites.logarithm, sites.omega), 0.0)

    def margins(self, sites: Sites) -> Array:
        """Return the true margin at each site, which at a near miss is infinite."""
        missing = np.abs(sites.rate) > self.size
        return np.where(missing, INFINITE, np.minimum(self.measures(sites), INFINITE))

    def pieces(self, loop: Loop, context: Context) -> Pieces:
        scan = LoopScan.of(loop, self.channel, False, context.memory.get("hints", ()))
        return MarginPieces(self, loop, context, self.sites(scan))

    def thorough(self, loop: Loop) -> Sites:
        """Return the sites that the most thorough search finds."""
        if self not in loop.memo:
            scan = LoopScan.of(loop, self.channel, True)
            sites = self.sites(scan)
            real = sites.where((self.margins(sites) < INFINITE) & (sites.share == 1))
            if scan.system is not None and real.omega.size:
                # Only plain solves keep their accuracy on a stiff loop, so they have the last word.
                plain = LoopScan(loop, self.channel, True, plain_solves=True)
                again = log_gain(plain.at(real.omega)[np.arange(len(real.omega)), real.index])
                if np.abs(np.expm1(again - real.logarithm)).max() > _MISSED:
                    sites = self.sites(plain)
            loop.memo[self] = sites
        return loop.memo[self]

    def worst(self, loop: Loop) -> Sites:
        """Return the site that sets the margin, or none if that is infinite."""
        sites = self.thorough(loop)
        margins = self.margins(sites := sites.where(sites.share == 1))
        least = np.argsort(margins)[:1]
        return sites.where(least[margins[least] < INFINITE])

    def verified(self, loop: Loop) -> tuple[float, Any]:
        site = self.worst(loop)
        if not site.omega.size:
            return -np.inf, None
        return -float(self.margins(site)[0]), self.place(loop, site, 0)

    def gradient(self, loop: Loop) -> Array:
        """Return the gradient of the true margin, shape (1, len(x))."""
        site = self.worst(loop)
        context = Context.unbounded(loop.x.size)
        return -MarginPieces(self, loop, context, site.where(site.sign == 0)).jacobian()

    def place(self, loop: Loop, sites: Sites, row: int) -> float | None:
        """Return a site's frequency; 0 or inf where the search can only approach those."""
        omega, (low, high) = float(sites.omega[row]), loop.band
        if loop.resolution is not None and not loop.dt and omega > high / 3:
            return np.inf
        return 0.0 if omega <= low and not sites.spacing[row] else omega

    def coverage(self) -> str:
        """Say how the crossovers were searched for."""
        if (data := self.model.frequencies) is not None:
            return f"the {len(data):,} frequencies of the data, and between them"
        if self.model.offers(Capability.STATE_SPACE):
            return "all frequencies, with the crossovers found as eigenvalues"
        return "a dense adaptive grid of frequencies, with the crossovers polished"


class MarginPieces(LoopPieces):
    """The negated pieces of some `Sites`, whose frequencies move with the controller.

    Without any site there is one constant piece.
    """

    fixed = False

    def __init__(self, meter: MarginMeter, loop: Loop, context: Context, sites: Sites) -> None:
        self.meter = meter
        # A crossover that would be no worse than the present ones may be born freely.
        measures = meter.measures(sites)
        margin = meter.margins(sites).min(initial=INFINITE)
        harmful = measures <= margin * np.where(sites.rate == 0, _RELEVANT, 1)
        self.sites = sites.where(harmful & (measures < INFINITE))
        super().__init__(loop, self._values(self.sites.logarithm, self.sites.omega), context)

    def _values(self, logarithm: Array, omega: Array) -> Array:
        if not omega.size:
            return np.array([-INFINITE])
        meter, sites = self.meter, self.sites._replace(logarithm=logarithm, omega=omega)
        levels = sites.sign * np.exp(logarithm.real) - 1
        gaps = np.where(sites.sign == 0, meter.boundary.gap(logarithm), levels)
        return -meter.measures(sites) - sites.rate * gaps

    def _around(self, loop: Loop, omega: Array, share: Array | float = 1.0) -> Array:
        """Return S_ii a step below, at and a step above each site, shape (3, sites)."""
        index = np.tile(self.sites.index, 3)
        response = loop.curve(self.meter.channel)(self._three(omega, share))
        return response[np.arange(len(index)), index, index].reshape(3, -1)

    def _three(self, omega: Array, share: Array | float) -> Array:
        return (share * (omega + _THREE * STEP * self.sites.spacing)).ravel()

    def _changes(self, share: Array | float) -> tuple[Array, Array]:
        """Return `_around` for this loop, and its derivatives in the packed controller."""
        loop, sites, count = self.loop, self.sites, len(self.sites.omega)
        left, right = loop.sensitivities(self.meter.channel, self._three(sites.omega, share))
        each, index = np.arange(3 * count), np.tile(sites.index, 3)
        changes = (left[each, index, :, None] * right[each, None, :, index]).reshape(3, count, -1)
        return self._around(loop, sites.omega, share), changes

    def _condition(self, sides: Array) -> Array:
        """Return what vanishes at each site: the side at a crossing, and its slope at a turn."""
        return np.where(self.sites.direction != 0, sides[..., 1, :], _slope(sides))

    def _steps_per_unit(self, around: Array) -> Array:
        """Return by how many steps each site moves when its `_condition` grows by one."""
        sides = self.meter.boundary.side(around)
        bend = sides[0] - 2 * sides[1] + sides[2]
        change = np.where(self.sites.direction != 0, _slope(sides), bend)
        return np.divide(-1, change, out=np.zeros_like(change), where=change != 0)

    def values_on(self, loop: Loop) -> Array:
        sites, side = self.sites, self.meter.boundary.side
        if not sites.omega.size:
            return self.values
        here = self._around(self.loop, sites.omega)
        start, steps = self._condition(side(here)), self._steps_per_unit(here)
        omega, around = sites.omega, self._around(loop, sites.omega)
        lowest = np.maximum(omega - sites.spacing, omega / 2)
        highest = np.minimum(omega + sites.spacing, (omega + loop.band[1]) / 2)
        for _ in range(2):
            omega = omega + STEP * sites.spacing * steps * (self._condition(side(around)) - start)
            omega = np.clip(omega, lowest, highest)
            around = self._around(loop, omega)
        if (sites.share != 1).any():
            around = self._around(loop, omega, sites.share)
        return self._values(log_gain(around[1]), omega)

    def differentiate(self) -> Array:
        """Add to each piece's gradient at a fixed frequency the effect of that frequency moving."""
        loop, meter, sites = self.loop, self.meter, self.sites
        if not sites.omega.size:
            return np.zeros((1, loop.x.size))
        around, changes = self._changes(1.0)
        # A change dS of the three values changes their sides by -Re(value dS).
        conditions = self._condition(-meter.boundary.value * changes.transpose(2, 0, 1))
        moves = self._steps_per_unit(around) * conditions
        if (sites.share != 1).any():
            around, changes = self._changes(sites.share)
        by_logarithm, by_omega = meter.slopes(sites.logarithm, sites.omega)
        by_logarithm = np.where(
            sites.sign == 0,
            by_logarithm + sites.rate * meter.boundary.value,
            sites.rate * sites.sign * np.exp(sites.logarithm.real),
        )
        by_omega = by_omega * (sites.sign == 0)
        by_sensitivity = by_logarithm * log_gain_slope(around[1])
        along = (by_sensitivity * _slope(around)).real + by_omega * STEP * sites.spacing
        return -loop.chained((by_sensitivity * changes[1].T + along * moves).T)

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, MarginPieces)
        old, new = earlier.sites, self.sites
        if not old.omega.size or not new.omega.size:
            return np.zeros_like(rows)
        omega = old.omega[rows, None]
        distances = np.abs(omega - new.omega) / (omega + new.omega + 1e-300)
        distances += 0.5 * (old.direction[rows, None] != new.direction)
        distances += (old.share[rows, None] == 1) != (new.share == 1)
        return (distances + 2 * (old.index[rows, None] != new.index)).argmin(axis=1)

    def refined(self) -> Pieces:
        finer = MarginPieces(self.meter, self.loop, self.context, self.meter.thorough(self.loop))
        if not finer.value > self.value + _MISSED * abs(self.value):
            return self
        top = finer.values.argmax()
        hint = float(finer.sites.omega[top]), float(finer.sites.spacing[top])
        self.context.memory["hints"] = [*self.context.memory.get("hints", [])[-_MOST_HINTS:], hint]
        return finer

    def label(self, row: int) -> tuple[str | None, Any]:
        return None, self.meter.place(self.loop, self.sites, row) if self.sites.omega.size else None

    def coverage(self) -> str:
        return self.meter.coverage()


def _slope(three: Array) -> Array:
    """Return the change over one step, from three frequencies along the last axis but one."""
    return (three[..., 2, :] - three[..., 0, :]) / 2

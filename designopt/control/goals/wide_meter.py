"""Peak gains between many signals, of which the search needs only the top singular values.

It multiplies a few vectors by the modes, and never forms the response. What it finds is a lower
bound, which the level-set test then checks on the whole matrices.
"""

from functools import cached_property

import numpy as np

from designopt import Context
from designopt._arrays import Array, Rows
from designopt.control.goals.gain_meter import GainMeter
from designopt.control.goals.meter import LoopPieces
from designopt.control.goals.singular import MOST_MERGED, SingularPieces
from designopt.control.goals.weights import Weighting, weighted
from designopt.control.linsys.curvature import Expansion, peak_hessians
from designopt.control.linsys.leading import generic_vectors, leading_singular
from designopt.control.linsys.matrices import matvec
from designopt.control.linsys.peaks import Band, Curve, highest
from designopt.control.linsys.response import ModalProduct, gains, points
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, PlantModel

_WIDE = 32  # inputs, and outputs, from which products cost less than the matrices
_STIRRED = 0.03  # of generic vectors, added to the last iterate's so that a new direction can grow


def gain_meter(
    model: PlantModel, channel: Channel, weighting: Weighting, band: Band | None
) -> GainMeter:
    """Return the meter that suits a channel's size."""
    wide = min(len(channel.rows), len(channel.columns)) >= _WIDE
    if wide and model.offers(Capability.STATE_SPACE) and weighting.rational:
        meter = WideMeter(model, channel, weighting, band)
        if min(meter.shape) >= _WIDE:
            return meter
    return GainMeter(model, channel, weighting, band)


class WideMeter(GainMeter):
    """A `GainMeter` that works with products, on the loops whose modal form can be trusted."""

    @cached_property
    def shape(self) -> tuple[int, int]:
        """That of the weighted channel."""
        before, after = self.weighting.matrices()
        return len(after.d), before.d.shape[1]

    def _product(self, loop: Loop) -> ModalProduct | None:
        if (key := (self, ModalProduct)) not in loop.memo:
            loop.memo[key] = loop.product(self.channel)
        return loop.memo[key]

    def times(self, loop: Loop, omega: Array, vectors: Array, adjoint: bool = False) -> Array:
        """Multiply the rows of (len(omega), k, size) by the weighted response, or its adjoint."""
        if (product := self._product(loop)) is None:
            matrices = self.matrices(loop, omega)
            return vectors @ (matrices.conj() if adjoint else matrices.mT)
        sides = self.weighting.inputs, self.weighting.outputs
        first, last = sides[::-1] if adjoint else sides
        vectors = product(points(omega, loop.dt), weighted(first, omega, vectors, adjoint), adjoint)
        return weighted(last, omega, vectors, adjoint)

    def leading(self, loop: Loop, omega: Array, starts: Array) -> tuple[Array, Array]:
        """Return as many singular values and right vectors as there are rows in `starts`."""

        def gram(which: Rows, vectors: Array) -> Array:
            return self.times(loop, omega[which], self.times(loop, omega[which], vectors), True)

        return leading_singular(gram, np.broadcast_to(starts, (len(omega), *starts.shape)))

    def starts(self, context: Context) -> Array:
        """Return vectors from which the leading ones are soon found."""
        generic = generic_vectors(MOST_MERGED, self.shape[1])
        return _STIRRED * generic + context.memory.get("leading", 0.0)

    def searched_curve(self, loop: Loop, context: Context) -> Curve:
        if self._product(loop) is None:
            return self.curve(loop)
        start = self.starts(context).sum(axis=0, keepdims=True)
        return lambda omega: self.leading(loop, omega, start)[0][..., None]

    def pieces_at(
        self, loop: Loop, context: Context, omega: Array, peaks: int, ends: Band = (0.0, 0.0)
    ) -> SingularPieces:
        kind = SingularPieces if self._product(loop) is None else WidePieces
        return kind(self, loop, context, omega, peaks, ends)

    def _searched_first(self, loop: Loop, grid: Array) -> tuple[float, float] | None:
        if self._product(loop) is None:
            return None
        curve = self.searched_curve(loop, Context.unbounded(loop.x.size))
        value, omega = highest(curve, grid, None, loop.dt)
        if not value < np.inf:
            return None
        return float(gains(self.matrices(loop, np.array([omega])))[0]), omega

    def ports(self, loop: Loop, omega: Array) -> tuple[Array, Array, Array]:
        """Return L, M and R of an `Expansion`, without the response itself."""
        channel = self.channel
        _, left, _, middle = loop.with_ports(channel._replace(columns=channel.columns[:0]), omega)
        right = loop.with_ports(channel._replace(rows=channel.rows[:0]), omega)[2]
        return self.weighting.left(omega, left), middle, self.weighting.right(omega, right)

    def factors(self, loop: Loop, omega: Array) -> tuple[Array, Array]:
        return self.ports(loop, omega)[::2]


class WidePieces(SingularPieces):
    """The same pieces, from the leading singular vectors alone."""

    meter: WideMeter

    def __init__(
        self, meter: WideMeter, loop: Loop, context: Context, omega: Array, peaks: int, ends: Band
    ) -> None:
        self.meter, self.omega, self.peaks, self.ends = meter, omega, peaks, ends
        self.sites, self.frames = np.arange(len(omega)), {}
        sizes, self._bases = meter.leading(loop, omega, meter.starts(context))
        if not np.isfinite(sizes).all():
            LoopPieces.__init__(self, loop, np.array([np.inf]), context)
            return
        self.vectors = self._with_cuts(sizes, self._bases, context.memory.get("frames", ()))
        self.images = self._images(loop)
        self.gains = np.linalg.norm(self.images, axis=1)
        LoopPieces.__init__(self, loop, self._oriented(self.gains), context)

    def _images(self, loop: Loop) -> Array:
        images = self.meter.times(loop, self.omega, self._bases)[self.sites]
        return matvec(images.mT, matvec(self._bases.conj()[self.sites], self.vectors))

    def accept(self, rows: Rows) -> None:
        super().accept(rows)
        self.context.memory["leading"] = self._bases[self.sites[self.gains.argmax()]]

    def _expansion(self, rows: Rows) -> Expansion | None:
        """Keep to the leading inputs, and those towards which the controller can turn them."""
        meter, loop, sites = self.meter, self.loop, self.sites[rows]
        omega = self.omega[sites]
        if (three := meter.stencil(loop, omega)) is None:
            return None
        (left, middle, right), count = meter.ports(loop, three), len(omega)
        pulls = right[:count].conj(), meter.times(loop, omega, left[:count].mT, True)
        self._inputs = np.linalg.qr(np.concatenate([self._bases[sites], *pulls], axis=1).mT)[0]
        inputs = np.concatenate([self._inputs] * 3)
        parts = meter.times(loop, three, inputs.mT).mT, left, right @ inputs
        t, left, right = (each.reshape(3, count, *each.shape[1:]) for each in parts)
        return Expansion(t, left, middle[:count], right)

    def _peak_hessians(self, terms: Expansion, rows: Rows, moving: Array) -> Array:
        vectors = matvec(self._inputs.conj().mT, self.vectors[rows])
        return peak_hessians(terms, vectors, self.loop.controller_jacobian, moving)

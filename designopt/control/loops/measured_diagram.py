"""Diagrams of which some blocks are frequency-response data."""

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array
from designopt.control.linsys.matrices import products
from designopt.control.linsys.nyquist import phase_steps
from designopt.control.linsys.peaks import Band
from designopt.control.linsys.response import continuous_poles, points, search_grid
from designopt.control.linsys.time_scales import ON_BOUNDARY, pole_span
from designopt.control.loops.cut import (
    Assembler,
    CutLoop,
    CutModel,
    side_by_side_responses,
)
from designopt.control.loops.delayed import TOO_MANY_TURNS, DelayedModel
from designopt.control.loops.evidence import ABOVE, MAY_ENCIRCLE, SIGMAS, Evidence
from designopt.control.loops.flow import Flow
from designopt.control.loops.frequency_domain import Snapshot, perron_bound
from designopt.control.loops.measured import SEEN_BELOW, MeasuredModel
from designopt.control.loops.measured_loop import MeasuredLoop
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import TURNING, Network, PlantModel

# Goals see no more than the contour's points, so where models act they are as close as in data.
_STEP = 0.03  # in log omega
_PAST_CORNERS = 100.0  # by which goals look beyond the fastest pole; the limit is then reached
_BELOW_CORNERS = 10.0
_SETTLED = 1e-6  # of the slowest corner, where the contour begins
# Radians that the delays turn from point to point: so that goals see the peaks of the first
# periods, and so that the phase can be followed for as long as the loop gain is large.
_FINE_TURN, _FINE_POINTS = 0.08, 800
_TURN, _MOST_POINTS = 0.5, 50_000
_HIDES_A_PEAK = 0.1  # radians that the poles of the rest turn in one interval
_MOST_PARTS = 16
_BESIDE = 1 - ON_BOUNDARY  # of an undamped pole, where the loop gain is finite
_INTEGRATING = 1.2  # the growth over the contour's first step, an eighth of a decade, that shows it


class MeasuredDiagram(CutModel, MeasuredModel):
    """A `MeasuredModel` whose contour and poles are those of the blocks on one side of the cut.

    Its `band` is where all the data are known.
    """

    survey, gain_signs, assumptions = (
        PlantModel.survey,
        PlantModel.gain_signs,
        PlantModel.assumptions,
    )

    def __init__(self, plant: Plant, network: Network, assemble: Assembler) -> None:
        super().__init__(plant, network, assemble)
        self.measured = [each for each in self.opaque if isinstance(each, MeasuredModel)]
        self.delayed = [each for each in self.opaque if isinstance(each, DelayedModel)]
        self.poles = np.concatenate(
            [e.poles for e in self.measured] + [e.poles for e in self.delayed]
        )
        # Those of a model are among the poles.
        self.unlisted = sum(each.unstable_count for each in self.measured)
        self.longest = sum(each.longest for each in self.delayed)
        firsts, lasts = zip(*(each.band for each in self.measured), strict=True)
        self.band, self.complete = (max(firsts), min(lasts)), bool(self.dt)
        if not self.band[0] < self.band[1]:
            raise ValueError(
                "the data in a diagram must share some frequencies, but one block's end at "
                f"{self.band[1]:.3g} rad/s and another's begin at {self.band[0]:.3g}"
            )
        omega = np.unique(np.concatenate([each.data.omega for each in self.measured]))
        self.frequencies = omega[(omega >= self.band[0]) & (omega <= self.band[1])]
        self.contour = self._contour(*self.survey()[1])
        self.flows = [
            Flow(
                network.graph,
                [*(p for p in network.graph.blocks if p is not own), self.flow.blocks[-1]],
            )
            for own, block in zip(network.graph.blocks, network.blocks, strict=True)
            if block in self.measured
        ]
        self.titles = [
            ports.name
            for ports, block in zip(network.graph.blocks, network.blocks, strict=True)
            if block in self.measured
        ]
        pairs = zip(self.titles, self.measured, strict=True)
        found = (
            f"for {title}, {each.contradiction}" for title, each in pairs if each.contradiction
        )
        self.contradiction = next(found, "")

    def _contour(self, low: float, high: float) -> Array:
        contours = [each.contour for each in self.measured]
        first, last = min(each[0] for each in contours), max(each[-1] for each in contours)
        far = max(last, high) * ABOVE
        parts = [*contours, far, far / ABOVE[-1] ** 2, np.geomspace(_SETTLED * low, low, 49)]
        parts += [each[-1] * TURNING for each in contours]
        omega = np.unique(np.concatenate(parts))
        omega = omega[omega >= min(first, _SETTLED * low)]
        # Integrators shared between entries cannot be continued, so such data begin the contour.
        starts = [each.contour[0] for each in self.measured if not each.data.continuable]
        omega = omega[omega >= max(starts, default=0.0)]
        if self.longest:
            fine = _FINE_TURN / self.longest * np.arange(1, _FINE_POINTS)
            omega = np.union1d(omega, fine[(fine > omega[0]) & (fine < omega[-1])])
        if self.dt:
            omega = np.append(omega[omega < np.pi / self.dt * (1 - 1e-9)], np.pi / self.dt)
        acting = (omega[1:] > low / _PAST_CORNERS) & (omega[:-1] < high * _PAST_CORNERS)
        omega = _divided(omega, acting * np.diff(np.log(omega)) / _STEP)
        # A point on an undamped pole of a block would have no response.
        poles = continuous_poles(np.r_[self.poles, np.linalg.eigvals(self.rest.a)], self.dt)
        undamped = poles.imag[np.abs(poles.real) < ON_BOUNDARY * poles.imag]
        return omega[~np.isclose(omega[:, None], undamped, ON_BOUNDARY / 100, 0).any(axis=1)]


class MeasuredDiagramLoop(CutLoop, MeasuredLoop):
    """A `MeasuredLoop` across the cut. The data of each block must support the count."""

    model: MeasuredDiagram

    def _decide(self) -> bool:
        return not self.neutral() and super()._decide()

    @cached_property
    def _even(self) -> Array | None:
        """Frequencies that follow the delays while the loop gain is large; None if too many."""
        model = self.model
        if not model.longest:
            return np.zeros(0)
        omega = np.union1d(model.contour, self._corners)
        large = ~(self.around(omega).loop_gain()[:-1] < MAY_ENCIRCLE / 2)
        count = omega[1:][large].max(initial=0.0) * model.longest / _TURN
        return _TURN / model.longest * np.arange(1, count + 1) if count < _MOST_POINTS else None

    @cached_property
    def _corners(self) -> Array:
        """Frequencies across the resonances of the rest and of the delayed models."""
        grid = _BESIDE * search_grid(np.r_[self.rest.poles, self.model.poles], self.dt, 1)
        omega, contour = np.r_[grid, self._controller_modes], self.model.contour
        return omega[(omega > contour[0]) & (omega < contour[-1])]

    def _features(self) -> Array:
        return np.r_[self._corners, [] if self._even is None else self._even]

    def _doubt(self) -> str:
        if self._even is None:
            return TOO_MANY_TURNS
        # The count takes a pole on the boundary for a stable one, unless the loop moves it.
        roots = continuous_poles(np.r_[self.rest.poles, self.model.poles], self.dt)
        undamped = roots.imag[np.abs(roots.real) < ON_BOUNDARY * roots.imag]
        if (left := undamped[self.around(undamped * _BESIDE).loop_gain() < 1]).size:
            return f"no loop moves the undamped pole at {left[0]:.4g} rad/s"
        pairs = zip(self.model.titles, self._evidence, strict=True)
        found = (f"for {title}, {doubt}" for title, each in pairs if (doubt := each.doubt()))
        return next(found, "") or self._joint_doubt()

    def _reservation(self) -> str:
        pairs = zip(self.model.titles, self._evidence, strict=True)
        found = (f"for {title}, {why}" for title, each in pairs if (why := each.reservation()))
        return next(found, "") or self.model.reservation(self.matrices)

    @cached_property
    def _evidence(self) -> list[Evidence]:
        found, contour = [], self._contour
        for block, flow in zip(self.model.measured, self.model.flows, strict=True):
            own = (contour.omega >= block.contour[0]) & (contour.omega <= block.band[1])
            omega, others = contour.omega[own], partial(self._others, block, flow)
            seen = (
                contour.snapshot.controller[own] if len(self.model.opaque) == 1 else others(omega)
            )
            snapshot = Snapshot(block.interconnection, block.at(omega), seen)
            lowest, higher = np.abs(seen[[0, omega.searchsorted(1.3 * omega[0])]]).max(axis=(1, 2))
            evidence = Evidence(
                model=block,
                omega=omega,
                snapshot=snapshot,
                gain=snapshot.loop_gain(),
                controller_above=others,
                features=contour.omega,
                integrating=bool(lowest > _INTEGRATING * higher),
            )
            found.append(evidence)
        return found

    def _others(self, block: MeasuredModel, flow: Flow, omega: Array) -> Array:
        """Return all the other blocks as one's controller. Other data keep to their trend."""
        network = self.model.network
        responses = [
            each.continued(omega, 0) if isinstance(each, MeasuredModel) else each.at(omega)
            for each in network.blocks
            if each is not block
        ]
        responses.append(self.controller_at(points(omega, self.dt)))
        ports = network.graph.blocks[network.blocks.index(block)]
        return -flow.transfer(responses, ports.outputs, ports.inputs)

    def _joint_doubt(self) -> str:
        """Apply the small-gain theorem to the errors of all the data at once."""
        if len(self.model.measured) == 1:
            return ""
        omega, snapshot = self._contour.omega, self._contour.snapshot
        errors = side_by_side_responses([_error_bound(each, omega) for each in self.model.opaque])
        risks = perron_bound(errors, np.abs(products(snapshot.controller, snapshot.sensitivity)))
        if risks.max() < 1:
            return ""
        return (
            f"near {omega[risks.argmax()]:.3g} rad/s the errors of the blocks' data are together "
            "too large to count encirclements; measure there more finely, or with less noise"
        )

    def _seen(self, omega: Array) -> Array:
        low, high = self.band
        omega = omega[(omega >= low) & (omega <= high)]
        # Away from the data's loop the poles of the rest are closed-loop poles, and make peaks.
        turns = np.abs(phase_steps(np.interp(omega, self._contour.omega, self._contour.known)))
        return _divided(omega, np.minimum(turns / _HIDES_A_PEAK, _MOST_PARTS))

    @cached_property
    def band(self) -> Band:
        model = self.model
        low, high = pole_span(self.rest.poles, self.dt, model.span) or model.span
        return (
            max(min(SEEN_BELOW * model.band[0], low / _BELOW_CORNERS), model.contour[0]),
            min(max(model.band[1], _PAST_CORNERS * high), model.contour[-1]),
        )

    def _checked(self, omega: ArrayLike) -> Array:
        frequencies = super()._checked(omega)
        for each in self.model.measured:
            each.at(frequencies)  # which refuses those beyond the data
        return frequencies


def _error_bound(block: PlantModel, omega: Array) -> Array:
    """Return how far each entry of a block may be from the response that the count uses."""
    if not isinstance(block, MeasuredModel):
        return np.zeros((len(omega), *block.delay.shape))
    response, above = block.continued(omega), omega > block.band[1]
    (noise, between, ambiguous), noisy = block.errors_at(np.minimum(omega, block.band[1]), response)
    bound = SIGMAS * noise + between + np.abs(response) * (noisy | ambiguous)
    bound[above] = block.data.size_above(omega[above]) + np.abs(response[above])
    bound[omega < block.band[0]] = 0.0  # `Evidence` judges what lies below
    return bound


def _divided(omega: Array, parts: Array) -> Array:
    """Divide each interval into at least so many parts, evenly in log omega."""
    counts = np.maximum(np.ceil(parts - 0.05), 1).astype(int)
    interval = np.repeat(np.arange(len(counts)), counts)
    share = (np.arange(len(interval)) - (np.cumsum(counts) - counts)[interval]) / counts[interval]
    return np.append(omega[interval] * (omega[1:] / omega[:-1])[interval] ** share, omega[-1])

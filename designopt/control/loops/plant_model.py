"""What tuning needs to know of a plant, whatever its kind."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.peaks import whole_band
from designopt.control.linsys.realisation import dropped_gains, period
from designopt.control.linsys.response import points
from designopt.control.linsys.time_scales import survey_grid
from designopt.control.loops.flow import Flow
from designopt.control.loops.graph import Graph, Ports
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.named_signals import DiagramInterconnection
from designopt.control.loops.plant import Plant, fit_of, interconnection_of
from designopt.control.structures.structure import Sizing

_USABLE_LAG = np.radians(150)  # of the plant, beyond which a simple controller has no phase margin
# A diagram has a response above its data too. Over these multiples of their last frequency they
# make one turn, since their phase could be anything.
TURNING = np.linspace(1, 1.01, 65)[1:]


class Capability(enum.Enum):
    """What some loops can give besides a frequency response, which all can."""

    POLES = "the closed-loop poles"
    STATE_SPACE = "a state-space model of the loop"
    STEP_RESPONSE = "a model, for its step response"


class Network(NamedTuple):
    """A diagram's graph, with a model of each of `Graph.blocks`."""

    graph: Graph
    blocks: tuple["PlantModel", ...]
    dt: float | bool  # as python-control has it
    name: str | None

    def rational_blocks(self) -> list[tuple[Ports, Matrices]]:
        """Return the blocks that are neither data nor delayed in continuous time."""
        pairs = zip(self.graph.blocks, (each.state_space() for each in self.blocks), strict=True)
        return [(ports, system) for ports, system in pairs if system is not None]


class PlantModel(ABC):
    """A `Plant` or a `Diagram`, prepared for closing many loops around it.

    Attributes
    ----------
    plant : Plant
        For a diagram, its rational blocks joined into a generalised plant.
    network : Network or None
        For a diagram, its parts.
    dt : float
        0 in continuous time.
    interconnection : Interconnection
    nmeas, ncon : int
    lacks : mapping
        For each `Capability` that its loops do not have, why, and what to do about it.
    band : (float, float)
        The frequencies at which the plant is known.
    frequencies : ndarray or None
        For data, the only ones.
    """

    lacks: ClassVar[Mapping[Capability, str]] = {}
    # What to try if no controller is found to stabilise it
    advice = (
        "Try a richer structure, wider bounds or more starts, and check that no unstable mode is "
        "hidden from the controller, as an integrator in a weight is."
    )
    states = 0
    provisional = False  # True of a `stand_in`, which serves the search and never the verdict
    frequencies: Array | None = None
    unstable_count: int = 0  # poles strictly beyond the boundary

    def __init__(self, plant: Plant, network: Network | None = None) -> None:
        system = plant.system
        self.plant, self.network, self.dt = plant, network, period(system)
        wiring = DiagramInterconnection.of(network.graph) if network else interconnection_of(plant)
        self.interconnection = wiring
        self.openings: dict[Any, Any] = {}  # the parts that goals with `opened` see
        self.nmeas, self.ncon, self.path = wiring.nmeas, wiring.ncon, wiring.path
        self.band = whole_band(self.dt)
        self.delay = np.broadcast_to(plant.delay, (system.noutputs, system.ninputs))

    def offers(self, capability: Capability) -> bool:
        """Return whether the loops around this plant have a capability."""
        return capability not in self.lacks

    def require(self, capability: Capability, who: str) -> None:
        """Raise ValueError, with advice, unless the loops have a capability that `who` needs."""
        if capability in self.lacks:
            raise ValueError(f"{who} needs {capability.value}, and {self.lacks[capability]}")

    @abstractmethod
    def at(self, omega: Array) -> Array:
        """Return the frequency response of the user's system, delays included."""

    def continued(self, omega: Array) -> Array:
        """Return the same for a block of a diagram, which needs it beyond its `band` too."""
        return self.at(omega)

    def survey(self) -> tuple[Array, tuple[float, float]]:
        """Return frequencies that cover the response, and the range over which it changes."""
        span = joint_span(self.network.blocks if self.network else (), self.dt)
        return survey_grid(span, self.dt), span

    @property
    def has_time_scale(self) -> bool:
        """Whether `span` is more than the frequency at which integrators have a gain of one."""
        return True

    def rational_approximation(self) -> "PlantModel | None":
        """Return a rational model, exact or not, whose poles can guide the search for stability."""
        return None

    def stand_in(self, keeping: Array) -> "PlantModel":
        """Return a `provisional` model whose loops cost far less, or else this one.

        It must show the frequencies around those in `keeping` just as this one does.
        """
        return self

    def assumptions(self) -> list[str]:
        """Return what the stability of its loops rests on, in whole sentences."""
        if self.network is None:
            return fit.assumptions() if (fit := fit_of(self.plant)) else []
        pairs = zip(self.network.graph.blocks, self.network.blocks, strict=True)
        return [f"For {ports.name}: {line}" for ports, each in pairs for line in each.assumptions()]

    def reservation(self, controller: Matrices) -> str:
        """Return why the tests to which models were fitted do not show this loop, if so."""
        for index, block in enumerate(self.network.blocks if self.network else [self]):
            seen = partial(self._seen_by, index, controller)
            if (fit := fit_of(block.plant)) and (why := fit.reservation_in(seen)):
                return (
                    f"for {self.network.graph.blocks[index].name}, {why}" if self.network else why
                )
        return ""

    def _seen_by(self, index: int, controller: Matrices, omega: Array) -> Array:
        """Return all that feeds one block's output back to its input, the hold included."""
        gain, turns = controller.at(points(omega, self.dt)), omega * self.dt / (2 * np.pi)
        if self.network is not None:
            ports, blocks = list(self.network.graph.blocks), list(self.network.blocks)
            own, _ = ports.pop(index), blocks.pop(index)
            flow = Flow(self.network.graph, [*ports, self.network.graph.controller])
            responses = [*(each.continued(omega) for each in blocks), gain]
            gain = -flow.transfer(responses, own.outputs, own.inputs)
        return gain[:, 0, 0] * np.sinc(turns) * np.exp(-1j * np.pi * turns)

    def ill_posed(self, controller: Matrices) -> str:
        """Name the algebraic loop of a diagram that a controller makes ill-posed, if any."""
        if self.network is None:
            return ""
        graph = self.network.graph
        return graph.ill_posed([*self.network.rational_blocks(), (graph.controller, controller)])

    def labels(self, channel: Channel) -> tuple[list[str], list[str]] | None:
        """Return the names of a channel's inputs and outputs, if it is a diagram's."""
        if self.network is None:
            return None
        return self.network.graph.named(channel.columns), self.network.graph.named(channel.rows)

    def state_space(self) -> Matrices | None:
        """Return the matrices of the user's system, if it is rational."""
        return None

    def return_path(self) -> Matrices | None:
        """Return the system from the controller's outputs to its inputs, if it is rational."""
        return None

    @cached_property
    def dropped_gains(self) -> Array:
        """The plant's gains at z = 1 that the model takes for round-off."""
        return dropped_gains(self.plant.system)

    @cached_property
    def _survey(self) -> tuple[Array, Array, tuple[float, float]]:
        omega, span = self.survey()
        response = self.at(omega)
        finite = np.isfinite(response).all(axis=(1, 2))
        return omega[finite], response[finite], span

    @property
    def longest_delay(self) -> float:
        """The most that a signal is delayed on its way through, once."""
        blocks = self.network.blocks if self.network else [self]
        return float(sum(each.delay.max() for each in blocks))

    @property
    def span(self) -> tuple[float, float]:
        """The range of frequencies over which the plant's response changes."""
        return self._survey[2]

    @cached_property
    def _fastest(self) -> float:
        omega, response, (_, high) = self._survey
        phase = np.unwrap(np.angle(np.diagonal(response[:, *self.path], axis1=1, axis2=2)), axis=0)
        lagging = (phase[0] - phase > _USABLE_LAG).all(axis=1)
        return float(omega[lagging.argmax()]) if lagging.any() else high

    def gain_signs(self) -> Array:
        """Return the sign of each entry of the process at low frequency."""
        omega, response, _ = self._survey
        return low_frequency_signs(omega, self.interconnection.process(response[:2]))

    @cached_property
    def _signs(self) -> Array:
        signs = self.gain_signs().T
        return -signs if self.unstable_count % 2 else signs

    def sizing(self, omega: float | None = None, factor: float = 1.0) -> Sizing:
        """Describe the plant near a frequency, by default a typical one."""
        grid, response, (low, high) = self._survey
        if omega is None:
            omega = min(float(np.sqrt(low * high)), self._fastest / 2)
        # Averaged over some octaves, so that a resonance or a notch does not set the scale.
        weights = np.exp(-4 * np.log(grid / np.clip(omega, grid[0], grid[-1])) ** 2) + 1e-300
        sizes = np.tensordot(weights / weights.sum(), np.sqrt(np.abs(response)), 1) ** 2
        if not self.interconnection.plant_in_loop:
            # With all of w and all of z as one more signal each, a gain is also kept from
            # swamping the performance through a control or a measurement that hardly acts.
            rows = np.r_[[np.linalg.norm(sizes[: -self.nmeas], axis=0)], sizes[-self.nmeas :]]
            sizes = np.c_[np.linalg.norm(rows[:, : -self.ncon], axis=1), rows[:, -self.ncon :]]
        return Sizing(
            nmeas=self.nmeas,
            ncon=self.ncon,
            dt=self.dt,
            omega=omega,
            gain=factor * self._signs * _inverse_scale(sizes)[-self.ncon :, -self.nmeas :],
            fastest=self._fastest,
            model=self.return_path(),
        )


def joint_span(
    blocks: Sequence[PlantModel], dt: float, others: Sequence[float] = ()
) -> tuple[float, float]:
    """Return the range over which the responses of some blocks change, and `others` too."""
    ends = [*others, *(end for each in blocks if each.has_time_scale for end in each.span)]
    ends = ends or [end for each in blocks for end in each.span] or [1 / (dt or 1.0)]
    return float(min(ends)), float(max(ends))


def low_frequency_signs(omega: Array, response: Array) -> Array:
    """Return the sign of each entry's gain, given its response at two low frequencies."""
    # Each integrator, which the slope shows, turns the phase of a positive gain by -90 degrees.
    fall = np.log((np.abs(response[0]) + 1e-300) / (np.abs(response[1]) + 1e-300))
    integrators = np.rint(fall / np.log(omega[1] / omega[0]))
    return np.where((response[0] * 1j**integrators).real < 0, -1.0, 1.0)


def _inverse_scale(sizes: Array) -> Array:
    """Return the gains c_j r_i for which r_i sizes_ij c_j has rows and columns of about norm one.

    They change with the units of each signal just as a controller's entries do.
    """
    largest = sizes.max()
    if not largest > 0:
        return np.ones(sizes.T.shape)
    squares = (sizes / largest) ** 2
    live_rows, live_columns = squares.max(axis=1) > 1e-28, squares.max(axis=0) > 1e-28
    rows, columns = np.ones(len(squares)), np.ones(squares.shape[1])
    core, r = squares[live_rows][:, live_columns], rows[live_rows]
    for _ in range(1 if 1 in core.shape else 12):
        c = 1 / (r @ core)
        r = 1 / (core @ c)
    rows[:], columns[:] = np.median(r), np.median(c)
    rows[live_rows], columns[live_columns] = r, c
    gains = np.sqrt(np.outer(columns, rows))
    return gains / (largest * np.linalg.norm(gains.T * sizes / largest, 2))

"""What tuning needs to know of a plant, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.matrices import Matrices
from designopt.control.plants import Plant
from designopt.control.realisation import period
from designopt.control.spectrum import whole_band
from designopt.control.structure import Sizing
from designopt.control.variables import Variables

if TYPE_CHECKING:
    from designopt.control.loop import Loop

# A feedback loop is the generalised plant with these inputs and outputs; v is u + d.
INPUTS = ("r", "d")
OUTPUTS = ("e", "y", "u", "v", "-u")
CHANNELS = {
    "S": ("e", "r"),
    "T": ("y", "r"),
    "KS": ("u", "r"),
    "GS": ("y", "d"),
    "Si": ("v", "d"),
    "Ti": ("-u", "d"),
}


class Channel(NamedTuple):
    """Some outputs and inputs of the closed loop; `heights` counts the rows of stacked parts."""

    rows: Rows
    columns: Rows
    heights: tuple[int, ...]


class Model(ABC):
    """A `Plant`, prepared for closing many loops around it.

    Attributes
    ----------
    plant : Plant
    dt : float
        0 in continuous time.
    feedback : bool
        Whether it is a process in a feedback loop, not a generalised plant.
    nmeas, ncon : int
    kind : {"rational", "delayed", "measured"}
    band : (float, float)
        The frequencies at which the plant is known.
    frequencies : ndarray or None
        For data, the only ones.
    """

    kind: str
    states = 0
    frequencies: Array | None = None
    unstable_count: int = 0  # poles strictly beyond the boundary

    def __init__(self, plant: Plant) -> None:
        system = plant.system
        self.plant, self.dt, self.feedback = plant, period(system), plant.nmeas is None
        self.nmeas: int = plant.nmeas or system.noutputs
        self.ncon: int = plant.ncon or system.ninputs
        self.band = whole_band(self.dt)
        self.delay = np.broadcast_to(plant.delay, (system.noutputs, system.ninputs))
        # Where the path from controls to measurements sits in the user's system
        self.path = slice(-self.nmeas, None), slice(-self.ncon, None)

    @abstractmethod
    def close(self, variables: Variables, x: Array) -> "Loop":
        """Return the loop closed by the controller at `x`."""

    @abstractmethod
    def at(self, omega: Array) -> Array:
        """Return the frequency response of the user's system, delays included."""

    @abstractmethod
    def survey(self) -> tuple[Array, tuple[float, float]]:
        """Return frequencies that cover the response, and the range over which it changes."""

    def stand_in(self) -> "Model | None":
        """Return a rational model, exact or not, whose poles can guide the search for stability."""
        return None

    def return_path(self) -> Matrices | None:
        """Return the system from the controller's outputs to its inputs, if it is rational."""
        return None

    def channel(self, names: Any, inputs: Any = None, outputs: Any = None) -> Channel:
        """Find a named closed-loop transfer, or a stack of them, and pick signals from it."""
        system = self.plant.system
        if not self.feedback:
            if names is not None:
                raise ValueError(
                    f"channel {names!r} belongs to a feedback loop, but the plant is a "
                    "generalised one; choose its signals with inputs= and outputs="
                )
            rows = _picked(system.output_labels[: -self.nmeas], outputs, "outputs")
            columns = _picked(system.input_labels[: -self.ncon], inputs, "inputs")
            return Channel(rows, columns, (len(rows),))
        stack = [names] if isinstance(names, str) or not isinstance(names, Sequence) else names
        if not stack or not all(isinstance(name, str) and name in CHANNELS for name in stack):
            raise ValueError(
                f"channel must be one of {', '.join(CHANNELS)}, or a list of them, for a feedback "
                f"loop, got {names!r:.60}; for a generalised plant use Plant(P, nmeas=, ncon=)"
            )
        sources = {CHANNELS[name][1] for name in stack}
        if len(sources) > 1:
            raise ValueError(
                "stacked channels must share their input: S, T and KS do, and GS, Si and Ti do; "
                f"got {names}"
            )
        parts = [self._signals(OUTPUTS, CHANNELS[name][0], outputs, "outputs") for name in stack]
        columns = self._signals(INPUTS, sources.pop(), inputs, "inputs")
        return Channel(np.concatenate(parts), columns, tuple(map(len, parts)))

    def sensitivity(self, side: str) -> Channel:
        """Return S, or Si, of the loop that the controller closes."""
        if not self.feedback:
            raise ValueError(
                "margins need a feedback loop, but the plant is a generalised one; give it the "
                "signals of S and use PeakGain"
            )
        return self.channel("Si" if side == "input" else "S")

    def _signals(self, groups: tuple[str, ...], group: str, chosen: Any, what: str) -> Rows:
        system = self.plant.system
        labels = [
            system.output_labels if g in ("r", "e", "y") else system.input_labels for g in groups
        ]
        index = groups.index(group)
        return sum(map(len, labels[:index])) + _picked(labels[index], chosen, what)

    @cached_property
    def _survey(self) -> tuple[Array, Array, tuple[float, float]]:
        omega, span = self.survey()
        response = self.at(omega)
        finite = np.isfinite(response).all(axis=(1, 2))
        return omega[finite], response[finite], span

    @property
    def span(self) -> tuple[float, float]:
        """The range of frequencies over which the plant's response changes."""
        return self._survey[2]

    @cached_property
    def _fastest(self) -> float:
        omega, response, (_, high) = self._survey
        phase = np.unwrap(np.angle(np.diagonal(response[:, *self.path], axis1=1, axis2=2)), axis=0)
        lagging = (phase[0] - phase > np.radians(150)).all(axis=1)
        return float(omega[lagging.argmax()]) if lagging.any() else high

    @cached_property
    def _signs(self) -> Array:
        lowest = self._survey[1][0][self.path] * (1 if self.feedback else -1)
        # Phases of 0 and of -90 degrees, an integrator's, both mean a positive gain.
        signs = np.where(lowest.real - lowest.imag < 0, -1.0, 1.0).T
        return -signs if self.unstable_count % 2 else signs

    def sizing(self, omega: float | None = None, factor: float = 1.0) -> Sizing:
        """Describe the plant near a frequency, by default a typical one."""
        grid, response, (low, high) = self._survey
        if omega is None:
            omega = min(float(np.sqrt(low * high)), self._fastest / 2)
        # Averaged over some octaves, so that a resonance or a notch does not set the scale.
        weights = np.exp(-4 * np.log(grid / np.clip(omega, grid[0], grid[-1])) ** 2) + 1e-300
        sizes = np.tensordot(weights / weights.sum(), np.sqrt(np.abs(response)), 1) ** 2
        if not self.feedback:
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


def _picked(labels: Sequence[str], chosen: Any, what: str) -> Rows:
    everything = np.arange(len(labels))
    if chosen is None or isinstance(chosen, slice):
        picked = everything[chosen or slice(None)]
    else:
        try:
            items = [chosen] if np.ndim(chosen) == 0 else list(chosen)
            picked = everything[[labels.index(i) if isinstance(i, str) else i for i in items]]
        except (IndexError, ValueError):
            picked = everything[:0]
    if not picked.size or picked.ndim != 1:
        raise ValueError(
            f"{what} must be indices below {len(labels)} or names from {list(labels)}, "
            f"got {chosen!r:.60}"
        )
    return picked

"""How a plant is connected to the controller, and to the signals that goals look at."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import attrs
import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.linsys.matrices import Matrices, products
from designopt.control.loops.unmodelled import Perturbation

Signals: TypeAlias = Mapping[str, Sequence[str]]  # in order: each one's name, and its entries'


class Channel(NamedTuple):
    """Some outputs and inputs of the closed loop; `heights` counts the rows of stacked parts."""

    rows: Rows
    columns: Rows
    heights: tuple[int, ...]


class Block(NamedTuple):
    """Some entries of P as a function of the responses of G; None stands for a trivial term."""

    read: Array | None
    drive: Array | None
    direct: Array | None
    sign: float  # of the term with G, which is 0 if there is none

    @classmethod
    def of(cls, read: Array, drive: Array, direct: Array) -> "Block":
        """Return direct + read G drive, without the products that would change nothing."""
        if not (read.any() and drive.any()):
            return cls(None, None, direct[None] + 0j, 0.0)
        sign = -1.0 if _is_identity(-read) else 1.0
        left, right = (None if _is_identity(each) else each[None] for each in (sign * read, drive))
        return cls(left, right, direct[None] if direct.any() else None, sign)

    def __call__(self, response: Array) -> Array:
        if not self.sign:
            assert self.direct is not None
            return self.direct.repeat(len(response), axis=0)
        if self.sign < 0:
            response = -response
        if self.read is not None:
            response = products(self.read, response)
        if self.drive is not None:
            response = products(response, self.drive)
        return response if self.direct is None else response + self.direct


class Route(NamedTuple):
    """The blocks P11, P12 and P21 between some inputs and outputs, and short cuts past them.

    Attributes
    ----------
    measured : ndarray or None
        If the outputs are measurements, which ones.
    injected : ndarray or None
        If the inputs act on the outputs exactly as controls do, which ones.
    reference : bool
        Whether the inputs are just added to the measurements, one to each.
    """

    direct: Block
    from_controls: Block
    to_measurements: Block
    measured: Rows | None
    injected: Rows | None
    reference: bool


@attrs.frozen(kw_only=True, eq=False)
class Interconnection:
    """A generalised plant with named signals: P = direct + read G drive, for the user's system G.

    P maps the external inputs and then the controls to the outputs and then the measurements. The
    controller closes it as ``P.lft(K)``. The wiring is static, so it serves any kind of G.

    Attributes
    ----------
    inputs, outputs : mapping
        The external signals.
    aliases : mapping
        The output and the input of each channel that has a name. That of None is the default.
    path : (slice, slice)
        The outputs and inputs of G through which the loop passes.
    perturbations : tuple of Perturbation
        The unmodelled dynamics. Their signals have no names, and are zero in the nominal loop.
    """

    inputs: Signals
    outputs: Signals
    aliases: Mapping[str | None, tuple[str, str]]
    nmeas: int
    ncon: int
    drive: Array
    read: Array
    direct: Array
    path: tuple[slice, slice]
    perturbations: tuple[Perturbation, ...] = ()
    _routes: dict[Any, list[Route]] = attrs.field(factory=dict, init=False, repr=False)

    @property
    def plant_in_loop(self) -> bool:
        """Whether G has no signals but those through which the loop passes."""
        return (self.nmeas, self.ncon) == (self.read.shape[1], len(self.drive))

    def with_uncertain_inputs(self, weights: Mapping[int, Any]) -> "Interconnection":
        """Multiply some of the inputs of G that are on the loop by 1 + weight delta."""
        if not weights:
            return self
        chosen = np.arange(len(self.drive))[self.path[1]][list(weights)]
        # The new signals come last but for the controller's, so the others keep their positions.
        row, column = len(self.direct) - self.nmeas, self.direct.shape[1] - self.ncon
        rows, columns = [row] * len(chosen), [column] * len(chosen)
        direct = np.insert(self.direct, rows, self.drive[chosen], axis=0)
        return attrs.evolve(
            self,
            drive=np.insert(self.drive, columns, np.eye(len(self.drive))[:, chosen], axis=1),
            read=np.insert(self.read, rows, 0.0, axis=0),
            direct=np.insert(direct, columns, 0.0, axis=1),
            perturbations=tuple(
                Perturbation(np.array([row + k]), np.array([column + k]), each, "uncertainty")
                for k, each in enumerate(weights.values())
            ),
        )

    def realised(self, system: Matrices) -> Matrices:
        """Return the matrices of P, given those of G."""
        a, b, c, d = system
        through = self.read @ d @ self.drive
        return Matrices(a, b @ self.drive, self.read @ c, self.direct + through)

    def process(self, response: Array) -> Array:
        """Return -P22, whose product with K is the loop gain, given the responses of G."""
        return self._process(response)

    @cached_property
    def _process(self) -> Block:
        read, drive, direct = self._block(slice(-self.nmeas, None), slice(-self.ncon, None))
        return Block.of(-read, drive, -direct)

    def routes(self, channel: Channel) -> list[Route]:
        """Return how to compute each stacked part of a channel in the frequency domain."""
        key = channel.rows.tobytes(), channel.columns.tobytes(), channel.heights
        if key not in self._routes:
            parts = np.split(channel.rows, np.cumsum(channel.heights)[:-1])
            self._routes[key] = [self._route(rows, channel.columns) for rows in parts]
        return self._routes[key]

    def _route(self, rows: Rows, columns: Rows) -> Route:
        y, u = slice(-self.nmeas, None), slice(-self.ncon, None)
        readings, drives = np.c_[self.read, self.direct], np.r_[self.drive, self.direct[rows]].T
        return Route(
            direct=Block.of(*self._block(rows, columns)),
            from_controls=Block.of(*self._block(rows, u)),
            to_measurements=Block.of(*self._block(y, columns)),
            measured=_matches(readings[rows], readings[y]),
            injected=_matches(drives[columns], drives[u]),
            reference=not self.drive[:, columns].any() and _is_identity(self.direct[y][:, columns]),
        )

    def _block(self, rows: Any, columns: Any) -> tuple[Array, Array, Array]:
        return self.read[rows], self.drive[:, columns], self.direct[rows][:, columns]

    def channel(
        self, names: Any, inputs: Any = None, outputs: Any = None, at: Any = None
    ) -> Channel:
        """Find a closed-loop transfer by its alias, or a stack of them, and pick entries of it."""
        stack = [names] if isinstance(names, str) or not isinstance(names, Sequence) else names
        if not stack or not all(isinstance(n, str | None) and n in self.aliases for n in stack):
            raise ValueError(self._unknown(names))
        if at is not None:
            stack = [_at_side(name, at) for name in stack]
        targets, sources = zip(*(self.aliases[name] for name in stack), strict=True)
        if len(set(sources)) > 1:
            groups = [
                ", ".join(str(name) for name, ends in self.aliases.items() if ends[1] == source)
                for source in self.inputs
            ]
            raise ValueError(
                f"stacked channels must share their input, as {' or '.join(groups)} do; got {names}"
            )
        parts = [_positions(self.outputs, target, outputs, "outputs") for target in targets]
        columns = _positions(self.inputs, sources[0], inputs, "inputs")
        return Channel(np.concatenate(parts), columns, tuple(map(len, parts)))

    def sensitivity(self, at: Any) -> Channel:
        """Return the sensitivity of the loop broken at some place."""
        if "S" not in self.aliases:
            raise ValueError(
                "margins need a feedback loop, but the plant is a generalised one; give it the "
                "signals of S and use PeakGain"
            )
        return self.channel("S", at=at)

    def _unknown(self, names: Any) -> str:
        if known := [name for name in self.aliases if name]:
            return (
                f"channel must be one of {', '.join(known)}, or a list of them, for a feedback "
                f"loop, got {names!r:.60}; for a generalised plant use Plant(P, nmeas=, ncon=)"
            )
        return (
            f"channel {names!r} belongs to a feedback loop, but the plant is a generalised one; "
            "choose its signals with inputs= and outputs="
        )


def standard_loop(inputs: Sequence[str], outputs: Sequence[str]) -> Interconnection:
    """Return the loop y = G v, v = u + d, u = K e, e = r - y, for G with these signals."""
    nmeas, ncon = len(outputs), len(inputs)
    # Each signal is a row of coefficients on (y, r, d, u).
    y, r, d, u = np.split(np.eye(2 * nmeas + 2 * ncon), np.cumsum([nmeas, nmeas, ncon]))
    e, v = r - y, u + d
    wiring = np.concatenate([e, y, u, v, -u, e])
    return Interconnection(
        inputs={"r": outputs, "d": inputs},
        outputs={"e": outputs, "y": outputs, "u": inputs, "v": inputs, "-u": inputs},
        aliases={
            "S": ("e", "r"),
            "T": ("y", "r"),
            "KS": ("u", "r"),
            "GS": ("y", "d"),
            "Si": ("v", "d"),
            "Ti": ("-u", "d"),
        },
        nmeas=nmeas,
        ncon=ncon,
        drive=v[:, nmeas:],
        read=wiring[:, :nmeas],
        direct=wiring[:, nmeas:],
        path=(slice(None), slice(None)),
    )


def generalised_plant(
    inputs: Sequence[str], outputs: Sequence[str], nmeas: int, ncon: int
) -> Interconnection:
    """Return G itself, from (w, controls) to (z, measurements)."""
    return Interconnection(
        inputs={"w": inputs[:-ncon]},
        outputs={"z": outputs[:-nmeas]},
        aliases={None: ("z", "w")},
        nmeas=nmeas,
        ncon=ncon,
        drive=np.eye(len(inputs)),
        read=np.eye(len(outputs)),
        direct=np.zeros((len(outputs), len(inputs))),
        path=(slice(-nmeas, None), slice(-ncon, None)),
    )


def _at_side(name: str | None, at: Any) -> str:
    """Return the alias of "S" or "T" for the loop broken at the plant's "input" or "output"."""
    if not isinstance(at, str) or at not in ("output", "input"):
        raise ValueError(
            f"at must be one of output, input, unless the plant is a Diagram, got {at!r:.60}"
        )
    if name not in ("S", "T"):
        raise ValueError(f'at is only for the channels "S" and "T", got the channel {name!r}')
    return name + "i" * (at == "input")


def _is_identity(matrix: Array) -> bool:
    return np.array_equal(matrix, np.eye(len(matrix)))


def _matches(vectors: Array, others: Array) -> Rows | None:
    """Return the position of each vector among the others, if all are there."""
    equal = (vectors[:, None] == others).all(axis=2)
    return equal.argmax(axis=1) if equal.any(axis=1).all() else None


def _positions(signals: Signals, name: str, chosen: Any, what: str) -> Rows:
    before = list(signals.values())[: list(signals).index(name)]
    return sum(map(len, before)) + picked(signals[name], chosen, what)


def picked(labels: Sequence[str], chosen: Any, what: str) -> Rows:
    """Return the positions of the entries chosen by position or label; None chooses all."""
    everything = np.arange(len(labels))
    if chosen is None or isinstance(chosen, slice):
        found = everything[chosen or slice(None)]
    else:
        try:
            items = [chosen] if np.ndim(chosen) == 0 else list(chosen)
            found = everything[[labels.index(i) if isinstance(i, str) else i for i in items]]
        except (IndexError, ValueError):
            found = everything[:0]
    if not found.size or found.ndim != 1:
        raise ValueError(
            f"{what} must be indices below {len(labels)} or names from {list(labels)}, "
            f"got {chosen!r:.60}"
        )
    return found

"""Loops around state-space models: one eigenvalue decomposition serves every goal."""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from designopt._arrays import EPS, Array, Rows
from designopt.control.linsys.curvature import sandwich
from designopt.control.linsys.matrices import Matrices, matvec
from designopt.control.linsys.response import (
    Factorised,
    ModalProduct,
    per_decade,
    points,
    pole_distances,
    search_grid,
)
from designopt.control.linsys.secular import Updater
from designopt.control.linsys.time_scales import count_unstable, integrators, pole_span, survey_grid
from designopt.control.loops.exact_steps import ExactSteps
from designopt.control.loops.graph import SINGULAR
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import HUGE, Loop
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import Network, PlantModel
from designopt.control.loops.steps import StepResponse
from designopt.control.structures.variables import Variables

ILL_POSED = "the loop is ill-posed: the direct gains of plant and controller cancel in I + G K"


class RationalModel(PlantModel):
    """A plant given by `matrices`, which have its system's inputs and outputs."""

    def __init__(self, plant: Plant, matrices: Matrices, network: Network | None = None) -> None:
        super().__init__(plant, network)
        self.matrices = matrices
        self.states, self.open_loop = len(matrices.a), Factorised(matrices, self.dt)
        self.unstable_count = count_unstable(self.open_loop.poles, self.dt, self.open_loop.size)
        self.general = self.interconnection.realised(self.open_loop.system)
        self._augmented: dict[int, Array] = {}

    def at(self, omega: Array) -> Array:
        return self.open_loop.part()(points(omega, self.dt))

    def survey(self) -> tuple[Array, tuple[float, float]]:
        if self.network is not None:
            return super().survey()
        span = pole_span(self.open_loop.poles, self.dt, size=self.open_loop.size)
        if span is None:
            # Nothing but integrators: the only time scale is where the gain is one.
            trial = 10.0 ** np.arange(-12, 12.5, 0.5)
            sizes = np.abs(self.at(trial)[:, *self.path]).max(axis=(1, 2))
            # Far below, round-off in the poles leaves no finite response.
            sizes = np.where(np.isfinite(sizes), sizes, 1e300)
            omega = trial[np.abs(np.log(sizes + 1e-300)).argmin()] if np.ptp(sizes) else 1.0
            span = omega / 10, omega * 10
        return survey_grid(span, self.dt), span

    @cached_property
    def has_time_scale(self) -> bool:
        return not integrators(self.open_loop.poles, self.dt, self.open_loop.size).all()

    @cached_property
    def round_off(self) -> float:
        """The round-off in the poles that the plant alone brings."""
        return max(self.open_loop.round_off, EPS * (1.0 if self.dt else self.span[1]))

    @cached_property
    def updater(self) -> Updater | None:
        """A faster way to close a static gain, if the plant is large."""
        base = copy.copy(self.open_loop)
        base.system = self.general  # the same states, and so the same eigenvectors
        vars(base).pop("modes", None)
        return Updater.of(base, self.ncon, self.nmeas)

    def rational_approximation(self) -> PlantModel:
        return self

    def state_space(self) -> Matrices:
        return self.matrices

    def return_path(self) -> Matrices:
        return self.general.part(slice(-self.nmeas, None), slice(-self.ncon, None))

    def augmented(self, states: int) -> Array:
        """Return the packed plant to which a controller with `states` states is a static gain.

        Rows are (plant states, controller states, z, controller states, y), and columns alike.
        """
        if states not in self._augmented:
            a, d = self.general.a, self.general.d
            size, (outputs, inputs) = len(a), d.shape
            first_y, first_u = (
                size + states + k for k in (outputs - self.nmeas, inputs - self.ncon)
            )
            own, unit = slice(size, size + states), np.eye(states)
            whole = np.zeros((size + outputs + 2 * states, size + inputs + 2 * states))
            rows = np.r_[:size, size + states : first_y, first_y + states : len(whole)]
            columns = np.r_[:size, size + states : first_u, first_u + states : whole.shape[1]]
            whole[np.ix_(rows, columns)] = self.general.packed()
            whole[own, first_u : first_u + states] = whole[first_y : first_y + states, own] = unit
            self._augmented[states] = whole
        return self._augmented[states]


class RationalLoop(Loop):
    """The closed loop, with ports at the controller's inputs and outputs kept for derivatives.

    Attributes
    ----------
    u, y : slice
        The ports, which are the last columns and rows of the packed closed loop M. A change dK
        of the packed controller changes M by M[:, u] dK M[y].
    """

    def __init__(self, model: RationalModel, variables: Variables, x: Array) -> None:
        super().__init__(model, variables, x)
        base, gain = model.augmented(variables.states), self.packed
        self.states = model.states + variables.states
        self.u, self.y = u, y = slice(-len(gain), None), slice(-gain.shape[1], None)
        direct_gain = 0.0
        if base[y, u].any():
            around = np.eye(len(gain)) - gain @ base[y, u]
            direct = around[-model.ncon :, -model.ncon :]
            sizes = np.abs(np.linalg.eigvals(direct)) if np.isfinite(direct).all() else np.zeros(1)
            if sizes.min() > SINGULAR:
                gain, direct_gain = np.linalg.solve(around, gain), float(sizes.max())
            else:
                gain, self.well_posed, self.doubt = gain * np.nan, False, ILL_POSED
        whole = base + base[:, u] @ gain @ base[y]
        self.defined = bool(np.abs(whole).max() < HUGE)
        closed = Matrices.unpacked(whole if self.defined else base, self.states)
        if self.defined and not variables.states and model.updater is not None:
            self.factorised = model.updater.closed(closed, gain)
        else:
            self.factorised = Factorised(closed, self.dt)
        self.stable = self.defined and self.factorised.stable
        # A direct loop gain moves no pole far, but S is then all that is left of 1 - T.
        self.stiffness = max(self.factorised.round_off / model.round_off, direct_gain)

    @property
    def poles(self) -> Array:
        return self.factorised.poles

    def pole_gradient(self) -> Array:
        c, b = self.factorised.modes
        return np.tensordot(b[:, self.u, None] * c[self.y].T[:, None], self.controller_jacobian)

    def pole_derivatives(self, which: Rows) -> Array:
        c, b = self.factorised.modes
        left = b[which, self.u]
        if self.dt:
            left = left / (self.dt * self.poles[which, None] + 1e-30)
        return left[:, :, None] * c[self.y, which].T[:, None]

    def pole_hessian(self, which: Rows, weights: Array) -> Array:
        (c, b), poles, jacobian = self.factorised.modes, self.poles, self.controller_jacobian
        left, right, own = b[:, self.u], c[self.y], poles[which, None]
        gaps = own - poles
        # A pole's own term is left out, and so are those of its copies.
        apart = np.abs(gaps) > 1e-7 * np.abs(own)
        pulls = apart / np.where(apart, gaps, 1.0)
        middle = (right * pulls[:, None]) @ left + self.factorised.system.d[self.y, self.u]
        outputs, inputs = sandwich(left[which], jacobian, right.T[which])
        half = outputs @ middle @ inputs
        if self.dt:
            slopes, z = matvec(outputs, right.T[which]), own[:, :, None] + 1e-30
            half = (half - slopes[:, :, None] * slopes[:, None] / (2 * z)) / (self.dt * z)
        total = half.real.T @ weights
        return total + total.T

    def through_realisation(self, derivatives: Array, channel: Channel) -> Array:
        rows, columns = self._with_states(channel)
        whole = self.factorised.system.packed()
        return self.chained(whole[rows, self.u].T @ derivatives @ whole[self.y, columns].T)

    def _with_states(self, channel: Channel) -> tuple[Rows, Rows]:
        states = np.arange(self.states)
        rows, columns = (np.concatenate([states, self.states + i]) for i in channel[:2])
        return rows, columns

    def frequencies(self, thorough: bool = False) -> Array:
        return search_grid(self.poles, self.dt, per_decade(thorough))

    def curve(self, channel: Channel) -> Callable[[Array], Array]:
        response, dt = self.factorised.part(channel.rows, channel.columns), self.dt
        return lambda omega: response(points(omega, dt))

    def product(self, channel: Channel) -> ModalProduct | None:
        return self.factorised.product(channel.rows, channel.columns)

    def sensitivities(self, channel: Channel, omega: Array) -> tuple[Array, Array]:
        return self.with_ports(channel, omega)[1:3]

    def widths(self, omega: Array) -> Array:
        return pole_distances(omega, self.poles, self.dt)

    def with_ports(self, channel: Channel, omega: Array) -> tuple[Array, Array, Array, Array]:
        rows, columns = len(channel.rows), len(channel.columns)
        if (key := (channel.rows.tobytes(), channel.columns.tobytes())) not in self.memo:
            self.memo[key] = self.factorised.part(
                np.concatenate([channel.rows, np.arange(self.y.start, 0)]),
                np.concatenate([channel.columns, np.arange(self.u.start, 0)]),
            )
        whole = self.memo[key](points(omega, self.dt))
        top, bottom = whole[:, :rows], whole[:, rows:]
        return top[..., :columns], top[..., columns:], bottom[..., :columns], bottom[..., columns:]

    def realisation(self, channel: Channel) -> Matrices:
        return self.factorised.system.part(channel.rows, channel.columns)

    def steps(self, channel: Channel, horizon: float) -> StepResponse:
        return ExactSteps(self, self.factorised, channel, horizon)

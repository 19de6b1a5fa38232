"""A measured frequency response as a function of frequency, with its errors."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import linear_sum_assignment

from designopt._arrays import TINY, Array
from designopt.control.loops.data import causality, units
from designopt.control.loops.data.ends import highest_trend, leaking_bins, lowest_trend
from designopt.control.loops.data.errors import NOISY, Errors, estimated_errors
from designopt.control.loops.data.rows import Rows, everywhere
from designopt.control.loops.plant import Plant

_RUN = 5  # sound points in a row, with which the usable band begins
_NOTABLE = 0.3  # entries below this share of the largest may be mostly noise
_WIDEST = 0.03  # in log omega: wider intervals get interpolated points
_WIDEST_TURN, _CLEAR = 0.2, 4  # so do larger turns of the phase, if this many times the noise
_MOST_PARTS = 40  # of one interval
_CORNER = 0.1  # of the first frequency: where a slope that is not from integrators is taken to end
_MOST_LEAD = 0.2  # radians of unsettled phase that count towards the error below the data
_RESOLVED = 0.5  # the relative error up to which the phase is followed from point to point


class Measurement:
    """The usable part of some data, interpolated between its points and continued beyond them.

    Attributes
    ----------
    omega, response : ndarray
        The points that are used; `response` includes the plant's stated delay.
    noise, between, ambiguous : ndarray
        As for `Errors`.
    noisy : ndarray of bool
        Where an entry's size is known, at least as a bound, but not its phase.
    left_out : tuple of str
    integrators : int
    orders : ndarray of int
        The power of 1 / s that each entry follows at the first points.
    noise_below, lead_below : ndarray
        The relative errors of each entry's continuation: from noise, and from a phase that has
        not settled. The second has a sign, since the entries' phases settle together.
    unsettled : str
        Why the data do not show the behaviour at low frequency, if they do not.
    continuable : bool
        Whether the entries can be continued one by one, which shared integrators prevent.
    """

    def __init__(self, rows: Rows, plant: Plant, path: tuple[slice, slice]) -> None:
        self.delay, self.path = np.broadcast_to(plant.delay, rows.response.shape[1:]), path
        self.unstable_poles, shape = plant.unstable_poles, self.delay.shape
        judged = _judged(rows)
        if first := self._first(rows, judged[1]):
            rows = rows.only(np.arange(len(rows.omega)) >= first, "below the usable band")
            judged = _judged(rows)
        self.omega, self.left_out, self._bare = rows.omega, rows.left_out, rows.response
        self.response = self._delayed(self.omega, rows.response)
        (self.noise, self.between, self.ambiguous), self.noisy = judged
        self.incoherent = rows.incoherent
        self._read_lowest(plant.integrators)
        size = np.abs(rows.response)
        # Interpolated in polar form, a power of omega is exact, and a delay nearly so.
        polar = np.stack([np.log(size + TINY), np.unwrap(np.angle(rows.response), axis=0)], 1)
        self._polar = PchipInterpolator(np.log(self.omega), polar)
        tops = [
            highest_trend(self.omega, size[:, *entry], (self.noise + size * self.noisy)[:, *entry])
            for entry in np.ndindex(shape)
        ]
        self.levels, self.falls = np.transpose(tops).reshape(2, *shape)

    def _first(self, rows: Rows, noisy: Array) -> int:
        """Return where the usable band begins."""
        sound = ~everywhere(noisy[:, *self.path])
        runs = np.convolve(sound, np.ones(min(_RUN, len(sound))), "valid")
        first = int(runs.argmax()) if runs.max() == min(_RUN, len(sound)) else 0
        loop = rows.response[first:, *self.path].reshape(len(sound) - first, -1)
        largest = np.median(np.abs(loop[:_RUN]), axis=0).argmax()
        return first + leaking_bins(rows.omega[first:], loop[:, largest])

    def _delayed(self, omega: Array, response: Array) -> Array:
        if not self.delay.any():
            return response
        return response * np.exp(-1j * omega[:, None, None] * self.delay)

    def _read_lowest(self, stated: int | None) -> None:
        omega, path, shape = self.omega, self.path, self.delay.shape
        trends = [lowest_trend(omega, self._bare[:, *entry]) for entry in np.ndindex(shape)]
        inside = np.arange(len(trends)).reshape(shape)[path].ravel()
        first = np.reshape([each.first for each in trends], shape)
        heard = ~self.noisy[:_RUN].all(axis=0) & (np.abs(self._bare[:_RUN]).min(axis=0) > 0)
        self.orders = np.reshape([each.order for each in trends], shape) * heard
        self._start = np.where(heard, np.exp(first), self._bare[0])
        self._leads = np.reshape(
            [
                each.lead(order) + (each.first - each.value).imag
                for each, order in zip(trends, self.orders.flat, strict=True)
            ],
            shape,
        )
        self._shortfalls = np.reshape([each.shortfall for each in trends], shape) * heard
        self.noise_below = np.minimum(np.reshape([each.scatter for each in trends], shape), 1)
        self.lead_below = np.clip(self._leads, -_MOST_LEAD, _MOST_LEAD) / 2
        sizes = np.abs(self._start)
        notable = [i for i in inside if sizes.flat[i] >= _NOTABLE * sizes[path].max()]
        self.notable_orders = self.orders.flat[notable]
        single = len(inside) == 1
        objections = [
            trends[i].objection(stated if single else None, self.unstable_poles) for i in notable
        ]
        self.unsettled = next(filter(None, objections), "")

        self.seen = max(int(self.orders[path].max()), 0) if single else self._integrators_seen()
        self.integrators = self.seen if stated is None else stated
        self._final_orders = self.orders.copy()
        if not self.integrators:
            self._final_orders = np.minimum(self.orders, 0)
        elif single:
            self._final_orders[path] = self.integrators
        counts = np.maximum(self._final_orders[path], 0)
        matched = counts[linear_sum_assignment(counts, maximize=True)].sum()
        self.continuable = bool(matched == self.integrators)

    def _integrators_seen(self) -> int:
        """Add up the slopes of the singular values that stand clear of the noise."""
        count = max(int(self.omega.searchsorted(16 * self.omega[0])), 3)
        singular = np.linalg.svd(self._bare[:count, *self.path], compute_uv=False)
        noise = np.abs(self.noise[0][self.path]).min()
        clear = singular[0] > max(1e-12 * singular[0, 0], noise)
        return sum(max(lowest_trend(self.omega[:count], s).order, 0) for s in singular.T[clear])

    def at(self, omega: Array) -> Array:
        """Return the response at positive frequencies up to the last point."""
        index = np.minimum(self.omega.searchsorted(omega * (1 - 1e-12)), len(self.omega) - 1)
        response = self._bare[index]
        absent = np.abs(self.omega[index] - omega) > 1e-12 * omega
        if (below := absent & (index == 0)).any():
            response[below] = self._continued(omega[below, None, None] / self.omega[0])
        if (inside := absent & (index > 0)).any():
            polar = self._polar(np.log(omega[inside]))
            response[inside] = np.exp(polar[:, 0] + 1j * polar[:, 1])
        return self._delayed(omega, response)

    def _continued(self, share: Array) -> Array:
        """Below the data each entry tends to its power of s, as the corners above fade."""
        settling = self._shortfalls * (1 - share**2) - 1j * self._leads * (1 - share)
        kept = self._start * share**-self.orders * np.exp(settling)
        corner = (1j + _CORNER) / (1j + _CORNER / share)
        return kept * corner ** (self.orders - self._final_orders)

    def size_above(self, omega: Array) -> Array:
        """Return the bound that is assumed on each entry above the last point."""
        return self.levels * (self.omega[-1] / omega[:, None, None]) ** self.falls

    def refined_grid(self) -> Array:
        """Return the points, and more between those that are far apart."""
        widths = np.diff(np.log(self.omega))
        turns = np.abs(np.angle(self.response[1:] * self.response[:-1].conj()))
        turns *= ~self.ambiguous & (turns * np.abs(self.response[1:]) > _CLEAR * self.noise[1:])
        parts = np.maximum(widths / _WIDEST, turns.max(axis=(1, 2)) / _WIDEST_TURN)
        parts = np.clip(np.ceil(parts), 1, _MOST_PARTS).astype(int)
        interval = np.repeat(np.arange(len(parts)), parts)
        position = np.arange(len(interval)) - (np.cumsum(parts) - parts)[interval]
        grid = self.omega[interval] * np.exp((widths / parts)[interval] * position)
        return np.append(grid, self.omega[-1])

    def last_sound(self) -> float:
        """Return the frequency above which the data are mostly noise."""
        sound = ~everywhere(self.noisy[:, *self.path])
        return float(self.omega[max(int(np.cumsum(2 * sound - 1).argmax()), 2)])

    def contradiction(self) -> str:
        """Return why these cannot be the data of the plant as it was described, if they cannot."""
        if self.integrators > self.seen and not self.unsettled:
            return (
                f"integrators is {self.integrators}, but the slope at {self.omega[0]:.3g} rad/s "
                f"shows {self.seen}; correct it, or give data from lower frequencies"
            )
        sizes = np.abs(self.response)
        lost = self.noisy[1:] | (self.between > _RESOLVED * np.minimum(sizes[1:], sizes[:-1]))
        in_loop = np.zeros(self.delay.shape, bool)
        in_loop[self.path] = True
        found = (self._slip(entry, lost[:, *entry]) for entry in np.argwhere(in_loop))
        return next(filter(None, found), "")

    def _slip(self, entry: Array, lost: Array) -> str:
        """Name a wrong unit or sign that one entry shows."""
        omega, bare, order = self.omega, self._bare[:, *entry], self.orders[*entry]
        size, own, count = np.abs(bare), np.unwrap(np.angle(bare)), np.append(lost, True).argmax()
        if units.decibels_as_gain(omega, bare):
            return (
                "the gain has the slope or the noise of a logarithm, so decibels were probably "
                "taken as gain; use Plant.from_data(gain_db=...)"
            )
        phase = own - omega * self.delay[*entry]
        excess = causality.excess_phase(omega, size, phase[: count + 1], order)
        if units.jitters_like_degrees(omega, bare) or causality.lags_like_degrees(*excess):
            return (
                "the phase moves far more than the gain or a delay explains, so degrees were "
                "probably taken as radians; use Plant.from_data(phase_deg=...)"
            )
        if units.radians_as_degrees(omega, size, np.degrees(own)):
            return (
                "the phase moves far less than the gain, so it probably has radians taken as "
                "degrees; use Plant.from_data(phase_rad=...)"
            )
        poles = self.unstable_poles
        lead = causality.unexplained_lead(*excess, poles)
        if lead := lead or causality.lead_past_gaps(omega, size, phase, lost, order, poles):
            return (
                f"near {lead:.3g} rad/s the phase leads more than the gain allows with "
                f"unstable_poles={poles}; give their number if the plant is unstable, and "
                "otherwise the response is probably conjugated (its phase has the wrong sign) or "
                "has radians taken as degrees"
            )
        return ""


def _judged(rows: Rows) -> tuple[Errors, Array]:
    errors = estimated_errors(rows.omega, rows.response)
    noise = np.maximum(errors.noise, rows.disagreement)
    return errors._replace(noise=noise), rows.incoherent | (noise > NOISY * np.abs(rows.response))

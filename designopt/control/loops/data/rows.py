"""The rows of a measured frequency response, tidied."""

from typing import NamedTuple

import control
import numpy as np

from designopt._arrays import Array
from designopt.report import counted

MOST_ROWS = 1_000_000
LEAST_COHERENCE = 0.5  # below it, more of the output is noise than response
_SAME = 1e-9  # frequencies this close, relatively, are one
_LONGEST_SPIKE = 3  # bins: the main lobe of a Hann window, which a tone such as mains hum fills
_BRIDGED = 0.3  # the most that the response changes across a spike, relatively


class SpectralEstimate(control.FrequencyResponseData):
    """Frequency-response data with the coherence of each value, in the shape of `frdata`."""

    coherence: Array


class Rows(NamedTuple):
    """A response at increasing positive frequencies. Arrays have shape (N, outputs, inputs).

    Attributes
    ----------
    incoherent : ndarray of bool
        Where the coherence is too low for the phase to be trusted.
    disagreement : ndarray
        How far the values that were given for one frequency lie from their mean.
    left_out : tuple of str
        What was dropped.
    """

    omega: Array
    response: Array
    incoherent: Array
    disagreement: Array
    left_out: tuple[str, ...] = ()

    def only(self, kept: Array, why: str) -> "Rows":
        """Return some of the rows, and note why the others went."""
        if kept.all():
            return self
        omega, response, incoherent, disagreement = (each[kept] for each in self[:4])
        note = f"{counted(int((~kept).sum()), 'point')} {why}"
        return Rows(omega, response, incoherent, disagreement, (*self.left_out, note))


def everywhere(flags: Array) -> Array:
    """Return the frequencies at which all entries are flagged."""
    return np.asarray(flags.all(axis=(1, 2)))


def tidied(system: control.FrequencyResponseData, dt: float) -> Rows:
    """Sort the rows, average repeated ones, and drop those that say nothing of the plant."""
    omega, response = np.asarray(system.omega, float), np.moveaxis(system.frdata, -1, 0)
    if len(omega) > MOST_ROWS:
        raise ValueError(
            f"frequency-response data must have at most {MOST_ROWS:,} rows, got {len(omega):,}"
        )
    if (omega < 0).any():
        raise ValueError(
            f"frequencies must not be negative, got {np.nanmin(omega):g}; keep one side of a "
            "two-sided spectrum"
        )
    incoherent = np.zeros(response.shape, bool)
    if isinstance(system, SpectralEstimate):
        incoherent = ~(np.moveaxis(system.coherence, -1, 0) >= LEAST_COHERENCE)
    rows = Rows(omega, response.astype(complex), incoherent, np.zeros(response.shape))
    rows = rows.only(np.isfinite(omega) & np.isfinite(response).all(axis=(1, 2)), "with NaN or inf")
    # An estimate's value there is a ratio of offsets, and an exact one cannot be told from that.
    rows = rows.only(rows.omega > 0, "at zero frequency")
    if len(distinct := np.unique(rows.omega)) < 3:
        raise ValueError(
            "frequency-response data must be finite at 3 or more distinct positive frequencies, "
            f"got {len(distinct)}"
        )
    if distinct[-1] * dt > np.pi * (1 + 1e-9):
        raise ValueError(
            f"discrete-time data must end at the Nyquist frequency, {np.pi / dt:g}, or before, "
            f"got {distinct[-1]:g}"
        )
    rows = _merged(rows)
    return rows.only(~_spikes(rows), "of low coherence between sound ones")


def _merged(rows: Rows) -> Rows:
    order = np.argsort(rows.omega, kind="stable")
    omega, response, incoherent = rows.omega[order], rows.response[order], rows.incoherent[order]
    new = np.r_[True, np.diff(omega) > _SAME * omega[1:]]
    firsts, group = np.flatnonzero(new), np.cumsum(new) - 1
    # Where sweeps overlap, one may be coherent and the other not.
    none = np.logical_and.reduceat(incoherent, firsts)
    used = (~incoherent | none[group]).astype(float)
    mean = np.add.reduceat(response * used, firsts) / np.add.reduceat(used, firsts)
    disagreement = np.maximum.reduceat(np.abs(response - mean[group]) * used, firsts)
    return Rows(omega[firsts], mean, none, disagreement, rows.left_out)


def _spikes(rows: Rows) -> Array:
    """Find short runs of low coherence across which the response goes on undisturbed.

    Coherence also drops on a sharp resonance, but there the two sides differ.
    """
    bad = everywhere(rows.incoherent)
    edges = np.flatnonzero(np.diff(np.r_[False, bad, False]))
    spikes = np.zeros(len(bad), bool)
    for start, stop in zip(edges[::2], edges[1::2], strict=True):
        if start > 0 and stop < len(bad) and stop - start <= _LONGEST_SPIKE:
            before, after = rows.response[[start - 1, stop]]
            spikes[start:stop] = np.linalg.norm(after - before) < _BRIDGED * np.linalg.norm(before)
    return spikes

"""A frequency response from the columns of an instrument's table, named by their units."""

from typing import Any

import numpy as np

from designopt._arrays import Array, number_array, real_array, real_vector
from designopt.control.loops.data import units
from designopt.control.loops.data.rows import SpectralEstimate, tidied

_COHERENCE_ROUND_OFF = 1e-6


def estimate(columns: dict[str, Any], dt: Any) -> SpectralEstimate:
    """Return the data that the keywords of `Plant.from_data` describe."""
    given = {name: value for name, value in columns.items() if value is not None}
    unit = _one_of(given, "hertz", "omega")
    omega = real_vector(given[unit], unit) * (2 * np.pi if unit == "hertz" else 1)
    form = _one_of(given, "response", "gain", "gain_db")

    def column(name: str) -> Array:
        read = number_array if name == "response" else real_array
        return _shaped(read(given[name], name), name, unit, len(omega))

    values = column(form)
    if form == "response":
        if extra := given.keys() & {"phase_deg", "phase_rad"}:
            raise TypeError(f"response holds the phase already, got {min(extra)} as well")
        if not np.iscomplexobj(values):
            raise TypeError(
                "response must be complex, got real numbers; give gain or gain_db, and a phase"
            )
    else:
        angle = _one_of(given, "phase_deg", "phase_rad")
        if (phase := column(angle)).shape != values.shape:
            raise ValueError(
                f"{angle} must have the shape of {form}, {values.shape}, got {phase.shape}"
            )
        if form == "gain" and (values < 0).any():
            raise ValueError(
                f"gain must not be negative, got {np.nanmin(values):.4g}; if these are decibels, "
                "pass them as gain_db"
            )
        with np.errstate(all="ignore"):  # rows that are not finite are dropped later
            size = values if form == "gain" else 10 ** (values / 20)
            radians = np.radians(phase) if angle == "phase_deg" else phase
            for entry in np.ndindex(values.shape[:2]):
                rows = np.flatnonzero((omega > 0) & np.isfinite(omega + size[entry] + phase[entry]))
                rows = rows[np.unique(omega[rows], return_index=True)[1]]
                if len(rows) > 2:
                    _refuse_slips(form, angle, omega[rows], values[entry][rows], phase[entry][rows])
            values = size * np.exp(1j * radians)
    system = SpectralEstimate(values, omega, dt=dt)
    coherence = column("coherence") if "coherence" in given else np.ones(len(omega))
    system.coherence = _coherence(coherence, values.shape)
    tidied(system, float(system.dt or 0))  # so that unusable data are refused at once
    return system


def _one_of(given: dict[str, Any], *names: str) -> str:
    found = [name for name in names if name in given]
    if len(found) != 1:
        raise TypeError(
            f"exactly one of {', '.join(names)} must be given, got {' and '.join(found) or 'none'}"
        )
    return found[0]


def _shaped(values: Array, name: str, unit: str, count: int) -> Array:
    """Return a column in python-control's shape, (outputs, inputs, frequencies)."""
    if values.size == count and count in values.shape:
        return values.reshape(1, 1, count)
    if values.ndim != 3 or values.shape[2] != count:
        raise ValueError(
            f"{name} must have one value for each of the {count} in {unit}, or the shape "
            f"(outputs, inputs, {count}), got shape {values.shape}"
        )
    return values


def _coherence(values: Array, shape: tuple[int, ...]) -> Array:
    if (wrong := (values < 0) | (values > 1 + _COHERENCE_ROUND_OFF)).any():
        raise ValueError(f"coherence must lie between 0 and 1, got {values[wrong][0]:.4g}")
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"coherence must have one value for each frequency, or the response's shape, {shape}, "
            f"got shape {values.shape}"
        ) from None


def _refuse_slips(form: str, angle: str, omega: Array, gain: Array, phase: Array) -> None:
    """Raise if the columns of one entry contradict the units that their keywords name."""
    size = gain if form == "gain" else 10 ** (gain / 20)
    runs = f"{angle} runs from {phase.min():.4g} to {phase.max():.4g}"
    if angle == "phase_rad" and units.degrees_as_radians(omega, size, phase):
        raise ValueError(
            f"{runs}, and not as a delay would make it; if these are degrees, pass them as "
            "phase_deg, and otherwise wrap them"
        )
    if angle == "phase_deg" and units.radians_as_degrees(omega, size, phase):
        raise ValueError(
            f"{runs}, as a phase in radians would; if these are radians, pass them as phase_rad, "
            "and otherwise add 180 to them and reverse the sign of the controller"
        )
    radians = np.radians(phase) if angle == "phase_deg" else phase
    if form == "gain_db" and units.ratios_as_decibels(gain, radians):
        raise ValueError(
            "gain_db is never negative and tends to 0, as a plain gain does; if these are not "
            "decibels, pass them as gain, and otherwise pass gain=10 ** (gain_db / 20)"
        )

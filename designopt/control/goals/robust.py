"""Goals on a loop with unmodelled dynamics: its worst-case gains, and its robust stability."""

from collections.abc import Sequence

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.control.goals.gain_meter import GainMeter
from designopt.control.goals.goal import BuiltIn, Goal, meter_of, opening_of
from designopt.control.goals.meter import Meter
from designopt.control.goals.mu_meter import MuMeter
from designopt.control.goals.weights import Weight, Weighting, weight_of
from designopt.control.linsys.crossovers import divided
from designopt.control.linsys.mu import Blocks
from designopt.control.linsys.peaks import Band
from designopt.control.linsys.response import continuous_poles, gains
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.kinds import Opening
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.variables import Variables

# What mu is held to. Stability needs it below 1, by more than the accuracy of its peak.
MOST_MU = 0.999
# A weight is probed at so many points between two of the data, and may rise by this factor there.
_PARTS, _HIDDEN = 8, 1.02


def _seen_by_perturbations(model: PlantModel) -> Channel:
    """Return the channel from the outputs of all the perturbations to their inputs."""
    rows, columns, *_ = zip(*model.interconnection.perturbations, strict=True)
    return Channel(np.concatenate(rows), np.concatenate(columns), (sum(map(len, rows)),))


def _weights(model: PlantModel) -> tuple[list[Weight], list[Weight]]:
    """Return the weights on the rows and on the columns of that channel, one for each block."""
    blocks = model.interconnection.perturbations
    return (
        [Weight(None, len(each.rows), model.dt, each.name) for each in blocks],
        [weight_of(e.weight, len(e.columns), model.dt, e.name, left=False) for e in blocks],
    )


def _sizes(model: PlantModel, weighting: Weighting) -> tuple[list[int], list[int]]:
    """Return the rows and columns that each weight leaves; a matrix can change their number."""
    omega = np.array([np.sqrt(np.prod(model.span)) * 1.0123])  # off any round resonance
    return (
        [each.applied(omega, np.eye(each.size)[None]).shape[1] for each in weighting.outputs],
        [each.applied(omega, np.eye(each.size)[None]).shape[2] for each in weighting.inputs],
    )


def _require_resolved(weight: Weight, data: Array) -> None:
    """Refuse a weight with a peak between the frequencies at which alone stability is tested."""
    resonances = np.abs(continuous_poles(weight.poles, weight.dt))
    omega = np.concatenate([divided(data, _PARTS), resonances])
    omega = omega[(omega > data[0]) & (omega < data[-1])]
    after, seen = data.searchsorted(omega), gains(weight.at(data))
    hidden = gains(weight.at(omega)) > _HIDDEN * np.maximum(seen[after - 1], seen[after])
    if hidden.any():
        raise ValueError(
            f"{weight.what} peaks near {omega[hidden][-1]:.4g} rad/s, between two frequencies of "
            "the data; measure there too, or widen the peak"
        )


def worst_case_meter(
    model: PlantModel, channel: Channel, weighting: Weighting, band: Band | None
) -> Meter:
    """Return the meter of a weighted channel's largest gain over all the perturbations."""
    seen, (outputs, inputs) = _seen_by_perturbations(model), _weights(model)
    joint = Channel(
        np.r_[seen.rows, channel.rows],
        np.r_[seen.columns, channel.columns],
        (*seen.heights, *channel.heights),
    )
    weighting = Weighting.of([*outputs, *weighting.outputs], [*inputs, *weighting.inputs])
    (rows, columns), count = _sizes(model, weighting), len(outputs)
    blocks = Blocks((*rows[:count], sum(rows[count:])), tuple(columns), skewed=True)
    meter = MuMeter(model, joint, weighting, band, blocks)
    meter.robust = True
    return meter


@attrs.define(eq=False, slots=False)
class RobustStability(BuiltIn):
    """The peak of mu for the loop that the perturbations see. Below 1, none can destabilise it.

    With `within`, the loop is the part of a diagram that this other goal sees.
    """

    within: Goal | None = None

    def _title(self) -> str:
        return "mu for robust stability"

    def _conditions(self) -> str:
        return "" if self.within is None else self.within._conditions()

    def _opening(self, model: PlantModel, variables: Variables) -> Opening | None:
        return None if self.within is None else opening_of(self.within, model, variables)

    def _extent(self, model: PlantModel) -> Channel:
        return _seen_by_perturbations(model)

    def _meter(self, model: PlantModel) -> Meter:
        channel, weighting = self._extent(model), Weighting.of(*_weights(model))
        if model.frequencies is not None:
            for weight in weighting.inputs:
                _require_resolved(weight, model.frequencies)
        weighting.product = "the loop that the unmodelled dynamics see, with their weight,"
        rows, columns = _sizes(model, weighting)
        meter = GainMeter(model, channel, weighting, None)  # for one block, mu is the gain
        if len(rows) > 1:
            meter = MuMeter(model, channel, weighting, None, Blocks(tuple(rows), tuple(columns)))
        meter.robust = True
        return meter


def stability_constraints(
    models: Sequence[PlantModel], variables: Variables, goals: Sequence[Goal]
) -> list[Goal]:
    """Return the constraints that unmodelled dynamics add to some goals, if there are any."""
    perturbed = [i for i, model in enumerate(models) if model.interconnection.perturbations]
    if not perturbed:
        return []
    found: list[Goal] = [RobustStability(limit=MOST_MU, plants=perturbed)]
    for goal in (each for each in goals if isinstance(each, BuiltIn)):
        own = perturbed if goal.plants is None else np.ravel(goal.plants) % len(models)
        openings = {i: opening_of(goal, models[i], variables) for i in perturbed if i in own}
        if cut := [i for i, each in openings.items() if each and meter_of(goal, each.model).robust]:
            found.append(RobustStability(goal, limit=MOST_MU, plants=cut))
    return found


def qualified(title: str, goal: Goal, meter: Meter, model: PlantModel) -> str:
    """Say in a goal's title whether it allows for the plant's unmodelled dynamics."""
    if not model.interconnection.perturbations or isinstance(goal, RobustStability):
        return title
    return title + (" (worst case)" if meter.robust else " (nominal)" * meter.of_plant)

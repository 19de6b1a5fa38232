"""The kinds of plant. This is the one place that tells them apart."""

from collections.abc import Callable
from typing import Any

import control
import numpy as np

from designopt._arrays import Array
from designopt.control.fields import listed
from designopt.control.limits import MOST_DELAY_PERIODS
from designopt.control.linsys.delays import shift_register, with_lags
from designopt.control.linsys.realisation import realise
from designopt.control.loops.delayed import DelayedLoop, DelayedModel
from designopt.control.loops.loop import Loop
from designopt.control.loops.measured import MeasuredLoop, MeasuredModel
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import PlantModel
from designopt.control.loops.rational import RationalLoop, RationalModel
from designopt.control.structures.variables import Variables

_LOOPS: dict[type[PlantModel], Callable[[Any, Variables, Array], Loop]] = {
    RationalModel: RationalLoop,
    DelayedModel: DelayedLoop,
    MeasuredModel: MeasuredLoop,
}


def prepare(plants: Any) -> list[PlantModel]:
    """Return a model of each plant, and check that one controller can serve them all."""
    models = [_model(each if isinstance(each, Plant) else Plant(each)) for each in listed(plants)]
    if not models:
        raise ValueError("plants must hold at least one plant, got none")
    first = models[0]
    for i, model in enumerate(models):
        if not np.isclose(model.dt, first.dt, rtol=1e-9, atol=0):
            raise ValueError(
                f"the plants must share one time base, got dt={first.plant.system.dt} for plant 0 "
                f"and dt={model.plant.system.dt} for plant {i}"
            )
        if (model.nmeas, model.ncon) != (first.nmeas, first.ncon):
            raise ValueError(
                "the plants must have the same numbers of measurements and controls, got "
                f"{first.nmeas, first.ncon} for plant 0 and {model.nmeas, model.ncon} for plant {i}"
            )
    return models


def close(model: PlantModel, variables: Variables, x: Array) -> Loop:
    """Return the loop that the controller at `x` closes around a plant."""
    return _LOOPS[type(model)](model, variables, x)


def _model(plant: Plant) -> PlantModel:
    if isinstance(plant.system, control.FrequencyResponseData):
        return MeasuredModel(plant)
    matrices = realise(plant.system, "the plant")
    if not plant.delay.any():
        return RationalModel(plant, matrices)
    if not plant.system.dt:
        return DelayedModel(plant, matrices)
    samples = np.broadcast_to(plant.delay / plant.system.dt, matrices.d.shape)
    whole = np.rint(samples)
    if np.abs(samples - whole).max() > 1e-6 or whole.max() > MOST_DELAY_PERIODS:
        raise ValueError(
            f"in discrete time delay must be a whole number of periods of {plant.system.dt:g}, "
            f"at most {MOST_DELAY_PERIODS}, got {plant.delay}; Plant.sample takes any fraction"
        )
    return RationalModel(plant, with_lags(matrices, whole, shift_register))

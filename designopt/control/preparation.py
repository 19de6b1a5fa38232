"""From what the user passes as plants to the models that tuning works on."""

from typing import Any

import control
import numpy as np

from designopt.control.delayed import DelayedModel, with_lags
from designopt.control.matrices import Matrices
from designopt.control.measured import MeasuredModel
from designopt.control.model import Model
from designopt.control.plants import Plant
from designopt.control.rational import RationalModel
from designopt.control.realisation import realise

_MOST_SAMPLES = 500


def listed(value: Any) -> list[Any]:
    """Return a list or tuple as a list, and anything else as a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def prepare(plants: Any) -> list[Model]:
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


def _model(plant: Plant) -> Model:
    if isinstance(plant.system, control.FrequencyResponseData):
        return MeasuredModel(plant)
    matrices = realise(plant.system, "the plant")
    if not plant.delay.any():
        return RationalModel(plant, matrices)
    if not plant.system.dt:
        return DelayedModel(plant, matrices)
    samples = np.broadcast_to(plant.delay / plant.system.dt, matrices.d.shape)
    whole = np.rint(samples)
    if np.abs(samples - whole).max() > 1e-6 or whole.max() > _MOST_SAMPLES:
        raise ValueError(
            f"in discrete time delay must be a whole number of periods of {plant.system.dt:g}, "
            f"at most {_MOST_SAMPLES}, got {plant.delay}"
        )
    return RationalModel(plant, with_lags(matrices, whole, _shift_register))


def _shift_register(samples: float) -> Matrices:
    count = int(samples)
    if not count:
        return Matrices.static(1.0)
    return Matrices(
        np.eye(count, k=-1), np.eye(count, 1), np.eye(1, count, count - 1), np.zeros((1, 1))
    )

"""The plants of an `Uncertain`, prepared for closing loops, at points of the unit cube."""

from typing import Any, TypeAlias

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.control.loops.diagram import Diagram, Slot
from designopt.control.loops.kinds import prepare
from designopt.control.loops.plant import Plant
from designopt.control.loops.plant_model import PlantModel
from designopt.control.time_base import with_common_period
from designopt.control.uncertainty.uncertain import Uncertain, box_of, named, plant_at
from designopt.problems.search import samples
from designopt.problems.search.boxes import BoxRegion
from designopt.report import described

# In the unit cube, with one coordinate for each parameter whose range has width
Point: TypeAlias = tuple[float, ...]

_WIDE = 30.0  # a range whose ends differ by more than this factor is searched on a log scale
# Of a range: any closer to an end is at that end. A lag from zero could otherwise be so short that
# round-off swamps the other poles, and a stable loop would be taken for an unstable one.
_AT_END = 1e-9


class Family:
    """One `Uncertain` among the plants that share a controller.

    Parameters
    ----------
    uncertain : Uncertain
    nominal : PlantModel
        Its nominal plant as it was prepared, whose signals and time base the others must have.
    first : Plant or Diagram, optional
        The first of all the plants. If that is a diagram, it sets the order of the slots.
    label : str
        What messages call the plant.

    Attributes
    ----------
    dimension : int
    centre : Point
        That of the nominal plant.
    """

    def __init__(
        self,
        uncertain: Uncertain,
        nominal: PlantModel,
        first: Plant | Diagram | None = None,
        label: str = "the plant",
    ) -> None:
        self.uncertain, self.nominal, self.first, self.label = uncertain, nominal, first, label
        lower, self._nominal_values, upper = box_of(uncertain)
        self._log = (lower > 0) & (upper > _WIDE * lower)
        self._region = BoxRegion(lower, upper, self._log)
        self.dimension, self.centre = self._region.dimension, self.point(self._nominal_values)

    def values(self, point: Point) -> Array:
        """Return the parameters at a point, in the order of the ranges."""
        if point == self.centre:
            return self._nominal_values
        return self._region.points(np.array([point]))[0]

    def point(self, values: Array) -> Point:
        """Return the point of some parameters within the ranges."""
        region = self._region
        low, value, high = (
            np.log(each, out=each.astype(float), where=self._log)[region.wide]
            for each in (region.lower, values, region.upper)
        )
        return tuple(np.clip((value - low) / (high - low), 0, 1).tolist())

    def parameters(self, point: Point) -> dict[str, float]:
        """Return the parameters at a point by name."""
        return named(self.uncertain, self.values(point))

    def spread(self, count: int) -> list[Point]:
        """Return about `count` points from all over the ranges, and up to as many corners."""
        return as_points(sample(self.dimension, count)[0])

    def model(self, point: Point, *, titled: bool = False) -> PlantModel:
        """Return the plant at a point. One that is `titled` has its parameters in its name."""
        plant = plant_at(self.uncertain, self.values(point))
        try:
            if titled:
                title = f"{self.label} with {described(self.parameters(point))}"
                plant = attrs.evolve(plant, name=title)
            return self._prepared(plant)
        except Exception as error:
            self.locate(error, point)
            raise

    def model_for(self, values: Array) -> PlantModel:
        """Return the plant for some parameters, which may lie outside the ranges."""
        return self._prepared(plant_at(self.uncertain, values))

    def locate(self, error: Exception, point: Point) -> None:
        """Note on an error the plant at which it arose."""
        error.add_note(f"This is for {self.label} with {described(self.parameters(point), 17)}.")

    def _prepared(self, plant: Plant | Diagram) -> PlantModel:
        (plant,) = with_common_period(plant, self.nominal.plant.system)
        reordered = isinstance(self.first, Diagram) and isinstance(plant, Diagram)
        reordered = reordered and _slots(plant) != _slots(self.first)
        model = prepare([self.first, plant] if reordered else plant)[-1]
        usual, own = _outline(self.nominal), _outline(model)
        for what in usual:
            if own[what] != usual[what]:
                raise ValueError(
                    f"the function of an Uncertain must always return the same {what}, got "
                    f"{own[what]} where the nominal plant has {usual[what]}"
                )
        return model


def as_points(coordinates: Array) -> list[Point]:
    """Return the rows of an array as points, with whatever is next to a face moved onto it."""
    faces = np.rint(coordinates)
    coordinates = np.where(np.abs(coordinates - faces) < _AT_END, faces, coordinates)
    return list(map(tuple, (coordinates + 0.0).tolist()))


def sample(dimension: int, count: int) -> tuple[Array, int]:
    """Return the core's sample of the unit cube; the ranges may also have no width at all."""
    return samples.sample(dimension, count) if dimension else (np.zeros((1, 0)), 0)


def _slots(diagram: Any) -> list[Slot]:
    return [block for block in diagram.blocks if isinstance(block, Slot)]


def _outline(model: PlantModel) -> dict[str, Any]:
    """Return what must not change with the parameters. The number of states may."""
    system = model.plant.system
    return {
        "kind of plant": "a system" if model.network is None else "a Diagram",
        "numbers of outputs and inputs": model.network is None
        and (system.noutputs, system.ninputs),
        "numbers of measurements and controls": (model.nmeas, model.ncon),
        "number of unmodelled blocks": len(model.interconnection.perturbations),
        "time base": f"dt={model.dt:.9g}",
    }

"""How a goal names the part of the closed loop that it looks at."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import attrs

from designopt.control.goals.goal import BuiltIn
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.kinds import Opening, opening
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.variables import Variables


def _names(_: Any, field: Any, value: Any) -> None:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, Sequence) or not all(isinstance(each, str) for each in names):
        raise TypeError(
            f"{field.name} must be a signal's name or a list of them, got {value!r:.60}"
        )


def _spelt(names: Any) -> str:
    return ", ".join(map(str, names)) if isinstance(names, list | tuple) else str(names)


@attrs.define(eq=False, slots=False)
class OnSignals(BuiltIn):
    """A goal on the closed loop's response, for which some signals of a diagram may be cut."""

    opened: Any = attrs.field(
        default=None, kw_only=True, validator=attrs.validators.optional(_names)
    )

    @abstractmethod
    def _extent(self, model: PlantModel) -> Channel: ...

    def _opening(self, model: PlantModel, variables: Variables) -> Opening | None:
        return opening(model, variables, self.opened, self._extent) if self.opened else None

    def _conditions(self) -> str:
        return _conditions(self.opened)


@attrs.define(eq=False, slots=False)
class OnChannel(OnSignals):
    """A goal on some signals of the closed loop."""

    channel: Any = None
    inputs: Any = attrs.field(default=None, kw_only=True)
    outputs: Any = attrs.field(default=None, kw_only=True)
    at: Any = attrs.field(default=None, kw_only=True, validator=attrs.validators.optional(_names))

    def _channel(self, model: PlantModel) -> Channel:
        return model.interconnection.channel(self.channel, self.inputs, self.outputs, self.at)

    def _extent(self, model: PlantModel) -> Channel:
        return self._channel(model)

    def _signals(self) -> str:
        return channel_title(self.channel, self.inputs, self.outputs, self.at)


def channel_title(channel: Any, inputs: Any, outputs: Any, at: Any, opened: Any = None) -> str:
    """Return what reports call a channel."""
    text = f"[{'; '.join(channel)}]" if isinstance(channel, list | tuple) else channel or ""
    text += _place(at)
    if inputs is not None or outputs is not None or not text:
        source = "w" if inputs is None else f"input {_spelt(inputs)}"
        target = "z" if outputs is None else f"output {_spelt(outputs)}"
        text = f"{text} {'all' if text and inputs is None else source} to "
        text += "all" if channel and outputs is None else target
    return text.strip() + _conditions(opened)


def _conditions(opened: Any) -> str:
    return f" with {_spelt(opened)} opened" if opened else ""


def _place(at: Any) -> str:
    return "" if at in (None, "output") else f" at {'the input' if at == 'input' else _spelt(at)}"


@attrs.define(eq=False, slots=False)
class AtBreak(OnSignals):
    """A goal on the loop gain L at a point where the loop is broken."""

    at: Any = attrs.field(default="output", kw_only=True, validator=_names)

    def _sensitivity(self, model: PlantModel) -> Channel:
        """Return the channel (I + L)^-1."""
        return model.interconnection.sensitivity(self.at)

    def _complementary(self, model: PlantModel) -> Channel:
        """Return the channel L (I + L)^-1."""
        self._sensitivity(model)  # which refuses a plant that has no loop to break
        return model.interconnection.channel("T", at=self.at)

    def _extent(self, model: PlantModel) -> Channel:
        return self._sensitivity(model)

    def _place(self) -> str:
        return _place(self.at)

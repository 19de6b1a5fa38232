"""How a goal names the part of the closed loop that it looks at."""

from typing import Any

import attrs

from designopt.control.fields import one_of
from designopt.control.goals.goal import BuiltIn
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.plant_model import PlantModel


@attrs.define(eq=False, slots=False)
class OnChannel(BuiltIn):
    """A goal on some signals of the closed loop."""

    channel: Any = None
    inputs: Any = attrs.field(default=None, kw_only=True)
    outputs: Any = attrs.field(default=None, kw_only=True)

    def _channel(self, model: PlantModel) -> Channel:
        return model.interconnection.channel(self.channel, self.inputs, self.outputs)

    def _signals(self) -> str:
        stacked = isinstance(self.channel, list | tuple)
        text = f"[{'; '.join(self.channel)}]" if stacked else self.channel or ""
        if self.inputs is not None or self.outputs is not None or not text:
            source = "w" if self.inputs is None else f"input {self.inputs}"
            target = "z" if self.outputs is None else f"output {self.outputs}"
            text = f"{text} {'all' if text and self.inputs is None else source} to "
            text += "all" if self.channel and self.outputs is None else target
        return text.strip()


@attrs.define(eq=False, slots=False)
class AtBreak(BuiltIn):
    """A goal on the loop gain L at a point where the loop is broken."""

    at: str = attrs.field(default="output", kw_only=True, validator=one_of("output", "input"))

    def _sensitivity(self, model: PlantModel) -> Channel:
        """Return the channel (I + L)^-1."""
        return model.interconnection.sensitivity(self.at)

    def _complementary(self, model: PlantModel) -> Channel:
        """Return the channel L (I + L)^-1."""
        self._sensitivity(model)  # which refuses a plant that has no loop to break
        return model.interconnection.channel("Ti" if self.at == "input" else "T")

    def _place(self) -> str:
        return " at the input" if self.at == "input" else ""

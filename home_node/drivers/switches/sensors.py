"""What a device says about itself. Another's message, or a value past belief, reads as None."""

import math
from typing import Literal

from pydantic import Field

from home_node.drivers.payloads import JsonPath, Topic, as_word, read
from protocol.node import Packet
from protocol.settings import MAX_MAGNITUDE, Settings

_MOST_KW = 1000.0
_COLDEST_C, _HOTTEST_C = -60.0, 100.0  # a DS18B20 with a loose wire says -127
_SILENT = ("", "none", "unknown", "unavailable")


class Sensor(Settings):
    """A value on a topic: the whole payload, or the place in its JSON that `path` leads to."""

    topic: Topic
    path: JsonPath = ()

    def _value(self, packet: Packet) -> object:
        return read(packet.payload, self.path) if packet.topic == self.topic else None

    def _number(self, packet: Packet) -> float:
        try:
            return float(str(self._value(packet)))
        except ValueError:
            return math.nan


def _within(value: float, lowest: float, highest: float) -> float | None:
    return value if lowest <= value <= highest else None


class Power(Sensor):
    """The power that a device draws. `invert` is for a sensor that counts it negatively."""

    unit: Literal["W", "kW"]
    invert: bool = False

    def read_kw(self, packet: Packet) -> float | None:
        """Return the power in this message, if it has a believable one."""
        power_kw = self._number(packet) / (1000 if self.unit == "W" else 1)
        return _within(-power_kw if self.invert else power_kw, -_MOST_KW, _MOST_KW)


class Energy(Sensor):
    """A total that rises with the energy that a device takes. It may start again from zero."""

    unit: Literal["Wh", "kWh"]

    def read_kwh(self, packet: Packet) -> float | None:
        """Return the total in this message, if it has a believable one."""
        return _within(self._number(packet) / (1000 if self.unit == "Wh" else 1), 0, MAX_MAGNITUDE)


class Level(Sensor):
    """A battery's state of charge."""

    unit: Literal["%", "kWh"]

    def read_kwh(self, packet: Packet, capacity_kwh: float) -> float | None:
        """Return the stored energy in this message, if it has a believable one."""
        level_kwh = self._number(packet) * (capacity_kwh / 100 if self.unit == "%" else 1)
        # A pack may hold a little more than its label says.
        return _within(level_kwh, 0, 1.1 * capacity_kwh)


class Temperature(Sensor):
    """The temperature of a room, a tank or the open air."""

    unit: Literal["C", "F"] = "C"

    def read_c(self, packet: Packet) -> float | None:
        """Return the temperature in this message in degrees Celsius, if it is believable."""
        degrees = self._number(packet)
        return _within(
            degrees if self.unit == "C" else (degrees - 32) / 1.8, _COLDEST_C, _HOTTEST_C
        )


class Flag(Sensor):
    """A yes or no, such as whether a car is plugged in. `yes` lists the values that mean yes."""

    yes: list[str | bool | float] = Field(default=["true", "on", "yes", "1"], min_length=1)

    def read(self, packet: Packet) -> bool | None:
        """Return the answer in this message, if it has one."""
        word = as_word(self._value(packet))
        return None if word in _SILENT else word in map(as_word, self.yes)

"""A loadpoint of evcc, over its MQTT API. evcc in turn drives the charger, of whatever make.

The home sets `maxCurrent`, and the mode `now` or `off`. evcc reports both, and has no timer that
could end a mode, so there is no lease.
"""

import logging
import math
from typing import Literal

from pydantic import Field

from home_node.drivers.payloads import Topic, as_word, read
from home_node.drivers.switches.base import ANSWER_S, LONGEST_RETRY_S, SwitchedLoad, SwitchState
from home_node.drivers.switches.sensors import Energy, Flag, Power, Sensor
from home_node.drivers.switches.set_point import SteppedActuator, SteppedSwitch
from protocol.node import Packet

_REPORTING_S = 120.0  # evcc reports in each of its cycles, which are 30 s by default
_log = logging.getLogger("gridparley.home")


class Evcc(SteppedSwitch):
    """`topic` is the one under `mqtt` in evcc's configuration, and loadpoints count from 1."""

    kind: Literal["evcc"] = "evcc"
    topic: Topic = "evcc"
    loadpoint: int = Field(default=1, ge=1, le=100)

    @property
    def address(self) -> str:
        """The stem of the loadpoint's topics."""
        return f"{self.topic}/loadpoints/{self.loadpoint}"

    @property
    def sensors(self) -> dict[str, Sensor]:
        """The charging power, the plug's state and the session's energy."""
        return {
            "power": Power(topic=f"{self.address}/chargePower", unit="W"),
            "plugged_in": Flag(topic=f"{self.address}/connected"),
            "energy": Energy(topic=f"{self.address}/chargedEnergy", unit="Wh"),
        }


class EvccActuator(SteppedActuator):
    """A change of mode that the home did not ask for is the owner's, made in evcc's own page."""

    def __init__(self, load: SwitchedLoad, evcc: Evcc, state: SwitchState) -> None:
        super().__init__(load, evcc, state)
        self._stem = evcc.address
        self._status_topic = f"{evcc.topic}/status"
        leaves = ("mode", "maxCurrent", "connected")
        self.topics = [self._status_topic, *(f"{self._stem}/{leaf}" for leaf in leaves)]
        self._mode: str | None = None
        self._amps: float | None = None
        self._is_connected: str | None = None
        self._asked: tuple[str, int] | None = None
        self._modes_asked: set[str] = set()  # and not yet reported
        self._plugged_at = -math.inf

    def forget(self) -> None:
        """Drop what evcc has reported."""
        super().forget()
        self._mode = self._amps = self._asked = None

    def problem(self, now: float) -> str | None:
        """Say so if evcc does not take the settings."""
        if self._waiting_since is None or now - self._waiting_since <= _REPORTING_S:
            return None
        return (
            f"evcc does not follow the settings for {self.name}; check that it runs and "
            f"publishes {self._stem}, and that its minCurrent is not above min_amps"
        )

    def receive(self, packet: Packet, now: float) -> None:
        """Take a report. Retained ones count, as evcc wipes its topics when it stops."""
        value, leaf = read(packet.payload), packet.topic.rpartition("/")[2]
        word = as_word(value)
        if packet.topic == self._status_topic:
            if not packet.retain:
                self.forget()
        elif leaf == "maxCurrent":
            self._amps = value if isinstance(value, float) and 0 <= value < 1e4 else None
        elif leaf == "connected":
            # evcc sets a default mode when a car comes or goes.
            if self._is_connected not in (None, word):
                self._plugged_at = now
                self._take_back_override(now)
            self._is_connected = word
        elif packet.payload:
            self._hear_mode(word, now)
        if self._mode == "off":
            self._now_at(0.0)
        elif self._mode == "now" and self._amps is not None:
            self._now_at(self._amps * self.step_kw)
        else:
            self.power_kw = None

    def _hear_mode(self, mode: str, now: float) -> None:
        is_change = self._mode not in (None, mode)
        if is_change and mode not in self._modes_asked and now - self._plugged_at > LONGEST_RETRY_S:
            self._give_way(now)
        self._modes_asked.discard(mode)
        self._mode = mode

    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        amps = max(self._steps(wanted_kw or 0.0), 0)
        mode = "now" if amps else "off"
        settings = {"maxCurrent": amps} if amps and amps != self._amps else {}
        changes = settings | ({"mode": mode} if mode != self._mode else {})
        if wanted_kw is None or not changes:
            self._waiting_since = self._asked = None
            if now - self._asked_at > ANSWER_S:
                self._modes_asked.clear()
            return []
        if (mode, amps) == self._asked and not self._may_ask(now):
            return []
        if "mode" in changes:
            self._modes_asked.add(mode)
            if self._asked is None or self._asked[0] != mode:
                _log.info("%s: setting evcc to %s", self.name, mode)
        self._asked = mode, amps
        self.commands += 1
        packets = [
            Packet(f"{self._stem}/{key}/set", str(value).encode()) for key, value in changes.items()
        ]
        return self._asking(packets, now)

"""A connector of an OCPP charger, as the home's core sees it: packets on topics of its own.

`central_system` turns these packets into OCPP 1.6J and back. Their topics begin with
`$ocpp/CHARGER/CONNECTOR/`, and reach no broker.

| Leaf | From | Payload |
|---|---|---|
| `limit` | The core | A `CurrentLimit` in JSON |
| `accepted` | The charger | The limit that it has taken, as it was sent |
| `problem` | The charger | A sentence, or nothing once it is over |
| `online` | The charger | `true` or `false` |
| `plugged_in`, `power`, `energy` | The charger | `true` or `false`; W; its meter's total in Wh |
"""

import json
import logging
import math
from typing import Literal, NamedTuple, Self

from pydantic import Field

from home_node.drivers.switches.base import (
    LONGEST_RETRY_S,
    RENEWALS_PER_LEASE,
    LeaseMinutes,
    SwitchedLoad,
    SwitchState,
)
from home_node.drivers.switches.sensors import Energy, Flag, Power, Sensor
from home_node.drivers.switches.set_point import SteppedActuator, SteppedSwitch
from protocol.node import Packet

OCPP_TOPICS = "$ocpp/"
_CHECK_S = 300.0  # how often a limit with no lease is sent again
_log = logging.getLogger("gridparley.home")


class CurrentLimit(NamedTuple):
    """Amperes on each phase, for so many seconds or with 0 for ever. None clears the limit."""

    amps: int | None
    seconds: int = 0

    def encode(self) -> bytes:
        """Return it as a payload."""
        return json.dumps(self._asdict()).encode()

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        """Read what `encode` wrote."""
        return cls(**json.loads(payload))


class Ocpp(SteppedSwitch):
    """`charger` is the identity that ends the URL by which the charger connects to the home."""

    kind: Literal["ocpp"] = "ocpp"
    charger: str = Field(pattern=r"^[A-Za-z0-9*=_|@.-]{1,48}$")
    connector: int = Field(default=1, ge=1, le=100)
    lease_minutes: LeaseMinutes = 15

    @property
    def address(self) -> str:
        """The stem of the connector's topics."""
        return f"{OCPP_TOPICS}{self.charger}/{self.connector}"

    @property
    def lease_s(self) -> float:
        """How long each charging profile lasts."""
        return 60 * self.lease_minutes

    @property
    def sensors(self) -> dict[str, Sensor]:
        """The charging power, the plug's state and the total of the charger's meter."""
        return {
            "power": Power(topic=f"{self.address}/power", unit="W"),
            "plugged_in": Flag(topic=f"{self.address}/plugged_in"),
            "energy": Energy(topic=f"{self.address}/energy", unit="Wh"),
        }


class OcppActuator(SteppedActuator):
    """Every limit is a lease. To release a car whose safe state is on, the limit is cleared."""

    def __init__(self, load: SwitchedLoad, ocpp: Ocpp, state: SwitchState) -> None:
        super().__init__(load, ocpp, state)
        self._stem, self._charger = ocpp.address, ocpp.charger
        self.topics = [f"{self._stem}/{leaf}" for leaf in ("accepted", "problem", "online")]
        self._asked: CurrentLimit | None = None
        self._accepted: CurrentLimit | None = None
        self._unrenewed_s = self._unasked_s = math.inf
        self._is_online = False
        self._complaint = ""

    def problem(self, now: float) -> str | None:
        """Say so if the charger is not connected, reports a fault, or refuses the limits."""
        if self._complaint:
            return f"the charger of {self.name} {self._complaint}"
        if not self.is_silent(now):
            return None
        if self._is_online:
            return f"the charger of {self.name} does not answer; restart it"
        return (
            f"the charger of {self.name} is not connected; check its power, its password, and "
            f"that its OCPP address is this home's and ends with /{self._charger}"
        )

    def elapse(self, seconds: float) -> None:
        """Count some of the home's time. Once the lease has run out, the charger is unlimited."""
        super().elapse(seconds)
        self._unrenewed_s += seconds
        self._unasked_s += seconds
        if self._accepted is not None and 0 < self._accepted.seconds <= self._unrenewed_s:
            self._accepted = None
            self._now_at(self.most_kw)

    def forget(self) -> None:
        """Send the limit again. What the charger has accepted still holds until it runs out."""
        self._asked, self._asked_at = None, -math.inf

    def receive(self, packet: Packet, now: float) -> None:
        """Take the charger's answer, its problem, or the news that it has come or gone."""
        leaf = packet.topic.rpartition("/")[2]
        if leaf == "accepted":
            limit = self._accepted = CurrentLimit.decode(packet.payload)
            self._unrenewed_s, self._waiting_since = 0.0, None
            self._now_at(self.most_kw if limit.amps is None else limit.amps * self.step_kw)
        elif leaf == "problem":
            earlier, self._complaint = self._complaint, packet.payload.decode()
            if self._complaint not in ("", earlier):
                _log.warning("%s", self.problem(now))
        else:
            self._is_online, self._complaint = packet.payload == b"true", ""
            self._waiting_since = None
            self.forget()

    def release(self, safe_kw: float | None, now: float) -> list[Packet]:
        """Clear the limit if the safe state is on, and else set one that does not end."""
        return [] if safe_kw is None else self._ask(self._safe_limit(safe_kw), now)

    def is_released(self, safe_kw: float | None) -> bool:
        """Whether the charger has accepted the safe limit."""
        return safe_kw is None or self._accepted == self._safe_limit(safe_kw)

    def _safe_limit(self, safe_kw: float) -> CurrentLimit:
        return CurrentLimit(None if safe_kw else 0)

    def _drive(self, wanted_kw: float | None, now: float) -> list[Packet]:
        if wanted_kw is None:
            return self._asking([], now) if not self._is_online else []
        return self._ask(CurrentLimit(max(self._steps(wanted_kw), 0), round(self.lease_s)), now)

    def _ask(self, limit: CurrentLimit, now: float) -> list[Packet]:
        if not self._is_online:
            return self._asking([], now)
        if limit == self._asked:
            is_fresh = self._unrenewed_s < (limit.seconds / RENEWALS_PER_LEASE or _CHECK_S)
            may_ask = self._may_ask(now) or self._unasked_s >= LONGEST_RETRY_S
            if (limit == self._accepted and is_fresh) or not may_ask:
                return []
        else:
            self.commands += 1
            if self._asked is None or bool(self._asked.amps) != bool(limit.amps):
                amps = "no limit" if limit.amps is None else f"{limit.amps} A"
                _log.info("%s: setting its charger to %s", self.name, amps)
        self._asked, self._unasked_s = limit, 0.0
        return self._asking([Packet(f"{self._stem}/limit", limit.encode())], now)

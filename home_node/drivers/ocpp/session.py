"""One charger's OCPP 1.6J connection: answer its calls, and set its charging profiles.

What a charger sends is not held to the schemas, because many real ones stray from them in fields
that do not matter here.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from ocpp import exceptions  # type: ignore[import-untyped]
from ocpp.routing import after, on  # type: ignore[import-untyped]
from ocpp.v16 import ChargePoint, call, call_result  # type: ignore[import-untyped]

from home_node.drivers.ocpp.meter_values import CURRENT, ENERGY, POWER, read_sample
from home_node.drivers.switches.ocpp_charger import CurrentLimit, Ocpp
from protocol.node import Packet

_HEARTBEAT_S, _SAMPLE_S, _REPLY_S = 60, 10, 30
_BACKDATING = timedelta(minutes=5)  # a profile must have begun by a charger's slow clock too
_STALE = timedelta(minutes=2)
_BACKLOG_S = 60.0  # after it connects, a charger sends what it had kept while it was offline
_BOOT_WAIT_S = 1.0  # one that only reconnects sends no BootNotification
_FIRST_PROFILE_ID = 7100
_HOME_TAG = "gridparley"
_UNIT_KEY, _STACK_KEY = "ChargingScheduleAllowedChargingRateUnit", "ChargeProfileMaxStackLevel"
_PLUGGED_IN = ("Preparing", "Charging", "SuspendedEV", "SuspendedEVSE", "Finishing")
_ONLY_ACKNOWLEDGED = (
    "DiagnosticsStatusNotification",
    "FirmwareStatusNotification",
    "SecurityEventNotification",
)
_log = logging.getLogger("gridparley.ocpp")
_library_log = logging.getLogger("gridparley.ocpp.library")
_library_log.setLevel(logging.CRITICAL)  # it would log every message, and a charger's every slip


@dataclass(frozen=True)
class ChargingSite:
    """What all sessions share.

    Attributes:
        deliver: Gives a packet to the home's core.
        now: The home's clock, by which the chargers set theirs.
        id_tags: The cards that may start a charge. With none, plugging in is enough.
    """

    deliver: Callable[[Packet], None]
    now: Callable[[], datetime]
    id_tags: Collection[str] = ()


def _handles(action: str) -> Callable[[Callable[..., Any]], Any]:
    decorator: Callable[[Callable[..., Any]], Any] = on(action, skip_schema_validation=True)
    return decorator


class ChargerSession(ChargePoint):  # type: ignore[misc]
    """`connectors` are the charger's switches, by their numbers. `attend` runs beside `start`."""

    def __init__(
        self, name: str, socket: Any, connectors: Mapping[int, Ocpp], site: ChargingSite
    ) -> None:
        super().__init__(name, socket, _REPLY_S, _library_log)
        self._connectors, self._site = connectors, site
        self._connected_at = time.monotonic()
        self._statuses: dict[int, str] = {}
        self._faults: dict[int, str] = {}
        self._refusals: dict[int, str] = {}
        self._transactions: dict[int, int] = {}  # the connector of each
        self._last_transaction = 0
        self._takes_watts, self._stack_level = False, 0
        self._limits: dict[int, CurrentLimit] = {}  # to be sent: only the latest counts
        self._to_start: set[int] = set()
        self._must_set_up = True
        self._work = asyncio.Event()

    def set_limit(self, connector: int, limit: CurrentLimit) -> None:
        """Have a limit sent, in place of any that still waits."""
        self._limits[connector] = limit
        self._work.set()

    def announce(self, *, online: bool) -> None:
        """Tell the core that the charger can, or can no longer, be given limits."""
        for connector in self._connectors:
            self._tell(connector, "online", online)

    async def attend(self) -> None:
        """Make the home's own calls, one at a time as OCPP demands. It runs until cancelled."""
        asyncio.get_running_loop().call_later(_BOOT_WAIT_S, self._work.set)
        while await self._work.wait():
            self._work.clear()
            if self._must_set_up:
                self._must_set_up = False
                await self._set_up()
            # Limits come first, so that a car does not start at full power.
            while self._limits:
                await self._send_limit(*self._limits.popitem())
            while self._to_start and not self._limits:
                if self._statuses.get(connector := self._to_start.pop()) == "Preparing":
                    await self._ask(call.RemoteStartTransaction(_HOME_TAG, connector))

    async def _set_up(self) -> None:
        reply = await self._ask(call.GetConfiguration([_UNIT_KEY, _STACK_KEY]))
        entries = getattr(reply, "configuration_key", None) or []
        values = {e.get("key"): str(e.get("value")).lower() for e in entries if isinstance(e, dict)}
        units, level = values.get(_UNIT_KEY, ""), values.get(_STACK_KEY, "")
        self._takes_watts = units.strip() in ("power", "w")
        self._stack_level = int(level) if level.isdecimal() and len(level) < 6 else 0
        self.announce(online=True)
        for measurands in ([ENERGY, POWER], [ENERGY, CURRENT], [ENERGY]):
            if await self._configure("MeterValuesSampledData", ",".join(measurands)):
                break
        await self._configure("MeterValueSampleInterval", str(_SAMPLE_S))
        if not self._site.id_tags:  # so that a card still starts a charge if this home is dead
            await self._configure("AllowOfflineTxForUnknownId", "true")
        for connector in self._connectors:
            if connector not in self._statuses:
                await self._ask(call.TriggerMessage("StatusNotification", connector))

    async def _configure(self, key: str, value: str) -> bool:
        reply = await self._ask(call.ChangeConfiguration(key, value))
        return getattr(reply, "status", None) in ("Accepted", "RebootRequired")

    async def _send_limit(self, connector: int, limit: CurrentLimit) -> None:
        if limit.amps is None:
            request = call.ClearChargingProfile(id=_FIRST_PROFILE_ID + connector)
        else:
            request = call.SetChargingProfile(connector, self._profile(connector, limit))
        status = getattr(await self._ask(request), "status", "no answer")
        # Unknown means that there was no profile left to clear.
        is_accepted = status == "Accepted" or (limit.amps is None and status == "Unknown")
        refusal = f"does not take charging profiles ({status!s:.40}); turn on its smart charging"
        self._refusals[connector] = "" if is_accepted else refusal
        if is_accepted:
            self._site.deliver(self._packet(connector, "accepted", limit.encode()))
        self._tell_state(connector)

    def _profile(self, connector: int, limit: CurrentLimit) -> dict[str, Any]:
        """A default profile holds for the running transaction, and for any that starts later."""
        switch, now = self._connectors[connector], self._site.now()
        rate = round((limit.amps or 0) * (1000 * switch.kw_per_amp if self._takes_watts else 1))
        schedule: dict[str, Any] = {
            "start_schedule": _stamp(now - _BACKDATING),
            "charging_rate_unit": "W" if self._takes_watts else "A",
            "charging_schedule_period": [
                {"start_period": 0, "limit": rate, "number_phases": switch.phases}
            ],
        }
        profile = {
            "charging_profile_id": _FIRST_PROFILE_ID + connector,
            "stack_level": self._stack_level,
            "charging_profile_purpose": "TxDefaultProfile",
            "charging_profile_kind": "Absolute",
            "charging_schedule": schedule,
        }
        if limit.seconds:  # said in both ways, for a charger that heeds only one
            schedule["duration"] = limit.seconds + _BACKDATING.seconds
            profile["valid_to"] = _stamp(now + timedelta(seconds=limit.seconds))
        return profile

    async def _ask(self, request: Any) -> Any:
        """The reply, or None if the charger gives none that can be read."""
        try:
            return await self.call(request, skip_schema_validation=True)
        except (TimeoutError, exceptions.OCPPError, TypeError, AttributeError) as error:
            _log.debug("%s: %s failed: %r", self.id, type(request).__name__, error)
            return None

    @_handles("BootNotification")
    def _on_boot(self, **fields: Any) -> Any:
        make = (fields.get(key) for key in ("charge_point_vendor", "charge_point_model"))
        _log.info("charger %s has started: %.40r, %.40r", self.id, *make)
        return call_result.BootNotification(_stamp(self._site.now()), _HEARTBEAT_S, "Accepted")

    @after("BootNotification")  # type: ignore[untyped-decorator]
    def _after_boot(self, **_: Any) -> None:
        self._must_set_up = True
        self._work.set()

    @_handles("Heartbeat")
    def _on_heartbeat(self, **_: Any) -> Any:
        for connector in self._connectors:
            self._tell_state(connector)
        return call_result.Heartbeat(_stamp(self._site.now()))

    @_handles("StatusNotification")
    def _on_status(self, connector_id: int, status: str, error_code: str = "", **_: Any) -> Any:
        is_down = status in ("Faulted", "Unavailable")
        fault = f"is {status.lower()} ({error_code!s:.40}); see its display" if is_down else ""
        if connector_id in self._connectors:
            self._statuses[connector_id], self._faults[connector_id] = status, fault
            self._tell_state(connector_id)
        elif connector_id == 0:  # the charger as a whole
            self._faults[0] = fault
        return call_result.StatusNotification()

    @after("StatusNotification")  # type: ignore[untyped-decorator]
    def _after_status(self, **_: Any) -> None:
        self._start_waiting_cars()

    @after("Heartbeat")  # type: ignore[untyped-decorator]
    def _after_heartbeat(self, **_: Any) -> None:
        self._start_waiting_cars()

    def _start_waiting_cars(self) -> None:
        """A charger may refuse a start while it is busy, so each heartbeat brings another try."""
        waiting = {number for number, status in self._statuses.items() if status == "Preparing"}
        if waiting and not self._site.id_tags:
            self._to_start |= waiting
            self._work.set()

    @_handles("Authorize")
    def _on_authorize(self, id_tag: str = "", **_: Any) -> Any:
        return call_result.Authorize(self._verdict(id_tag))

    @_handles("StartTransaction")
    def _on_start(self, connector_id: int, id_tag: str = "", **fields: Any) -> Any:
        # Seconds since 2020 differ from those of any earlier run, and fit 32 bits.
        number = max(int(time.time()) - 1_577_836_800, self._last_transaction + 1)
        self._last_transaction, self._transactions[number] = number, connector_id
        self._tell_total(connector_id, fields.get("meter_start"), fields.get("timestamp"))
        return call_result.StartTransaction(number, self._verdict(id_tag))

    @_handles("StopTransaction")
    def _on_stop(self, transaction_id: int = 0, **fields: Any) -> Any:
        if (connector := self._transactions.pop(transaction_id, None)) is not None:
            self._tell_total(connector, fields.get("meter_stop"), fields.get("timestamp"))
        return call_result.StopTransaction()

    @_handles("MeterValues")
    def _on_meter_values(self, connector_id: int, meter_value: list[Any], **fields: Any) -> Any:
        if (switch := self._connectors.get(connector_id)) is not None:
            if isinstance(number := fields.get("transaction_id"), int):
                self._transactions[number] = connector_id  # it may be from before a restart
            for entry in meter_value:
                sample = read_sample(entry.get("sampled_value") or (), switch.volts)
                self._tell_total(connector_id, sample.energy_wh, entry.get("timestamp"))
                if sample.power_w is not None and self._is_news(entry.get("timestamp")):
                    self._tell(connector_id, "power", sample.power_w)
        return call_result.MeterValues()

    @_handles("DataTransfer")
    def _on_data_transfer(self, **_: Any) -> Any:
        return call_result.DataTransfer("UnknownVendorId")

    async def _handle_call(self, msg: Any) -> None:
        if msg.action in _ONLY_ACKNOWLEDGED:
            await self._send(msg.create_call_result({}).to_json())
        elif msg.action in self.route_map:
            await super()._handle_call(msg)
        else:  # the library would load all of OCPP 2 to word this
            raise exceptions.NotImplementedError

    def _verdict(self, id_tag: str) -> dict[str, str]:
        tags = [tag.lower() for tag in self._site.id_tags]  # OCPP compares them without case
        return {"status": "Accepted" if not tags or str(id_tag).lower() in tags else "Invalid"}

    def _is_news(self, timestamp: Any) -> bool:
        """Once the backlog is through, an old time only shows that the charger's clock is off."""
        if time.monotonic() - self._connected_at > _BACKLOG_S:
            return True
        try:
            measured = datetime.fromisoformat(timestamp)
        except (TypeError, ValueError):
            return True
        return measured.replace(tzinfo=measured.tzinfo or UTC) > self._site.now() - _STALE

    def _tell_total(self, connector: int, energy_wh: Any, timestamp: Any) -> None:
        if isinstance(energy_wh, int | float) and self._is_news(timestamp):
            self._tell(connector, "energy", energy_wh)

    def _tell_state(self, connector: int) -> None:
        """It holds for as long as the connection does, so it is repeated to keep it fresh."""
        status = self._statuses.get(connector)
        if status in ("Available", "Reserved", *_PLUGGED_IN):
            self._tell(connector, "plugged_in", status in _PLUGGED_IN)
        if status not in (None, "Charging"):
            self._tell(connector, "power", 0)
        problems = (self._faults.get(0), self._faults.get(connector), self._refusals.get(connector))
        problem = next(filter(None, problems), "")
        self._site.deliver(self._packet(connector, "problem", problem.encode(errors="replace")))

    def _tell(self, connector: int, leaf: str, value: float) -> None:
        if connector in self._connectors:
            self._site.deliver(self._packet(connector, leaf, str(value).lower().encode()))

    def _packet(self, connector: int, leaf: str, payload: bytes) -> Packet:
        return Packet(f"{self._connectors[connector].address}/{leaf}", payload)


def _stamp(instant: datetime) -> str:
    return f"{instant.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"

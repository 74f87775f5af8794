"""A made-up OCPP 1.6J charger with a car, on any clock. It shares no code with the home.

    charger = Charger("CP1", clock.now, phases=3)
    task = asyncio.create_task(charger.stay_connected("ws://127.0.0.1:9000", password))
    charger.plug_in(wants_kwh=12)

Something must call `run(hours)` as time passes, as a `House` does for its `chargers`. That, and
plugging in and out, may happen on any thread.
"""

import asyncio
import base64
import itertools
import json
from contextlib import suppress
from datetime import datetime, timedelta

from websockets.asyncio.client import connect
from websockets.exceptions import WebSocketException


class Charger:
    """It charges once a transaction has been started, at the most that its profiles allow."""

    def __init__(self, identity, clock, *, amps=16, phases=1, report_s=0.05, **habits):
        """`habits` may give `rate_unit="Power"`, `smart=False` or `starts_itself=True`."""
        self.identity, self.clock, self.amps, self.phases = identity, clock, amps, phases
        self.report_s, self.habits = report_s, habits
        self.is_plugged_in = self.is_online = self.is_faulted = False
        self.wants_kwh = self.got_kwh = 0.0  # over all sessions
        self.profiles, self.calls = {}, []
        self._transaction, self._is_authorised = None, False
        self._numbers, self._replies = itertools.count(), {}
        self._has_booted = False

    def plug_in(self, wants_kwh=float("inf")):
        self.wants_kwh, self.is_plugged_in = self.got_kwh + wants_kwh, True
        self._is_authorised = self.habits.get("starts_itself", False)

    def unplug(self):
        self.is_plugged_in = self._is_authorised = False

    def restart(self):
        """Its next connection begins with a BootNotification, and its profiles are gone."""
        self.profiles, self._has_booted = {}, False

    @property
    def allowed_amps(self):
        now = self.clock()
        for profile in sorted(self.profiles.values(), key=lambda each: -each["stackLevel"]):
            schedule = profile["chargingSchedule"]
            start = datetime.fromisoformat(schedule["startSchedule"])
            if start <= now < start + timedelta(seconds=schedule.get("duration", 1e9)):
                limit = schedule["chargingSchedulePeriod"][0]["limit"]
                amps = limit / 230 / self.phases if schedule["chargingRateUnit"] == "W" else limit
                return min(amps, self.amps) if amps >= 6 else 0
        return self.amps

    @property
    def drawn_kw(self):
        is_charging = self._is_authorised and self.got_kwh < self.wants_kwh - 1e-9
        return self.allowed_amps * self.phases * 0.23 if is_charging else 0.0

    def run(self, hours):
        energy_kwh = min(self.drawn_kw * hours, max(self.wants_kwh - self.got_kwh, 0))
        self.got_kwh += energy_kwh
        return energy_kwh

    async def stay_connected(self, url, password, retry_s=0.2, **options):
        """Runs until it is cancelled."""
        token = base64.b64encode(f"{self.identity}:{password}".encode()).decode()
        options |= {"additional_headers": {"Authorization": f"Basic {token}"}, "proxy": None}
        while True:
            with suppress(OSError, WebSocketException):
                await self._converse(f"{url}/{self.identity}", options)
            self.is_online = False
            await asyncio.sleep(retry_s)

    async def _converse(self, url, options):
        async with connect(url, subprotocols=["ocpp1.6"], **options) as socket:
            reporting = asyncio.create_task(self._report(socket))
            try:
                async for text in socket:
                    kind, number, *rest = json.loads(text)
                    if kind == 2:
                        await socket.send(json.dumps([3, number, self._answer(*rest)]))
                    else:
                        assert kind == 3, text
                        self._replies.pop(number).set_result(rest[0])
            finally:
                reporting.cancel()
                await asyncio.gather(reporting, return_exceptions=True)

    def _answer(self, action, fields):
        self.calls.append((action, fields))
        if action == "GetConfiguration":
            values = {
                "ChargingScheduleAllowedChargingRateUnit": self.habits.get("rate_unit", "Current"),
                "ChargeProfileMaxStackLevel": "8",
            }
            keys = [{"key": key, "readonly": True, "value": values[key]} for key in fields["key"]]
            return {"configurationKey": keys}
        if action == "SetChargingProfile":
            if not self.habits.get("smart", True):
                return {"status": "NotSupported"}
            profile = fields["csChargingProfiles"]
            self.profiles = self.profiles | {profile["chargingProfileId"]: profile}
        elif action == "ClearChargingProfile":
            if fields["id"] not in self.profiles:
                return {"status": "Unknown"}
            self.profiles = {
                key: each for key, each in self.profiles.items() if key != fields["id"]
            }
        elif action == "RemoteStartTransaction":
            self._is_authorised = self.is_plugged_in
        return {"status": "Accepted"}

    async def _report(self, socket):
        async def call(action, **fields):
            number = str(next(self._numbers))
            reply = self._replies[number] = asyncio.get_running_loop().create_future()
            await socket.send(json.dumps([2, number, action, fields]))
            return await reply

        if not self._has_booted:
            await call("BootNotification", chargePointVendor="made up", chargePointModel="one")
        self._has_booted = self.is_online = True
        told = None
        while True:
            at, total_wh = self.clock().isoformat(), round(1000 * (500 + self.got_kwh))
            if self._is_authorised and self._transaction is None:
                start = {"connectorId": 1, "idTag": "x", "meterStart": total_wh, "timestamp": at}
                self._transaction = (await call("StartTransaction", **start))["transactionId"]
            elif not self._is_authorised and self._transaction is not None:
                stop = {"transactionId": self._transaction, "meterStop": total_wh, "timestamp": at}
                await call("StopTransaction", **stop)
                self._transaction = None
            if (status := self._status) != told:
                error = "GroundFailure" if self.is_faulted else "NoError"
                await call("StatusNotification", connectorId=1, status=status, errorCode=error)
                told = status
            if self._transaction is not None:
                power = {"measurand": "Power.Active.Import", "unit": "kW"}
                values = [{"value": str(total_wh)}, power | {"value": f"{self.drawn_kw:.3f}"}]
                sample = {"timestamp": at, "sampledValue": values}
                await call("MeterValues", connectorId=1, meterValue=[sample])
            await asyncio.sleep(self.report_s)

    @property
    def _status(self):
        if self.is_faulted:
            return "Faulted"
        if self._transaction is None:
            return "Preparing" if self.is_plugged_in else "Available"
        if self.drawn_kw:
            return "Charging"
        return "SuspendedEV" if self.allowed_amps else "SuspendedEVSE"

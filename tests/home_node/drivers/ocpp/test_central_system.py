"""The central system and an actuator, with npm's ocpp-rpc and with a made-up charger."""

import asyncio
import base64
import json
import os
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from gridparley.runtime.access import SecretCheck
from gridparley.runtime.http_server import listening_socket
from gridparley.runtime.links import alongside
from home_node.drivers.ocpp.central_system import CentralSystem
from home_node.drivers.ocpp.meter_values import read_sample
from home_node.drivers.ocpp.session import ChargingSite
from home_node.drivers.switches.actuators import SwitchState, actuator_for
from home_node.drivers.switches.ocpp_charger import Ocpp
from tests.support.charger import Charger
from tests.support.environment import ROOT, system_tool

PASSWORD = "0123456789abcdef0123"
NODE_MODULES = ROOT / "tests/support/node_modules"


class Home:
    """An 11 kW car's actuator and sensors, on a clock that the test moves."""

    def __init__(self, id_tags=()):
        self.now = datetime(2026, 1, 14, 18, tzinfo=UTC)
        self.switch = Ocpp(charger="CP1", phases=3)
        self.actuator = actuator_for(
            "car", self.switch, 11, SwitchState(), is_live=True, safe_state="on"
        )
        self.wanted_kw, self.is_stopping, self.sensed = None, False, {}
        site = ChargingSite(self._receive, lambda: self.now, id_tags)
        self.central = CentralSystem([self.switch], site, SecretCheck(PASSWORD.encode()).admits)

    def _receive(self, packet):
        if packet.topic in self.actuator.topics:
            self.actuator.receive(packet, time.monotonic())
        power, plug, energy = self.switch.sensors.values()
        values = {"kw": power.read_kw, "in": plug.read, "kwh": energy.read_kwh}
        self.sensed |= {
            key: read(packet) for key, read in values.items() if read(packet) is not None
        }

    def pass_time(self, minutes):
        self.now += timedelta(minutes=minutes)
        self.actuator.elapse(60 * minutes)

    async def until(self, condition):
        async with asyncio.timeout(30):
            while not condition():
                act = self.actuator.release if self.is_stopping else self.actuator.drive
                assert all(map(self.central.take, act(self.wanted_kw, time.monotonic())))
                await asyncio.sleep(0.01)

    @asynccontextmanager
    async def serving(self):
        listening = listening_socket("127.0.0.1", 0)
        self.url = f"ws://127.0.0.1:{listening.getsockname()[1]}/ocpp"
        async with self.central.serving(listening):
            yield self


class StrictCharger:
    def __init__(self, process):
        self.process, self.events = process, []

    async def listen(self):
        async for line in self.process.stdout:
            self.events.append(json.loads(line))

    def said(self, kind, action):
        return [event[2] for event in self.events if event[:2] == [kind, action]]

    async def call(self, home, action, **fields):
        before = len(self.said("answered", action))
        self.process.stdin.write(json.dumps([action, fields]).encode() + b"\n")
        await home.until(lambda: len(self.said("answered", action)) > before or self.faults)
        assert not self.faults
        return self.said("answered", action)[-1]

    @property
    def faults(self):
        return [event for event in self.events if event[0] in ("invalid", "failed")]


@asynccontextmanager
async def strict_charger(url, password=PASSWORD, rate_unit="Current,Power"):
    node = system_tool("node", "nodejs npm")
    if not (NODE_MODULES / "ocpp-rpc").is_dir():
        reason = "ocpp-rpc is not installed: run tests/support/install_system_packages.sh"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    script = Path(__file__).with_name("strict_charger.js")
    process = await asyncio.create_subprocess_exec(
        *(node, script, url, "CP1", password, rate_unit),
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        env=os.environ | {"NODE_PATH": str(NODE_MODULES)},
    )
    charger = StrictCharger(process)
    try:
        async with alongside([charger.listen()]):
            yield charger
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


@pytest.mark.parametrize(
    ("rate_unit", "unit", "limit"), [("Current,Power", "A", 10), ("Power", "W", 6900)]
)
async def test_a_whole_session_passes_a_strict_and_independent_charger(rate_unit, unit, limit):
    async with Home().serving() as home, strict_charger(home.url, rate_unit=rate_unit) as charger:
        at, status = home.now.isoformat(), {"connectorId": 1, "errorCode": "NoError"}
        boot = await charger.call(
            home, "BootNotification", chargePointVendor="a", chargePointModel="b"
        )
        assert (boot["status"], boot["currentTime"]) == ("Accepted", "2026-01-14T18:00:00Z")
        home.wanted_kw = 6.9
        await charger.call(home, "StatusNotification", status="Preparing", **status)
        await home.until(lambda: charger.said("called", "RemoteStartTransaction"))
        tag = charger.said("called", "RemoteStartTransaction")[0]["idTag"]
        assert (await charger.call(home, "Authorize", idTag=tag))["idTagInfo"][
            "status"
        ] == "Accepted"
        start = await charger.call(
            home, "StartTransaction", connectorId=1, idTag=tag, meterStart=5000, timestamp=at
        )
        await charger.call(home, "StatusNotification", status="Charging", **status)
        values = [
            {"value": "5250"},
            {"value": "6.8", "measurand": "Power.Active.Import", "unit": "kW"},
        ]
        sample = {"timestamp": at, "sampledValue": values}
        await charger.call(home, "MeterValues", connectorId=1, meterValue=[sample])
        await home.until(lambda: home.actuator.power_kw)
        assert home.sensed == {"in": True, "kw": 6.8, "kwh": 5.25}
        assert home.actuator.power_kw == pytest.approx(6.9)
        assert charger.said("called", "SetChargingProfile")[-1] == {
            "connectorId": 1,
            "csChargingProfiles": {
                "chargingProfileId": 7101,
                "stackLevel": 3,
                "chargingProfilePurpose": "TxDefaultProfile",
                "chargingProfileKind": "Absolute",
                "validTo": "2026-01-14T18:15:00Z",
                "chargingSchedule": {
                    "startSchedule": "2026-01-14T17:55:00Z",
                    "duration": 1200,
                    "chargingRateUnit": unit,
                    "chargingSchedulePeriod": [
                        {"startPeriod": 0, "limit": limit, "numberPhases": 3}
                    ],
                },
            },
        }
        await charger.call(home, "Heartbeat")
        await charger.call(home, "DataTransfer", vendorId="a")
        await charger.call(home, "FirmwareStatusNotification", status="Idle")
        await charger.call(home, "DiagnosticsStatusNotification", status="Idle")
        stop = {"transactionId": start["transactionId"], "meterStop": 6000, "timestamp": at}
        await charger.call(home, "StopTransaction", **stop)
        await charger.call(home, "StatusNotification", status="Available", **status)
        assert home.sensed == {"in": False, "kw": 0, "kwh": 6}
        home.is_stopping, home.wanted_kw = True, home.actuator.most_kw
        await home.until(lambda: home.actuator.is_released(home.wanted_kw))
        await home.until(lambda: charger.said("called", "ClearChargingProfile") == [{"id": 7101}])
        assert not charger.faults


async def test_an_independent_charger_with_a_wrong_password_is_refused(caplog):
    async with Home().serving() as home, strict_charger(home.url, "not the password") as charger:
        await home.until(lambda: charger.faults)
    assert charger.faults[0][:2] == ["failed", "401"]
    assert "refused the charger 'CP1'" in caplog.text


def opened(home, path="CP1", user="CP1", password=PASSWORD, protocol="ocpp1.6"):
    token = base64.b64encode(f"{user}:{password}".encode()).decode()
    headers = {"Authorization": f"Basic {token}"} if password else {}
    return connect(
        f"{home.url}/{path}", subprotocols=[protocol], additional_headers=headers, proxy=None
    )


@pytest.mark.parametrize(
    ("mistake", "status"),
    [
        ({"password": None}, 401),
        ({"user": "CP2"}, 401),
        ({"path": "CP2", "user": "CP2"}, 404),
        ({"protocol": "ocpp2.0.1"}, 400),
    ],
)
async def test_only_a_known_charger_with_the_password_is_let_in(mistake, status):
    async with Home().serving() as home:
        with pytest.raises(InvalidStatus) as caught:
            await opened(home, **mistake)
    assert caught.value.response.status_code == status


async def exchange(socket, action, **fields):
    await socket.send(json.dumps([2, action, action, fields]))
    while (reply := json.loads(await socket.recv()))[:2] != [3, action]:
        assert reply[1] != action, reply
    return reply[2]


async def test_nonsense_does_not_end_the_connection_and_a_backlog_is_not_news():
    async with Home().serving() as home, opened(home) as socket:
        for text in ["", "{}", "[]", "[2]", '[2,"a",[],{}]', '[2,"a","MeterValues",7]', "[" * 9999]:
            await socket.send(text)
        await socket.send('[2,"b","MeterValues",{"connectorId":1,"meterValue":[3]}]')
        assert await exchange(socket, "SecurityEventNotification", type="StartupOfTheDevice") == {}
        with pytest.raises(AssertionError, match="NotImplemented"):
            await exchange(socket, "SignCertificate", csr="")
        values = [{"value": "9", "measurand": "Power.Active.Import"}, {"value": "1"}]
        old = {"timestamp": "2026-01-14T17:00:00Z", "sampledValue": values}
        assert await exchange(socket, "MeterValues", connectorId=1, meterValue=[old]) == {}
        assert home.sensed == {}


async def test_with_cards_only_those_may_charge():
    async with Home(id_tags=["04AB"]).serving() as home, opened(home) as socket:
        verdicts = [await exchange(socket, "Authorize", idTag=tag) for tag in ("04ab", "other")]
    assert [each["idTagInfo"]["status"] for each in verdicts] == ["Accepted", "Invalid"]


async def test_off_is_renewed_and_ends_by_itself_and_a_restart_loses_no_limit():
    async with Home().serving() as home:
        charger = Charger("CP1", lambda: home.now, phases=3)
        charger.plug_in()
        home.wanted_kw = 0
        async with alongside([charger.stay_connected(home.url, PASSWORD)]):
            await home.until(lambda: home.actuator.power_kw == 0)
            for _ in range(4):
                held = charger.profiles
                home.pass_time(6)
                assert charger.allowed_amps == 0
                await home.until(lambda held=held: charger.profiles != held)
                await home.until(lambda: not home.actuator.is_silent(time.monotonic() + 61))
        charger.restart()
        async with alongside([charger.stay_connected(home.url, PASSWORD)]):
            await home.until(lambda: charger.profiles and home.actuator.problem(1e18) is None)
            await home.until(lambda: charger._is_authorised)
        home.pass_time(14)
        assert charger.drawn_kw == 0
        home.pass_time(1)
        assert [charger.drawn_kw, home.actuator.power_kw] == pytest.approx([11.04, 11.04])


async def test_a_charger_that_is_absent_refuses_or_is_faulted_is_reported(caplog):
    async with Home().serving() as home:
        home.wanted_kw = 0
        home.actuator.drive(0, 0)
        assert "is not connected" in home.actuator.problem(61)
        charger = Charger("CP1", lambda: home.now, smart=False)
        async with alongside([charger.stay_connected(home.url, PASSWORD)]):
            await home.until(lambda: "(NotSupported)" in (home.actuator.problem(0) or ""))
            assert home.actuator.power_kw is None
            assert caplog.text.count("does not take charging profiles") == 1
            charger.habits["smart"] = True
            home.pass_time(1)
            assert all(map(home.central.take, retry := home.actuator.drive(0, 0))) and retry
            await home.until(lambda: home.actuator.power_kw == 0 and not home.actuator.problem(0))
            charger.is_faulted = True
            await home.until(lambda: "(GroundFailure)" in (home.actuator.problem(0) or ""))


def entry(value, measurand, **more):
    return {"value": value, "measurand": measurand, **more}


@pytest.mark.parametrize(
    ("values", "power_w", "energy_wh"),
    [
        ([{"value": "12.5", "unit": "kWh"}], None, 12500),
        ([entry("1000", "Power.Active.Import", phase=p) for p in ("L1", "L2-N")], 2000, None),
        (
            [entry("5", "Power.Active.Import", phase="L1"), entry("9", "Power.Active.Import")],
            9,
            None,
        ),
        ([entry("10", "Current.Import", phase=p) for p in ("L1", "L2", "L3", "N")], 6900, None),
        (
            [
                entry("7", "Power.Active.Import"),
                entry("9", "Power.Active.Import", location="Inlet"),
            ],
            7,
            None,
        ),
        (
            [entry("16", "Current.Offered"), {"value": "nan"}, {"value": "signed"}, {}, 3],
            None,
            None,
        ),
    ],
)
def test_meter_values_as_chargers_send_them(values, power_w, energy_wh):
    assert read_sample(values, 230) == (power_w, energy_wh)

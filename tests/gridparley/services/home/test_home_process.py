"""`gridparley home --config` as a process on the real clock."""

import asyncio
import json
import subprocess
import sys
import urllib.error
import urllib.request
from datetime import UTC, datetime

import pytest
from paho.mqtt import publish

from gridparley.runtime.links import alongside, linked
from protocol.transport.broker import Broker
from tests.support.bench_home import BATTERY, CAR, WASHER
from tests.support.charger import Charger
from tests.support.environment import GRIDPARLEY, free_port, run_cli
from tests.support.house import House, Plug
from tests.support.node_processes import eventually, scraped

HEAVY = (
    "scipy.optimize scipy.stats pandas pulp matplotlib plotly jinja2 amqtt cvxpy cryptography rich "
    "dsmr_parser ocpp websockets jsonschema "
    "utility_node gridparley.testbed.run gridparley.scenario gridparley.report"
)
MQTT_METER = 'meter = { kind = "mqtt", power = { topic = "meter/watts", unit = "W" } }\n'


def write_config(folder, utility_url, port, more=""):
    (folder / "home.toml").write_text(f"""
version = 1
id = "a"
broker = {{ url = "{utility_url}" }}
http = {{ port = {port} }}
home = {{ timezone = "UTC" }}
control = {{ enabled = true, trust_clock = true }}
{more}""")
    return folder / "home.toml"


def health(port):
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}/healthz", timeout=10) as page:
            return page.status, page.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def test_a_home_serves_its_health_stays_light_and_stops_cleanly(tmp_path, mosquitto, processes):
    port = free_port()
    tables = f'local_broker = {{ url = "{mosquitto.url}" }}\n{MQTT_METER}{CAR}{WASHER}{BATTERY}'
    config = write_config(tmp_path, mosquitto.url, port, tables)
    command = [*GRIDPARLEY, "home", "--config", config]
    home = processes.start(*command, "--json-logs", PYTHONPROFILEIMPORTTIME="1")
    eventually(lambda: health(port) == (200, "ok\n"))

    def meter_is_heard():
        publish.single("meter/watts", "750", hostname="127.0.0.1", port=mosquitto.port)
        return scraped(port).get("home_metered_kw") == 0.75

    eventually(meter_is_heard)
    assert scraped(port)["home_replans_total"] == 3

    second = processes.start(*command)
    assert second.wait(60) == 2
    assert "another program has locked it" in second.log.read_text()

    mosquitto.kill()
    eventually(lambda: health(port)[1].count("no link to the broker") == 2)
    assert health(port)[0] == 503
    home.terminate()
    assert home.wait(60) == 0
    lines = home.log.read_text().splitlines()
    imported = {line.rpartition("|")[2].strip() for line in lines if line.startswith("import time")}
    assert "highspy" in imported
    assert not imported.intersection(HEAVY.split())
    entries = [json.loads(line) for line in lines if not line.startswith("import time")]
    assert entries[-1]["message"] == "stopped"


def test_a_home_with_no_devices_needs_no_broker_of_its_own(tmp_path, mosquitto, processes):
    port = free_port()
    home = processes.start(
        *GRIDPARLEY, "home", "--config", write_config(tmp_path, mosquitto.url, port)
    )
    eventually(lambda: health(port) == (200, "ok\n"))
    home.terminate()
    assert home.wait(60) == 0


async def until(look):
    await asyncio.to_thread(eventually, look)


def post(url, table, secret):
    headers = {"Authorization": f"Bearer {secret}"}
    urllib.request.urlopen(urllib.request.Request(url, json.dumps(table).encode(), headers)).close()


async def test_an_ocpp_charger_follows_the_page_and_is_freed_at_a_stop(
    tmp_path, mosquitto, processes
):
    port, page, ocpp = free_port(), free_port(), free_port()
    (tmp_path / "secret").write_text("a long secret\n")
    opens = f"{(datetime.now(UTC).hour + 3) % 24:02}"
    closes = f"{(datetime.now(UTC).hour + 9) % 24:02}"
    tables = f"""
        page = {{ port = {page}, secret_file = "secret" }}
        ocpp = {{ port = {ocpp}, password_file = "secret" }}
        [[device]]
        id = "car"
        kind = "ev"
        energy_kwh = 10
        max_kw = 11
        from = "{opens}:00"
        by = "{closes}:00"
        switch = {{ kind = "ocpp", charger = "CP1", phases = 3 }}
    """
    config = write_config(tmp_path, mosquitto.url, port, tables)
    home = processes.start(*GRIDPARLEY, "home", "--config", config)
    charger = Charger("CP1", lambda: datetime.now(UTC), phases=3)
    charger.plug_in()

    def car():
        with urllib.request.urlopen(f"http://127.0.0.1:{page}/overview") as response:
            return json.load(response)["devices"][0]

    async with alongside([charger.stay_connected(f"ws://127.0.0.1:{ocpp}", "a long secret")]):
        await until(lambda: charger.allowed_amps == 0 and car()["plugged_in"])
        wish = {"wish": "charge_now", "device": "car"}
        await asyncio.to_thread(post, f"http://127.0.0.1:{page}/wish", wish, "a long secret")
        await until(lambda: car()["drawn_kw"] == pytest.approx(11.04))
        charger.run(hours=0.25)
        await until(lambda: health(port) == (200, "ok\n"))
        charger.unplug()
        await until(lambda: car()["plugged_in"] is False and charger.allowed_amps == 0)
        home.terminate()
        assert await asyncio.to_thread(home.wait, 60) == 0
    assert charger.profiles == {}
    assert "Traceback" not in home.log.read_text()


async def test_a_damaged_state_file_leads_to_the_safe_state_once(tmp_path, mosquitto, processes):
    tables = f'local_broker = {{ url = "{mosquitto.url}" }}\n{CAR}{WASHER}'
    config = write_config(tmp_path, mosquitto.url, free_port(), tables)
    (tmp_path / "state").mkdir()
    damage = b"SQLite format 3\0" + bytes(range(256)) * 20
    (tmp_path / "state/home.db").write_bytes(damage)
    car, washer = Plug("car", 4), Plug("washer", 2)
    house = House(lambda: datetime.now(UTC), [car, washer])
    async with linked([house], Broker(url=mosquitto.url)) as [link]:
        await link.online.wait()
        for is_first in (True, False):
            car.is_on = False
            home = processes.start(*GRIDPARLEY, "home", "--config", config)
            assert await asyncio.to_thread(home.wait, 60) == 2
            assert "home.db: it is damaged" in home.log.read_text()
            assert (car.is_on, washer.is_on) == (is_first, False)
    assert (tmp_path / "state/home.db").read_bytes() == damage


async def test_a_damaged_state_file_frees_a_charger_that_has_no_lease(tmp_path, processes):
    port = free_port()
    (tmp_path / "secret").write_text("a long secret")
    car = CAR.replace('"tasmota", topic', '"ocpp", lease_minutes = 0, charger')
    tables = f'ocpp = {{ port = {port}, password_file = "secret" }}\n{car}'
    config = write_config(tmp_path, "mqtt://127.0.0.1:1", free_port(), tables)
    (tmp_path / "state").mkdir()
    (tmp_path / "state/home.db").write_bytes(bytes(range(256)))
    charger = Charger("car", lambda: datetime.now(UTC))
    charger.profiles = {7101: "the 0 A of an earlier run"}
    home = processes.start(*GRIDPARLEY, "home", "--config", config)
    async with alongside([charger.stay_connected(f"ws://127.0.0.1:{port}", "a long secret", 2)]):
        assert await asyncio.to_thread(home.wait, 90) == 2
    assert charger.profiles == {}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--broker", "mqtt://127.0.0.1:2"], "leave out --broker, and set url under [broker]"),
        (["--metrics-port", "9999"], "leave out --metrics-port, and set port under [http]"),
        (["--mechanism", "absent.py:Mine"], "absent.py"),
    ],
)
def test_a_flag_beside_a_file_is_used_or_refused(tmp_path, flags, message):
    config = write_config(tmp_path, "mqtt://127.0.0.1:1", free_port())
    done = run_cli("home", "--config", config, "--check", *flags)
    assert (done.returncode, message in done.stderr) == (2, True)


def test_the_parts_of_numpy_that_are_put_off_stay_unloaded_and_still_work():
    code = """
import sys
from gridparley.services.home.footprint import keep_memory_small
keep_memory_small()
import numpy, scipy.sparse
print("unittest" in sys.modules, numpy.ma.masked_less([1, 2], 2).sum())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False 2\n"

"""`gridparley home --config` as a process on the real clock."""

import json
import urllib.error
import urllib.request

from paho.mqtt import publish

from tests.support.bench_home import BATTERY, CAR, WASHER
from tests.support.environment import GRIDPARLEY, free_port
from tests.support.node_processes import eventually, scraped

HEAVY = (
    "scipy.optimize scipy.stats pandas pulp matplotlib plotly jinja2 amqtt cvxpy cryptography rich "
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

"""Every kind of node as a real process, with both services started from the released state."""

import json
import re
import sqlite3
import tomllib
import urllib.request
from collections import defaultdict
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import paho.mqtt.client as mqtt
import tomli_w
from prometheus_client.parser import text_string_to_metric_families

from tests.support.environment import GRIDPARLEY, free_port
from tests.support.mosquitto import Mosquitto
from tests.support.node_processes import Processes, eventually

RELEASED = Path(__file__).parent / "released"
SERVICES = ("utility", "home")
HOME_ID = "elm"


def restore_state(role, folder):
    """Make the service's SQLite file in `folder`, from the dump of the release's."""
    folder.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(folder / f"{role}.db")) as sql:
        sql.executescript((RELEASED / "state" / f"{role}.sql").read_text("utf-8"))
    return folder / f"{role}.db"


def service_tables(role):
    """The configuration under which the state was written. Its clock shows when it stopped."""
    return tomllib.loads((RELEASED / "state" / f"{role}.toml").read_text("utf-8"))


class Nodes(ExitStack):
    """Each service has a topic prefix to itself, so all that it knows came from its state file."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.ports, self.running, self.heard = folder, {}, {}, {}

    def start(self, *, services_only=False):
        self.broker = self.enter_context(Mosquitto(self.folder))
        self.processes = self.enter_context(Processes(self.folder))
        self._listen()
        for role in SERVICES:
            self._start_service(role)
        if not services_only:
            self._start_simulated()
        for name in self.running:
            eventually(lambda name=name: self.page(name, "/metrics"))
        return self

    def page(self, name, path):
        process = self.running[name]
        assert process.poll() is None, process.log.read_text()
        url = f"http://127.0.0.1:{self.ports[name]}{path}"
        with urllib.request.urlopen(url, timeout=10) as page:
            return page.read().decode()

    def metrics(self):
        """Each node's metrics with their types, and each value of each label."""
        found = {}
        for name in self.running:
            text = self.page(name, "/metrics")
            for metric, kind in re.findall(r"^# TYPE (gridparley_\S+) (\w+)", text, re.MULTILINE):
                found[f"{name}: {metric}"] = kind
            values = defaultdict(set)
            for family in text_string_to_metric_families(text):
                for sample in family.samples:
                    for label, value in sample.labels.items():
                        values[f"{name}: {sample.name}", label].add(value)
            for (metric, label), words in values.items():
                if metric in found:
                    found |= {f"{metric}{{{label}={word}}}": "label" for word in sorted(words)}
        return found

    def documents(self):
        """The keys of the utility's /status, and the home's own topics with their JSON keys."""
        found = dict.fromkeys(key_paths("/status", json.loads(self.page("utility", "/status"))), "")
        for topic, payload in sorted(self.heard.copy().items()):
            document = json.loads(payload) if payload.startswith(b"{") else None
            found |= dict.fromkeys(key_paths(topic, document), "")
        return found

    def _listen(self):
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_message = lambda _, __, packet: self.heard.update({packet.topic: packet.payload})
        client.connect("127.0.0.1", self.broker.port)
        client.subscribe([("gridparley/home/#", 0), ("homeassistant/#", 0)])
        client.loop_start()
        self.callback(client.loop_stop)
        self.callback(client.disconnect)

    def _start_service(self, role):
        self.ports[role], tables = free_port(), service_tables(role)
        restore_state(role, self.folder / f"state-{role}")
        start = tables["clock"]["start"] + timedelta(minutes=1)
        tables |= {
            "broker": {"url": self.broker.url, "prefix": f"{role}-alone"},
            "state_dir": f"state-{role}",
            "http": {"port": self.ports[role]},
            "clock": {"start": start, "real_start": datetime.now(UTC)},
        }
        if role == "home":
            tables |= {"id": HOME_ID, "local_broker": {"url": self.broker.url}}
        else:
            # With no source of prices, any that it has came from its state file.
            del tables["supply"]["price_per_kwh"]
            tables["supply"]["price_file"] = "absent.csv"
        config = self.folder / f"{role}.toml"
        config.write_text(tomli_w.dumps(tables), "utf-8")
        self.running[role] = self.processes.start(*GRIDPARLEY, role, "--config", config)

    def _start_simulated(self):
        scenario = self.processes.scenario
        self._start_node("simulated utility", "utility", scenario, "--stay", "--homes", 1)
        self._start_node("simulated home", "home", scenario, "--id", "a")
        self._start_node("fleet", "fleet", scenario, "--prefix", "fleet")
        self._start_node("aggregator", "aggregator", "--id", "north", "--prefix", "tiers")

    def _start_node(self, name, *words):
        self.ports[name] = port = free_port()
        flags = ("--broker", self.broker.url, "--metrics-port", port)
        self.running[name] = self.processes.start(*GRIDPARLEY, *words, *flags)


def key_paths(path, document):
    """The path of each key of a JSON document. The entries of a list share one path."""
    paths = [path]
    if isinstance(document, dict):
        paths += [
            each for key, value in document.items() for each in key_paths(f"{path}.{key}", value)
        ]
    elif isinstance(document, list):
        paths += [each for entry in document for each in key_paths(f"{path}[]", entry)[1:]]
    return list(dict.fromkeys(paths))

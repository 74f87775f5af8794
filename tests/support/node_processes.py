"""Nodes as real processes, and a home that the test plays to hold a round open."""

import json
import os
import signal
import subprocess
import time
import urllib.request
from contextlib import suppress

import paho.mqtt.client as mqtt
from prometheus_client.parser import text_string_to_metric_families

from tests.support.environment import GRIDPARLEY
from tests.support.talk import TOPICS, payload

TWO_HOMES = """
horizon = {start = 2025-01-15T00:00:00, hours = 4, slot_minutes = 60}
supply = {price_per_kwh = [0.2, 0.1, 0.12, 0.3], slope = 0.01, import_limit_kw = 6}
[[home]]
id = "a"
device = [{kind = "ev", energy_kwh = 9, max_kw = 7, from = "00:00", by = "04:00"}]
[[home]]
id = "b"
device = [{kind = "ev", energy_kwh = 4, max_kw = 3, from = "01:00", by = "04:00"}]
"""


def eventually(look, seconds=60):
    """The first true value. A port or a file that is not there yet counts as false."""
    deadline = time.monotonic() + seconds
    while True:
        with suppress(OSError):
            if found := look():
                return found
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def scraped(port):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics", timeout=10) as page:
        families = text_string_to_metric_families(page.read().decode())
    return {
        ".".join([sample.name.removeprefix("gridparley_"), *sample.labels.values()]): sample.value
        for family in families
        for sample in family.samples
    }


class Process(subprocess.Popen):
    """In a process group of its own, with its output in files."""

    def __init__(self, command, stem, environment):
        self.out, self.log = stem.with_suffix(".out"), stem.with_suffix(".log")
        with self.out.open("wb") as out, self.log.open("wb") as log:
            options = {"env": os.environ | environment, "start_new_session": True}
            super().__init__(list(map(str, command)), stdout=out, stderr=log, **options)

    def result(self):
        eventually(lambda: self.out.read_text().endswith("\n") or self.poll() is not None)
        assert self.out.read_text(), self.log.read_text()
        return json.loads(self.out.read_text())

    def kill_9(self):
        if self.poll() is None:
            os.killpg(self.pid, signal.SIGKILL)
        self.wait()


class Processes:
    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.scenario = folder / "two-homes.toml"
        self.scenario.write_text(TWO_HOMES)

    def start(self, *command, **environment):
        stem = self.folder / f"process-{len(self.started)}"
        self.started.append(Process(command, stem, environment))
        return self.started[-1]

    def node(self, role, *flags, within=(), **environment):
        return self.start(*within, *GRIDPARLEY, role, self.scenario, *flags, **environment)

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        for process in self.started:
            process.kill_9()
            assert error or "Traceback" not in process.log.read_text(), process.log.read_text()


class Gate:
    """A home of no load, on plain paho. It withholds its answer at `shut_at`: a round, or "ack"."""

    def __init__(self, port):
        self.shut_at, self.is_holding, self.heard = None, False, []
        self.client = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_connect, client.on_message = self._connected, self._received
        client.reconnect_delay_set(0.1, 0.1)
        client.connect("127.0.0.1", port)

    def hold_at(self, moment):
        self.shut_at, self.is_holding = moment, False

    def __enter__(self):
        self.client.loop_start()
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def _connected(self, client, *_):
        client.subscribe([(TOPICS.broadcast, 0), (TOPICS.home("gate", "inbox"), 0)])
        client.publish(TOPICS.home("gate", "presence"), payload("presence", online=True), 1, True)

    def _received(self, client, _, packet):
        self.heard.append(packet)
        message = json.loads(packet.payload)
        named = {key: message[key] for key in ("negotiation", "round")}
        leaf = {"price": "plan", "commitment": "ack"}.get(message["type"])
        if self.shut_at == ("ack" if leaf == "ack" else message["round"]):
            self.is_holding = True
        elif leaf is not None:
            nothing = {"load_kw": [0] * 4, "bound": 0, "probe": 0}
            client.publish(TOPICS.home("gate", leaf), payload(leaf, **named, **nothing))

"""A pilot on a fast clock: real processes and brokers, and made-up houses around them."""

import asyncio
import json
import sys
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from datetime import UTC, datetime

import aiomqtt
import numpy as np
import tomli_w

from gridparley.services.clock import Clock
from protocol.transport.broker import Broker
from protocol.transport.mqtt import Link
from tests.support.environment import free_port, run_cli
from tests.support.house import House
from tests.support.mosquitto import Mosquitto
from tests.support.node_processes import Processes
from tests.support.p1 import Cable, telegram

# Imports take seconds on a busy machine, which would be hours on the clock. So each process
# imports first, and runs its ordinary command line once the file that it is given exists.
_WARM_START = """
import importlib, os, sys, time
gate = sys.argv.pop(1)
importlib.import_module(f"gridparley.services.{sys.argv[1]}.service")
import gridparley.cli, home_node.responses.proximal
print("warm", flush=True)
while not os.path.exists(gate):
    time.sleep(0.02)
gridparley.cli.main()
"""
_TELEGRAM_EVERY_S = 0.04


class WatchedHouse(House):
    """It also keeps what its home shows to the owner."""

    def __init__(self, name, *arguments):
        super().__init__(*arguments)
        self.name, self.shown, self.availability = name, [], None
        self.subscriptions += [f"gridparley/home/{name}/+"]

    def receive(self, packet, now):
        if packet.topic.endswith("/state"):
            self.shown.append(json.loads(packet.payload))
        elif packet.topic.endswith("/availability"):
            self.availability = packet.payload
        else:
            return super().receive(packet, now)
        return []


class Rehearsal(ExitStack):
    def __init__(self, folder, homes):
        """`homes` gives each one's device tables, plugs and battery, or None to `wire` it later."""
        super().__init__()
        self.folder, self.homes, self.houses, self.clock = folder, homes, {}, Clock()
        self.ports = {name: free_port() for name in ("utility", *homes)}
        self.totals, self.telegram_every_s = {}, _TELEGRAM_EVERY_S
        self.longest_stall_s, self.downtime = 0.0, None

    def open(self):
        folder, port = self.folder, free_port()
        names = [word for name in self.homes for word in ("--home", name)]
        assert run_cli("provision", folder / "pilot", "--port", port, *names).returncode == 0
        (folder / "local").mkdir()
        config = folder / "pilot/broker/mosquitto.conf"
        self.broker = self.enter_context(Mosquitto(folder, config, port))
        self.local_broker = self.enter_context(Mosquitto(folder / "local"))
        self.cables = {
            name: self.enter_context(Cable(folder / f"{name}.tty")) for name in self.homes
        }
        self.processes = self.enter_context(Processes(folder))

    def warm(self, name):
        role = "utility" if name == "utility" else "home"
        gate = self.folder / f"gate-{len(self.processes.started)}"
        config = self.folder / f"{name}.toml"
        process = self.processes.start(
            sys.executable, "-c", _WARM_START, gate, role, "--config", config
        )
        process.release = gate.touch
        return process

    def set_clock(self, start, speed, utility_tables):
        self.clock = Clock(speed=speed, start=start, real_start=datetime.now(UTC))
        self._write("utility", utility_tables)
        for name, parts in self.homes.items():
            if parts is not None:
                devices, plugs, battery = parts
                house = WatchedHouse(name, self.clock.now, plugs, battery)
                self.wire(name, tomllib.loads(devices), house)

    def wire(self, name, tables, house):
        """Configure a home, and give it a house: a node with `advance()` and a meter's totals."""
        self.houses[name], self.totals[name] = house, []
        usual = {
            "control": {"enabled": True},
            "home": {"timezone": "Europe/Berlin"},
            "meter": {"kind": "p1", "device": str(self.cables[name].path)},
            "local_broker": {"url": self.local_broker.url},
        }
        self._write(name, usual | tables)

    def metered_kw(self, start, slot_minutes, slots):
        """What each house's meter really counted: a row for each home, a column for each slot."""
        edges_s = start.timestamp() + 60 * slot_minutes * np.arange(slots + 1)
        totals_kwh = [np.interp(edges_s, *np.array(each).T) for each in self.totals.values()]
        return np.diff(totals_kwh) * 60 / slot_minutes

    @asynccontextmanager
    async def living(self):
        with ThreadPoolExecutor(1) as executor:
            broker = Broker(url=self.local_broker.url)
            links = [Link(house, broker, executor) for house in self.houses.values()]
            tasks = [asyncio.create_task(link.run()) for link in links]
            tasks.append(asyncio.create_task(self._meter(executor)))
            try:
                await self.wait_for(lambda: all(link.online.is_set() for link in links))
                yield
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    async def wait_for(self, condition, seconds=45):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, f"it never happened, by {self.clock.now()}"
            await asyncio.sleep(0.02)

    async def until(self, instant):
        left_s = (instant - self.clock.now()).total_seconds() / self.clock.speed
        await self.wait_for(lambda: self.clock.now() >= instant, max(left_s, 0) + 45)

    async def retained_on(self, *patterns):
        """A broker delivers in order, so whatever is retained comes before a mark sent later."""
        async with aiomqtt.Client("127.0.0.1", self.local_broker.port) as client:
            await client.subscribe([(pattern, 0) for pattern in (*patterns, "mark")])
            await client.publish("mark")
            topics = []
            while (topic := (await anext(client.messages)).topic.value) != "mark":
                topics.append(topic)
        return topics

    async def _meter(self, executor):
        def send_telegrams():
            for name, house in self.houses.items():
                at = house.advance()
                self.totals[name].append((at.timestamp(), house.import_kwh - house.export_kwh))
                self.cables[name].send(
                    telegram(house.import_kwh, house.export_kwh, house.power_kw, at)
                )

        while True:
            began = time.monotonic()
            await asyncio.get_running_loop().run_in_executor(executor, send_telegrams)
            await asyncio.sleep(self.telegram_every_s)
            self.longest_stall_s = max(self.longest_stall_s, time.monotonic() - began)

    def _write(self, name, tables):
        common = {
            "version": 1,
            "bundle": f"pilot/nodes/{name}",
            "state_dir": f"state-{name}",
            "http": {"port": self.ports[name]},
            "clock": dict(self.clock),
        }
        (self.folder / f"{name}.toml").write_text(tomli_w.dumps(common | tables))

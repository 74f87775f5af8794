"""One scenario in virtual time, and as real processes on Mosquitto with a fast clock. Linux only.

The processes are `gridparley utility --config` and `gridparley home --config`, with mutual TLS, a
P1 meter on a pseudo-terminal, and the same simulated houses behind a second Mosquitto.

Example: python -m benchmarks.virtual_and_real --homes 5 --days 2 --speed 900
"""

import argparse
import asyncio
import math
import tempfile
from datetime import datetime
from pathlib import Path

import numpy as np

from gridparley import build_scenario, run_days
from gridparley.services.simulation.configuration import household_settings, utility_tables
from gridparley.testbed.days.span import RealDays
from gridparley.testbed.houses.house import House
from protocol.node import Node
from tests.support.node_processes import eventually
from tests.support.rehearsal import Rehearsal

SHARES = {"ev": 0.8, "battery": 0.4, "pv": 0.4, "appliance": 0.6, "heat_pump": 0.2}


class HouseNode(Node):
    """A simulated house on its home's own broker."""

    def __init__(self, house, clock):
        self.name, self.house, self.clock = f"house-{house.home.id}", house, clock
        self.subscriptions = [device.command_topic for device in house.devices]
        self._wake_at = 0.0

    def __getattr__(self, name):
        return getattr(self.house, name)  # the meter's totals and power

    @property
    def wake_at(self):
        return self._wake_at

    def advance(self):
        self.house.advance((at := self.clock.now()).timestamp())
        return at

    def receive(self, packet, now):
        self.advance()
        return self.house.command(packet)

    def tick(self, now):
        self.advance()
        self._wake_at = now + self.house.step_s / self.clock.speed
        return self.house.reports()


def scenario_of(homes, seed):
    tables = {
        "horizon": {"start": datetime(2025, 3, 12, 12), "timezone": "Europe/Berlin"},
        "supply": {"synthetic_prices": True, "slope": 0.02 / homes, "import_limit_kw": 2.2 * homes},
        "population": {"count": homes, "seed": seed, **SHARES},
    }
    return build_scenario(tables)


def real_kw(folder, scenario, days, speed):
    """Each home's metered load by slot."""
    names, horizon = [home.id for home in scenario.homes], scenario.horizon
    utility = utility_tables(scenario, {})
    utility["supply"]["synthetic_prices"] = True
    utility["rounds"] |= {"join_timeout_s": 2, "retry_s": 0.5}
    real_days = RealDays(scenario)
    with Rehearsal(folder, dict.fromkeys(names)) as pilot:
        pilot.open()
        nodes = [pilot.warm(name) for name in ("utility", *names)]
        for node in nodes:
            eventually(node.out.read_text, 300)
        houses = [
            House(real_days, place, scenario.tables.live.step_s) for place in range(len(names))
        ]
        pilot.telegram_every_s = 60 / speed
        pilot.set_clock(horizon.start, speed, utility)
        for house in houses:
            settings = household_settings(scenario, house)
            tables = settings.model_dump(mode="json", by_alias=True, exclude_none=True)
            for device in tables["device"]:
                if device["switch"]["kind"] == "tasmota":
                    device["switch"]["lease_minutes"] = max(15, math.ceil(5 * speed / 60))
            pilot.wire(house.home.id, tables, HouseNode(house, pilot.clock))

        async def live():
            async with pilot.living():
                for node in nodes:
                    node.release()
                await asyncio.sleep(3)
                for house in houses:  # the homes were not listening yet when it first spoke
                    house.report_all()
                await pilot.until(real_days.horizon(days - 1).end)
                await asyncio.sleep(0.5)
            assert all(node.poll() is None for node in nodes), "a process ended; see its log"

        asyncio.run(live())
        return pilot.metered_kw(horizon.start, horizon.slot_minutes, days * horizon.slots)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=5)
    parser.add_argument("--days", type=int, default=2)
    parser.add_argument("--speed", type=float, default=900)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--folder", type=Path, help="a new folder, to keep the logs and the state")
    asked = parser.parse_args()
    scenario = scenario_of(asked.homes, asked.seed)
    result = run_days(scenario, asked.days, control="live")
    virtual = np.array([home.load_kw for home in result.metered_homes.values()])
    with tempfile.TemporaryDirectory() as scratch:
        (folder := asked.folder or Path(scratch)).mkdir(exist_ok=True)
        real = real_kw(folder.resolve(), scenario, asked.days, asked.speed)
    hours, prices = scenario.horizon.slot_hours, result.wholesale_per_kwh
    for label, figure in (
        ("net energy (kWh)", lambda kw: hours * kw.sum()),
        ("imported energy (kWh)", lambda kw: hours * np.maximum(kw, 0).sum()),
        ("energy at wholesale prices", lambda kw: hours * kw.sum(axis=0) @ prices),
        ("peak (kW)", lambda kw: kw.sum(axis=0).max()),
    ):
        ours, theirs = figure(virtual), figure(real)
        print(f"{label}: virtual {ours:.2f}, real {theirs:.2f} ({theirs / ours - 1:+.2%})")
    print(
        "net kWh by home, virtual and real:", *np.round(hours * np.sum([virtual, real], axis=2), 1)
    )


if __name__ == "__main__":
    main()

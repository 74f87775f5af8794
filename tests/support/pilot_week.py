"""Days of a pilot as real processes, with a killed home, a curtailment and a day without utility.

Every other home has its car on a relay, and the rest on an OCPP charger. The houses keep their own
account of the truth, and share no code with the homes or with the simulator.
"""

import asyncio
import json
import math
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from gridparley.runtime.links import alongside
from protocol.node import Packet
from tests.support.bench_home import BERLIN, local
from tests.support.charger import Charger
from tests.support.environment import free_port, run_cli
from tests.support.house import House, Plug
from tests.support.node_processes import eventually
from tests.support.pilot_record import findings_of
from tests.support.rehearsal import Rehearsal

START = local("2026-02-02 14:00")
HOUR, DAY = timedelta(hours=1), timedelta(days=1)
LIMIT_KW_PER_HOME, EVENT_KW_PER_HOME = 2.5, 1.0
PASSWORD = "for the rehearsal"
# From midnight. The night is cheapest just where the curtailment falls.
PRICES = [0.12, 0.1, 0.1, 0.13, 0.16, 0.2, *[0.3] * 11, 0.4, 0.4, 0.4, 0.3, 0.2, 0.16, 0.14]


@dataclass
class Outcome:
    """Lists are by home; the first is the one that was killed."""

    short_kwh: np.ndarray  # by night and home
    true_kw: np.ndarray  # by home and slot, over the span of the findings
    findings: object
    killed_slots: int
    event_kw: np.ndarray  # the feeder's load in the curtailment's slots
    exit_codes: list
    longest_stall_s: float


class MeteringHouse(House):
    """Its plugs report their energy, as Tasmota's do.

    A home that only counted its relay's time would err by each delay of the machine, which is
    minutes on a fast clock.
    """

    def __init__(self, name, report_s, *arguments):
        super().__init__(*arguments)
        self.name, self._report_s, self._report_at = name, report_s, 0.0

    @property
    def wake_at(self):
        return self._report_at

    def tick(self, now):
        packets = super().tick(now)
        if now >= self._report_at:
            self._report_at = now + self._report_s
            for topic, plug in self.plugs.items():
                energy = {"Total": round(100 + plug.got_kwh, 3), "Power": 1000 * plug.drawn_kw}
                packets.append(
                    Packet(f"tele/{topic}/SENSOR", json.dumps({"ENERGY": energy}).encode())
                )
        return packets


class Car:
    """It comes home each evening wanting its energy, and leaves at seven."""

    def __init__(self, number, pilot, lease_minutes):
        self.name, self.need_kwh = f"home-{number + 1:02}", 8 + number % 5
        self.comes = 4 * HOUR + (number % 2) * (number % 7) * HOUR / 2  # after 14:00
        lease = {"lease_minutes": lease_minutes}
        self.tables, self.port, sensors = {}, None, {}
        report_s = max(120 / pilot.clock.speed, 0.05)
        if number % 2:
            self.point, self.port = Charger("CP1", pilot.clock.now, report_s=report_s), free_port()
            self.tables["ocpp"] = {"port": self.port, "password_file": "password"}
            switch = {"kind": "ocpp", "charger": "CP1", "phases": 1}
        else:
            self.point = Plug(self.name, 3.68, wants_kwh=0)
            switch = {"kind": "tasmota", "topic": self.name}
            topic = f"tele/{self.name}/SENSOR"
            sensors["power"] = {"topic": topic, "path": "ENERGY.Power", "unit": "W"}
            sensors["energy"] = {"topic": topic, "path": "ENERGY.Total", "unit": "kWh"}
        car = {"id": "car", "kind": "ev", "energy_kwh": self.need_kwh, "max_kw": 3.68, **sensors}
        self.tables["device"] = [car | {"from": "18:00", "by": "07:00", "switch": switch | lease}]
        plugs, chargers = ([], [self.point]) if self.port else ([self.point], [])
        self.house = MeteringHouse(
            self.name, report_s, pilot.clock.now, plugs, None, base_load(number), chargers
        )

    async def live(self, pilot, days):
        """What it lacked on each morning."""
        short_kwh, point = [], self.point
        for day in range(days):
            await pilot.until(START + day * DAY + self.comes)
            if self.port:
                point.plug_in(self.need_kwh)
            else:
                point.wants_kwh = point.got_kwh + self.need_kwh
            await pilot.until(START + day * DAY + 17 * HOUR)
            short_kwh.append(max(point.wants_kwh - point.got_kwh, 0))
            point.wants_kwh = point.got_kwh
            if self.port:
                point.unplug()
        return short_kwh


def base_load(number):
    def base_kw(at):
        clock = at.astimezone(BERLIN)
        hour, wobble = clock.hour + clock.minute / 60, math.sin(at.timestamp() / 5000 + number)
        return 0.3 + 0.1 * wobble + (0.4 + 0.1 * (number % 4)) * math.exp(-((hour - 19) ** 2) / 5)

    return base_kw


def rehearse(folder, *, homes, days, speed, slot_minutes):
    """`days` must be two or more. The utility is down for the last but one, or else the last."""
    names = [f"home-{number + 1:02}" for number in range(homes)]
    (folder / "password").write_text(PASSWORD)
    utility = {
        "schedule": {"timezone": BERLIN.key, "slot_minutes": slot_minutes},
        "supply": {
            "price_per_kwh": PRICES,
            "slope": 0.01 / homes,
            "import_limit_kw": LIMIT_KW_PER_HOME * homes,
        },
        "mechanism": {"gap": 0.02},
        "rounds": {"join_timeout_s": 2, "retry_s": 0.5},
    }
    with Rehearsal(folder, dict.fromkeys(names)) as pilot:
        pilot.open()
        nodes = [pilot.warm(name) for name in ("utility", *names, "utility", names[0])]
        for node in nodes:
            eventually(node.out.read_text, 60 + 10 * homes)
        pilot.telegram_every_s = max(pilot.telegram_every_s, 60 / speed, 0.005 * homes)
        # The processes need some real seconds to connect and to agree on a first plan.
        lead = min(timedelta(seconds=(5 + homes) * speed), 6 * HOUR)  # after the cars' deadline
        pilot.set_clock(START - lead, speed, utility)
        # A lease must outlast the few real seconds for which a busy machine may stall.
        cars = [Car(number, pilot, max(15, math.ceil(5 * speed / 60))) for number in range(homes)]
        for car in cars:
            pilot.wire(car.name, car.tables, car.house)
        return asyncio.run(_live_through(pilot, nodes, cars, days, slot_minutes))


async def _live_through(pilot, nodes, cars, days, slot_minutes):
    utility, killed, *others, utility_again, killed_again = nodes
    night = START + DAY  # not the curtailment's: nobody sees or sheds a dead home's car
    event = START + (2 if days > 4 else 0) * DAY + 11 * HOUR  # from 01:00 to 03:00
    outage = START + max(days - 2, 1) * DAY - HOUR  # just before the daily negotiation
    first, end = START + 3 * HOUR, START + days * DAY - 2 * HOUR

    async def restart(process, again, down, up):
        await pilot.until(down)
        process.kill_9()
        await pilot.until(up)
        again.release()

    async def curtail():
        await pilot.until(event - 9 * HOUR)
        config = pilot.folder / "utility.toml"
        flags = ["--from", event.isoformat(), "--minutes", 120, "--config", config]
        limit = ["--import-limit-kw", EVENT_KW_PER_HOME * len(cars)]
        done = await asyncio.to_thread(run_cli, "curtail", *flags, *limit)
        assert done.returncode == 0, done.stderr

    def findings():
        state = pilot.folder / "state-utility/utility.db"
        return findings_of(state, start=first.isoformat(), end=end.isoformat())

    chargers = (
        car.point.stay_connected(f"ws://127.0.0.1:{car.port}", PASSWORD) for car in cars if car.port
    )
    async with pilot.living(), alongside(chargers):
        for node in (killed, *others):
            node.release()
        await pilot.wait_for(
            lambda: all("receiving" in x.log.read_text() for x in (killed, *others))
        )
        utility.release()
        *short_kwh, _, _, _ = await asyncio.gather(
            *(car.live(pilot, days) for car in cars),
            # The home is dead all night, from just after its car has come.
            restart(killed, killed_again, night + 5 * HOUR, night + 18 * HOUR),
            restart(utility, utility_again, outage, outage + DAY),
            curtail(),
        )
        await pilot.until(end + 2 * HOUR)
        await asyncio.sleep(5 + len(cars) / 2)  # for the readings of the outage to be delivered
        running = [utility_again, killed_again, *others]
        for node in running:
            node.terminate()
        await pilot.wait_for(lambda: None not in [node.poll() for node in running])
    slot = timedelta(minutes=slot_minutes)
    return Outcome(
        short_kwh=np.transpose(short_kwh),
        true_kw=pilot.metered_kw(first, slot_minutes, (end - first) // slot),
        findings=findings(),
        killed_slots=13 * HOUR // slot,
        event_kw=pilot.metered_kw(event, slot_minutes, 2 * HOUR // slot).sum(axis=0),
        exit_codes=[node.returncode for node in running],
        longest_stall_s=pilot.longest_stall_s,
    )

"""What a home with everything turned on takes from a small computer. Linux only.

It has a car on an OCPP charger, one on a relay, a battery and an appliance. Its page is open, and
it announces itself to Home Assistant. Start-up and memory are those of a real process, with mutual
TLS, a P1 meter on a pseudo-terminal and a real utility; its days pass on a fast clock.
Writes are counted on the same cores in this process, at one reading a second of virtual time.

Example: python -m benchmarks.home_footprint --days 30
"""

import argparse
import asyncio
import logging
import tempfile
import time
import urllib.request
from datetime import timedelta
from pathlib import Path
from statistics import median

from gridparley.runtime.links import alongside
from tests.support.bench_home import BATTERY, CAR, WASHER, Bench, local
from tests.support.charger import Charger
from tests.support.environment import GRIDPARLEY, free_port
from tests.support.house import Inverter, Plug
from tests.support.node_processes import eventually, scraped
from tests.support.rehearsal import Rehearsal

DEVICES = CAR + WASHER + BATTERY
SECRET = "for the benchmark"
PAGE_PORT, OCPP_PORT = free_port(), free_port()
EVERYTHING = f"""
page = {{ port = {PAGE_PORT}, secret_file = "secret" }}
ocpp = {{ port = {OCPP_PORT}, password_file = "secret" }}
{DEVICES}
[[device]]
id = "van"
kind = "ev"
energy_kwh = 20
max_kw = 11
from = "18:00"
by = "07:00"
switch = {{ kind = "ocpp", charger = "CP1", phases = 3 }}
""".replace('topic = "car" }', 'topic = "car", lease_minutes = 600 }')
UTILITY = {
    "schedule": {"timezone": "Europe/Berlin"},
    "supply": {"synthetic_prices": True, "slope": 0.01},
    "rounds": {"join_timeout_s": 1, "retry_s": 0.5},
}
START = "2026-10-05 14:00"
MB = 1e6


def counters(path):
    pairs = (line.split(":") for line in Path(path).read_text().splitlines())
    return {key: value.split()[0] for key, value in pairs if value.strip()}


def resident_mb(process, key="VmRSS"):
    return 1024 * int(counters(f"/proc/{process.pid}/status")[key]) / MB


def fetch(port, path):
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/{path}") as response:
        return response.read()


def start_home(pilot):
    """The process, the seconds until it is healthy on both brokers, and the CPU time of those."""
    began, port = time.perf_counter(), pilot.ports["a"]
    home = pilot.processes.start(*GRIDPARLEY, "home", "--config", pilot.folder / "a.toml")
    eventually(lambda: fetch(port, "healthz"))
    return home, time.perf_counter() - began, scraped(port)["process_cpu_seconds_total"]


async def live(pilot, days):
    start = pilot.clock.now()
    pilot.processes.start(*GRIDPARLEY, "utility", "--config", pilot.folder / "utility.toml")
    charger = Charger("CP1", pilot.clock.now, phases=3)
    charger.plug_in()
    pilot.houses["a"].chargers.append(charger)
    connection = charger.stay_connected(f"ws://127.0.0.1:{OCPP_PORT}", SECRET)
    async with pilot.living(), alongside([connection]):
        home, *_ = await asyncio.to_thread(start_home, pilot)
        daily_mb = []
        for day in range(1, days + 1):
            for hour in range(3, 25, 3):
                await pilot.until(start + timedelta(days=day - 1, hours=hour))
                await asyncio.to_thread(fetch, PAGE_PORT, "overview")
                await asyncio.to_thread(fetch, pilot.ports["a"], "metrics")
            daily_mb.append(resident_mb(home))
    plans = home.log.read_text().count("took on the plan")
    print(f"resident: at most {resident_mb(home, 'VmHWM'):.1f} MB (target 100), over {plans} plans")
    print(f"  the charger was sent {len(charger.calls):,} calls")
    shown = sorted({*range(0, days, 5), days - 1})
    print("  by day:", ", ".join(f"{day + 1}: {daily_mb[day]:.1f}" for day in shown))


def measure_process(folder, days, speed):
    (folder / "secret").write_text(SECRET)
    homes = {"a": (EVERYTHING, [Plug("car", 4), Plug("washer", 2)], Inverter(10, 5))}
    with Rehearsal(folder, homes) as pilot:
        pilot.open()
        pilot.set_clock(local(START), 1, UTILITY)
        starts = []
        for _ in range(5):
            home, *seconds = start_home(pilot)
            starts.append(seconds)
            home.kill_9()
        wall_s, cpu_s = map(median, zip(*starts, strict=True))
        print(f"ready: {wall_s:.2f} s (target 2), {cpu_s:.2f} s of CPU; the median of 5")
        pilot.set_clock(local(START), speed, UTILITY)
        asyncio.run(live(pilot, days))


def measure_writes(folder):
    logging.basicConfig(
        filename=folder / "log", level=logging.INFO, format="%(asctime)s %(message)s"
    )
    plugs = [Plug("car", 4), Plug("washer", 2)]
    bench = Bench(folder, DEVICES, plugs, START, battery=Inverter(10, 5), tick_s=10)
    bench.beat_s = 1
    bench.boot().wait(seconds=1)
    before = counters("/proc/self/io")
    for hours in (16, 8):
        bench.negotiate(pull=0.4)
        bench.wait(hours=hours)
    readings = bench.household.metering.readings
    bench.stop()
    after = counters("/proc/self/io")
    size, calls = (int(after[key]) - int(before[key]) for key in ("wchar", "syscw"))
    print(
        f"written for {readings:,} readings, logs included: {size / MB:.1f} MB (target 20); "
        f"{(size + 4096 * calls) / MB:.1f} MB if each write cost a further page"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--speed", type=float, default=20_000, help="of the clock")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        measure_process(Path(first), options.days, options.speed)
        measure_writes(Path(second))


if __name__ == "__main__":
    main()

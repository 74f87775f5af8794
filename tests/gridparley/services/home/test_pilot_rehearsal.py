"""Three nights of a pilot, the second of them with the autumn change of the clocks.

Friday night one home is killed while its car charges and its washer runs. On Saturday the
utility's broker goes down before the day's negotiation, and stays down until the plan has run
out. Power is cheapest early in each window, so a process may stall for seconds and no deadline
is missed. What is asserted of minimum times and whole runs is exact, however slow the machine.
"""

import asyncio
from contextlib import closing
from datetime import timedelta
from itertools import pairwise

import pytest

from home_node.store import HomeStore
from tests.support.bench_home import BATTERY, CAR, WASHER, local
from tests.support.house import Inverter, Plug
from tests.support.node_processes import eventually, scraped
from tests.support.rehearsal import Rehearsal

pytestmark = pytest.mark.slow

SPEED = 6000
HOUR = timedelta(hours=1)
NIGHTS = [
    (local(f"2026-10-{day} 18:00"), local(f"2026-10-{day + 1} 07:00")) for day in (23, 24, 25)
]
# From midnight: cheap from 21:00 to 02:00, and dearest in the early evening.
PRICES = [0.12, 0.13, 0.2, 0.22, 0.24, 0.26, *[0.3] * 11, 0.4, 0.4, 0.4, 0.3, 0.11, 0.1, 0.11]
UTILITY = {
    "schedule": {"timezone": "Europe/Berlin", "slot_minutes": 60, "again_at": []},
    "supply": {"price_per_kwh": PRICES, "slope": 0.002},
    "mechanism": {"gap": 0.02},
    "rounds": {"join_timeout_s": 5, "retry_s": 0.5, "quorum": 1},
}
RELAY_TIMES = ", min_on_minutes = 20, min_off_minutes = 20 }"


async def test_a_pilot_of_three_days(tmp_path):
    car, washer, van, battery = Plug("car", 4), Plug("washer", 2), Plug("van", 4), Inverter(10, 5)
    homes = {
        "elm": ((CAR + WASHER).replace(" }", RELAY_TIMES) + BATTERY, [car, washer], battery),
        "oak": (CAR.replace("car", "van").replace(" }", RELAY_TIMES), [van], None),
    }
    with Rehearsal(tmp_path, homes) as pilot:
        pilot.open()
        nodes = [pilot.warm(name) for name in ("utility", "elm", "oak", "elm")]
        for node in nodes:
            eventually(node.out.read_text)
        pilot.set_clock(local("2026-10-23 14:00"), SPEED, UTILITY)
        async with pilot.living():
            charged_kwh, metrics, stopped_at = await live_through(pilot, nodes, car, washer, van)
    late = timedelta(seconds=SPEED * (1 + pilot.longest_stall_s))

    for plug in (car, van):
        got_kwh = [after - before for before, after in pairwise([0, *charged_kwh[plug.topic]])]
        assert min(got_kwh) >= 10 - 1e-3, (plug.topic, got_kwh)
        # What the home did not see while it was down, it gives again.
        assert max(got_kwh) <= 10 + 4 * (pilot.downtime + late) / HOUR
        assert plug.is_on  # its safe state
    assert [night_of(start) for start, _ in washer.runs()] == [0, 1, 2]
    for (start, end), (opens, closes) in zip(washer.runs(), NIGHTS, strict=True):
        assert opens + HOUR <= start <= closes - HOUR - timedelta(minutes=70)
        assert end - start >= timedelta(minutes=70)
    assert battery.power_kw == 0

    for plug in (car, washer, van):
        switchings = [(at, on) for at, on in plug.switchings if at < stopped_at]
        assert all(night_of(at, late) is not None for at, _ in switchings), switchings
        spells = [later - sooner for (sooner, _), (later, _) in pairwise(switchings)]
        assert min(spells) >= timedelta(minutes=20)
    for house in pilot.houses.values():
        commands = [packet for _, packet in house.heard if packet.topic.startswith("cmnd/")]
        assert {packet.payload for packet in commands} == {b"", b"ON", b"OFF"}
        assert not any(
            each["by_hand"] == "ON" for one in house.shown for each in one["devices"].values()
        )
        assert house.availability == b"offline"

    with closing(HomeStore(tmp_path / "state-elm/home.db", read_only=True)) as store:
        assert store.history()[-1].horizon.start < NIGHTS[0][1]  # from before the reboot
    assert metrics["home_meter_readings_total"] > 100
    assert metrics["home_history_slots"] > 48


async def live_through(pilot, nodes, car, washer, van):
    utility, elm, oak, elm_again = nodes
    house, charged_kwh = pilot.houses["elm"], {"car": [], "van": []}

    async def note_mornings():
        for _, closes in NIGHTS:
            await pilot.until(closes)
            for plug in (car, van):
                charged_kwh[plug.topic].append(plug.got_kwh)

    mornings = asyncio.create_task(note_mornings())
    for node in (utility, elm, oak):
        node.release()
    await pilot.wait_for(lambda: house.shown and house.shown[-1]["mode"] == "following")

    await pilot.wait_for(lambda: washer.switchings and car.got_kwh > 2)
    elm.kill_9()
    killed_at = pilot.clock.now()
    await pilot.wait_for(lambda: house.availability == b"offline")
    elm_again.release()
    await pilot.wait_for(lambda: house.availability == b"online")
    pilot.downtime = pilot.clock.now() - killed_at

    await pilot.until(local("2026-10-24 08:00"))
    pilot.broker.kill()
    await pilot.wait_for(lambda: house.shown[-1]["mode"] == "alone")
    assert house.shown[-1]["connected"] == "OFF"
    await asyncio.to_thread(pilot.broker.start)
    await pilot.wait_for(lambda: house.shown[-1]["mode"] == "following")

    await mornings
    await pilot.until(NIGHTS[-1][1] + HOUR)
    await asyncio.to_thread(
        eventually, lambda: scraped(pilot.ports["utility"])["utility_homes_metered"] == 2
    )
    metrics = await asyncio.to_thread(scraped, pilot.ports["elm"])
    stopped_at = pilot.clock.now()
    for node in (utility, elm_again, oak):
        node.terminate()
    await pilot.wait_for(lambda: None not in [node.poll() for node in nodes])
    assert [node.returncode for node in (utility, elm_again, oak)] == [0, 0, 0]
    await pilot.wait_for(lambda: all(h.availability == b"offline" for h in pilot.houses.values()))
    assert await pilot.retained_on("cmnd/#", "battery/#") == []
    return charged_kwh, metrics, stopped_at


def night_of(at, late=timedelta()):
    inside = (opens <= at <= closes + late for opens, closes in NIGHTS)
    return next((night for night, is_inside in enumerate(inside) if is_inside), None)

"""What a home tells the utility of its equipment, and how soon it acts on its meter."""

import shutil
from collections import Counter
from types import SimpleNamespace

import pytest

from home_node.drivers.meters.reading import MeterReading
from home_node.ems.metrics import household_health
from tests.support.bench_home import CAR
from tests.support.house import Plug

METER = SimpleNamespace(faults=Counter())


def break_the_meter(bench, monkeypatch):
    monkeypatch.setattr(bench.household, "metered", lambda reading: None)


def break_the_switch(bench, monkeypatch):
    bench.house.plugs["car"].is_reachable = False


def lose_the_broker(bench, monkeypatch):
    bench.network.disconnect(bench.node)


def set_the_clock(bench, monkeypatch):
    bench.clock.wrong_by, bench.clock.is_synchronised = bench.now() - bench.start, False


def fill_the_disk(bench, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: SimpleNamespace(free=20_000_000))


@pytest.mark.parametrize(
    ("fault", "failing"),
    [
        (lambda bench, monkeypatch: None, set()),
        (break_the_meter, {"meter_ok"}),
        (break_the_switch, {"switches_ok"}),
        (lose_the_broker, {"switches_ok"}),
        (set_the_clock, {"clock_ok"}),
        (fill_the_disk, {"disk_ok"}),
    ],
)
def test_each_fault_shows_in_its_own_place(bench_for, monkeypatch, fault, failing):
    bench = bench_for(CAR, Plug("car", 4)).boot()
    bench.wait(minutes=10)
    fault(bench, monkeypatch)
    bench.wait(minutes=35)
    health = household_health(bench.household, METER, bench.network.now)
    assert {key for key, value in health if key.endswith("_ok") and not value} == failing
    assert health.software and health.disk_free_mb % 100 == 0


def test_a_reading_brings_the_next_decision_within_a_second(bench_for):
    bench = bench_for(CAR, Plug("car", 4)).boot()
    bench.wait(seconds=90)
    node, now = bench.node, bench.network.now
    node.tick(now)
    assert node.wake_at == now + 60
    node.metered(MeterReading(power_kw=9))
    assert node.wake_at == now + 1

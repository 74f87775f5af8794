"""The discovery message, read as Home Assistant reads it."""

import json
import re
from datetime import datetime

import pytest
from jinja2 import StrictUndefined, Template

from home_node.ems.wishes import deadline_of
from protocol.node import Node
from tests.support.bench_home import CAR, WASHER, local
from tests.support.house import Plug

CONFIG = "homeassistant/device/gridparley_h/config"
NEED = "gridparley/home/h/car/need/set"


@pytest.fixture
def bench(bench_for):
    named = CAR + 'name = "{{ Zoë\'s }} car"'
    return bench_for(named + WASHER, Plug("car", 4), Plug("washer", 2))


def entities(bench):
    config = json.loads(bench.onlooker.last[CONFIG])
    state = json.loads(bench.onlooker.last[config["state_topic"]])
    return {
        each["name"]: each
        | {
            "value": Template(each.get("value_template", ""), undefined=StrictUndefined).render(
                value_json=state
            )
        }
        for each in config["components"].values()
    }


def test_the_device_has_what_home_assistant_requires(bench):
    bench.boot().wait(seconds=1)
    config = json.loads(bench.onlooker.last[CONFIG])
    assert config["device"]["identifiers"] and config["origin"]["name"]
    components = config["components"]
    assert all(
        re.fullmatch(r"[\w-]+", key) and each["platform"] for key, each in components.items()
    )
    assert len({each["unique_id"] for each in components.values()}) == len(components)
    assert entities(bench)["Price now"]["value"] == "None"
    assert bench.onlooker.last[config["availability_topic"]] == b"online"
    bench.kill()
    bench.wait(seconds=1)
    assert bench.onlooker.last[config["availability_topic"]] == b"offline"


def test_the_entities_show_the_plan_and_the_switches_work(bench):
    bench.boot().negotiate()
    bench.wait(minutes=2)
    shown = entities(bench)
    assert float(shown["Price now"]["value"]) == pytest.approx(0.29)
    assert float(shown["Planned power"]["value"]) == pytest.approx(
        bench.store.committed.plan.load_kw[0], abs=1e-3
    )
    assert datetime.fromisoformat(shown["washer next start"]["value"]) == local("2026-01-15 01:30")
    assert (shown["Utility"]["value"], shown["Mode"]["value"]) == ("ON", "following")
    for name in ("Opt out for a day", "{{ Zoë's }} car charge now"):
        for word in ("ON", "OFF"):
            bench.say(shown[name]["command_topic"], word)
            assert entities(bench)[name]["value"] == word


def test_it_announces_itself_again_when_home_assistant_starts(bench):
    bench.boot().wait(seconds=1)
    del bench.onlooker.last[CONFIG]
    bench.say("homeassistant/status", "online")
    bench.wait(seconds=5)
    assert CONFIG in bench.onlooker.last


def test_a_need_is_set_one_entity_at_a_time_and_taken_back(bench):
    def values():
        shown = entities(bench)
        return float(shown[f"{car} energy needed"]["value"]), shown[f"{car} needed by"]["value"]

    car = "{{ Zoë's }} car"
    bench.boot().negotiate()
    bench.wait(minutes=2)
    assert values() == (10, "07:00")
    shown = entities(bench)
    bench.say(shown[f"{car} energy needed"]["command_topic"], "14")
    bench.say(shown[f"{car} needed by"]["command_topic"], "5:30")
    assert values() == (14, "05:30")
    bench.say(shown[f"{car} back to usual"]["command_topic"], "PRESS")
    assert values() == (10, "07:00")
    bench.say(NEED, '{"energy_kwh": 6, "by": "2026-01-14T22:00"}')
    bench.until("2026-01-14 22:00")
    assert bench.house.plugs["car"].got_kwh == pytest.approx(6, abs=0.35)


@pytest.mark.parametrize(
    "payload",
    [
        "soon",
        '{"energy_kwh": true, "by": "07:00"}',
        '{"energy_kwh": NaN, "by": "07:00"}',
        '{"energy_kwh": -1, "by": "07:00"}',
        '{"energy_kwh": 1e300, "by": "07:00"}',
        '{"energy_kwh": 5, "by": "25:00"}',
        '{"energy_kwh": 5, "by": "2026-01-15"}',
        '{"energy_kwh": 5, "by": "0001-01-01T00:00"}',
        '{"energy_kwh": 5, "by": "9999-12-31T23:59"}',
    ],
)
def test_a_wish_that_makes_no_sense_changes_nothing_and_is_explained(bench, payload):
    bench.boot().wait(minutes=1)
    bench.say(NEED, payload)
    assert bench.shown["devices"]["car"]["need_kwh"] == 10
    assert (bench.shown["has_warning"], bench.shown["warning"][-1]) == ("ON", ".")
    bench.wait(minutes=4)
    assert bench.shown["has_warning"] == "OFF"


@pytest.mark.parametrize(
    ("now", "text", "deadline"),
    [
        ("2026-01-14 17:00", "7:00", "2026-01-15 07:00"),
        ("2026-01-14 17:00", "17:30", "2026-01-14 17:30"),
        ("2026-01-14 17:00", "2026-01-16T06:00Z", "2026-01-16 07:00"),
        ("2026-03-28 17:00", "02:30", "2026-03-29 03:00"),
    ],
)
def test_a_deadline_is_by_the_homes_clock(now, text, deadline):
    assert deadline_of(text, local(now), "Europe/Berlin") == local(deadline)


def test_a_device_that_left_the_file_is_removed_from_home_assistant(bench):
    class HomeAssistant(Node):
        """It keeps an entity until that comes as nothing but its platform."""

        name, subscriptions, known = "home assistant", (CONFIG,), frozenset()

        def receive(self, packet, now):
            parts = json.loads(packet.payload)["components"] if packet.payload else None
            gone = {key for key, each in (parts or {}).items() if list(each) == ["platform"]}
            self.known = self.known.union(parts) - gone if parts else frozenset()
            return []

    watcher = HomeAssistant()
    bench.network.connect(watcher)
    bench.boot().wait(seconds=1)
    before = watcher.known
    bench.kill()
    del bench.tables["device"][0]
    bench.boot().wait(seconds=1)
    assert "car_charge_now" in before
    assert watcher.known == {key for key in before if not key.startswith("car_")}
    assert set(json.loads(bench.onlooker.last[CONFIG])["components"]) == watcher.known
    bench.kill()
    bench.tables["home_assistant"] = {"discovery": False}
    bench.boot().wait(seconds=1)
    assert not watcher.known

"""The discovery message, read as Home Assistant reads it."""

import json
import re
from datetime import datetime

import pytest
from jinja2 import StrictUndefined, Template

from tests.support.bench_home import CAR, WASHER, local
from tests.support.house import Plug

CONFIG = "homeassistant/device/gridparley_h/config"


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
            "value": Template(each["value_template"], undefined=StrictUndefined).render(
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

"""`gridparley curtail`: what a request means, and the command against real processes."""

import json
import stat
import subprocess

import paho.mqtt.publish
import pytest
import tomli_w

from gridparley.services.utility.curtailment import carry_out
from protocol.common.errors import InputError
from tests.support.compose import eventually, fetch
from tests.support.environment import GRIDPARLEY, free_port
from tests.support.field_utility import berlin, write_config
from tests.support.small_street import invoke
from utility_node.live.events import Curtailment, LimitSchedule
from utility_node.market.limits import Limits

pytestmark = pytest.mark.slow

NOW = berlin("2026-03-28T17:10")


def schedule():
    return LimitSchedule(lambda horizon: Limits.of(horizon.slots, 9), "Europe/Berlin")


def ask(limits, **request):
    return carry_out(json.dumps(request).encode(), limits, NOW).curtailments


@pytest.mark.parametrize(
    ("times", "start", "end"),
    [
        ({"minutes": 30}, "28T17:10", "28T17:40"),
        ({"until": "19:00"}, "28T17:10", "28T19:00"),
        ({"until": "7:00"}, "28T17:10", "29T07:00"),
        ({"start": "17:00", "until": "19:00"}, "28T17:10", "28T19:00"),
        ({"start": "16:00", "minutes": 60}, "29T16:00", "29T17:00"),
        ({"start": "23:00", "until": "02:30"}, "28T23:00", "29T03:00"),  # the clocks skip 02:30
        ({"start": "2026-03-30 11:00", "until": "15:00"}, "30T11:00", "30T15:00"),
        ({"start": "2026-03-30T11:00Z", "minutes": 60}, "30T13:00", "30T14:00"),
    ],
)
def test_times_mean_the_first_span_that_has_yet_to_end(times, start, end):
    (added,) = ask(schedule(), import_limit_kw=5, **times)
    assert (added.start, added.end) == (berlin(f"2026-03-{start}"), berlin(f"2026-03-{end}"))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"minutes": 30}, "give --import-limit-kw"),
        ({"import_limit_kw": 5}, "either --until or --minutes"),
        ({"import_limit_kw": -5, "minutes": 5}, "from 0 upwards"),
        ({"import_limit_kw": 5, "minutes": 1e300}, "a year at the most"),
        ({"import_limit_kw": 5, "until": "noon"}, "is no time"),
        ({"import_limit_kw": 5, "until": "1900"}, "is no time"),
        ({"import_limit_kw": 5, "until": "2026-03-27T10:00"}, "after now"),
        ({"import_limit_kw": 5, "until": "9999-12-31T23:59"}, "check the date"),
        ({"import_limit_kw": 5, "start": "19:00", "until": "19:00"}, "are the same"),
        ({"import_kw": 5}, "import_kw"),
        ({"cancel": "x"}, "no curtailment 'x'"),
        ({"cancel": "vtn-1"}, "cancelled there"),
    ],
)
def test_a_bad_request_is_explained_and_changes_nothing(keys, said):
    limits = schedule()
    limits.replace("openadr", [Curtailment("vtn-1", NOW, berlin("2026-03-29T00:00"), 7)], NOW)
    with pytest.raises(InputError, match=said):
        ask(limits, **keys)
    assert [(each.id, each.state) for each in ask(limits)] == [("vtn-1", "in force")]


@pytest.mark.parametrize(("limit_kw", "warns"), [(5, False), (25000, True)])
def test_a_limit_that_changes_nothing_is_warned_of(limit_kw, warns):
    request = json.dumps({"import_limit_kw": limit_kw, "export_limit_kw": 1, "minutes": 10})
    _, *more = carry_out(request.encode(), schedule(), NOW).lines()
    assert ["is 9 kW already" in line for line in more] == [True] * warns


def test_the_lowest_of_overlapping_limits_holds_and_each_has_its_own_id():
    limits = schedule()
    ids = [ask(limits, import_limit_kw=kw, minutes=60)[0].id for kw in (3, 5, 20)]
    assert (len(set(ids)), limits.at(NOW)[1]) == (3, 3)
    ask(limits, cancel=ids[0])
    assert limits.at(NOW)[1] == 5


def test_a_running_utility_takes_it_keeps_it_and_measures_it_on_its_meter(tmp_path, mosquitto):
    ports = {"utility": free_port(), "aggregator": free_port()}
    meter = {
        "meter": {"kind": "mqtt", "topic": "feeder", "power": {"unit": "kW"}},
        "meter_broker": {"url": mosquitto.url},
    }
    config = write_config(
        tmp_path,
        broker={"url": mosquitto.url},
        supply={"price_file": None, "synthetic_prices": True},
        http={"port": ports["utility"]},
        **meter,
    )
    (tmp_path / "north.toml").write_text(tomli_w.dumps(meter))
    north = ["--id", "north", "--broker", mosquitto.url, "--config", tmp_path / "north.toml"]
    processes = [
        subprocess.Popen(
            [*GRIDPARLEY, "aggregator", *north, "--metrics-port", str(ports["aggregator"])]
        )
    ]

    def shows(role, line):
        paho.mqtt.publish.single("feeder", "250", hostname="127.0.0.1", port=mosquitto.port)
        return f"gridparley_{role}_{line}\n" in fetch(f"http://127.0.0.1:{ports[role]}/metrics")

    def start_utility():
        processes.append(subprocess.Popen([*GRIDPARLEY, "utility", "--config", config]))
        eventually(lambda: shows("utility", "load_kw 250.0"), 90)

    def curtail(*flags):
        return invoke("curtail", "--config", config, *flags)

    try:
        start_utility()
        assert stat.S_IMODE((tmp_path / "state/curtail.secret").stat().st_mode) == 0o600
        (tmp_path / "guess").write_text("not-the-secret")
        flags = ("--import-limit-kw", "200", "--minutes", "60")
        with pytest.raises(InputError, match="does not accept the secret"):
            curtail(*flags, "--secret-file", tmp_path / "guess")
        (added,) = json.loads(curtail(*flags, "--json").stdout)["curtailments"]
        processes[-1].kill()
        processes[-1].wait()
        start_utility()
        assert shows("utility", "import_limit_kw 200.0")
        said = curtail("--cancel", added["id"]).stdout
        assert "(cancelled)" in said
        eventually(lambda: "a mean of 250.0 kW" in curtail().stdout, 10)
        assert not shows("utility", "import_limit_kw 200.0")
        eventually(lambda: shows("aggregator", "load_kw 250.0"), 60)
    finally:
        for process in processes:
            process.kill()
            process.wait()

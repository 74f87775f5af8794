"""`[network]` in the utility's file: its check, its OpenADR events, and a process on Mosquitto."""

import json
import subprocess

import numpy as np
import pytest
import tomli_w

from gridparley.data.openadr import capacity_limit_event
from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from gridparley.services.utility.check import findings
from gridparley.services.utility.setup import UtilitySetup
from protocol.common.errors import InputError
from tests.support.compose import eventually, fetch
from tests.support.environment import GRIDPARLEY, free_port
from tests.support.field_utility import berlin, write_config
from tests.support.placed_homes import is_every_corner_safe, village, village_table
from tests.support.vtn import Vtn

SUPPLY = {"price_file": None, "synthetic_prices": True}


def checked(folder, enrolled, **tables):
    provision(folder / "pilot", Request(homes=list(enrolled)))
    path = write_config(folder, broker=None, bundle="pilot/nodes/utility", supply=SUPPLY, **tables)
    return "\n".join(findings(UtilitySetup(path)))


def test_the_check_describes_the_network_and_names_homes_that_are_not_enrolled(tmp_path):
    said = checked(tmp_path, "abc", network=village_table(), mechanism={"name": "decentralized"})
    assert "decentralized does not plan for the network" in said
    assert "Network: 12 buses and 4 homes, kept within ±6%" in said
    assert "not enrolled, so counted as a fixed load: d." in said


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"network": village_table("a")}, r"\[network\]: no load or bus is given for b; give one"),
        ({"network": village_table() | {"homes": {"a": {"phases": "a"}}}}, "given for a, b"),
        ({"network": village_table(file="gone.json")}, "gone.json"),
        ({"network": village_table(margin_pu=0.06)}, "margin_pu leaves nothing"),
        ({"openadr": {"envelopes_file": "e.json"}}, r"needs a \[network\]"),
    ],
)
def test_a_mistake_in_the_network_is_named_with_its_file(tmp_path, tables, said):
    with pytest.raises(InputError, match=f"utility.toml.*{said}"):
        checked(tmp_path, "ab", **tables)


def values(event, kind):
    return [
        sum(each["values"][0] for each in interval["payloads"] if each["type"] == kind)
        for interval in event["intervals"]
    ]


@pytest.mark.parametrize(("version", "schema"), [("3.0.1", "event"), ("3.1.0", "eventRequest")])
def test_capacity_limits_meet_the_schemas_and_are_never_negative(version, schema):
    starts = [berlin(f"2026-01-15T0{hour}:00") for hour in range(3)]
    event = capacity_limit_event(starts, 60, [4, 7, -1], [2, -3, 5], "elm-12")
    Vtn(version).check(event, {"$ref": f"#/components/schemas/{schema}"})
    assert values(event, "IMPORT_CAPACITY_LIMIT") == [4, 7, 0]
    assert values(event, "EXPORT_CAPACITY_LIMIT") == [2, 0, 5]
    assert (values(event, "LEAST_IMPORT"), values(event, "LEAST_EXPORT")) == ([0, 3, 0], [0, 0, 1])


def test_it_negotiates_over_mqtt_and_writes_envelopes_that_are_safe(tmp_path, mosquitto):
    port, car = (
        free_port(),
        {"kind": "ev", "energy_kwh": 20, "max_kw": 7, "from": "18:00", "by": "07:00"},
    )
    config = write_config(
        tmp_path,
        broker={"url": mosquitto.url},
        homes=4,
        clock={"start": berlin("2026-01-14T15:00")},
        supply=SUPPLY | {"slope": 0.001},
        rounds={"quorum": 1, "round_timeout_s": 30, "retry_s": 1},
        http={"port": port},
        network=village_table(),
        openadr={"envelopes_file": "envelopes.json"},
    )
    homes = [{"id": name, "base_load_kw": 0.3, "device": [car]} for name in "abcd"]
    horizon = {"start": "2026-01-14T12:00", "timezone": "Europe/Berlin"}
    scenario = {"horizon": horizon, "supply": {"synthetic_prices": True}, "home": homes}
    (tmp_path / "homes.toml").write_text(tomli_w.dumps(scenario))
    processes = [
        subprocess.Popen([*GRIDPARLEY, "utility", "--config", config]),
        subprocess.Popen(
            [*GRIDPARLEY, "fleet", tmp_path / "homes.toml", "--broker", mosquitto.url]
        ),
    ]
    try:
        eventually((tmp_path / "envelopes.json").exists, 60)
        status = json.loads(fetch(f"http://127.0.0.1:{port}/status"))
    finally:
        for process in processes:
            process.kill()
            process.wait()
    assert status["last_negotiation"]["status"] == "converged"
    assert status["network"]["homes_with_envelopes"] == 4
    events = json.loads((tmp_path / "envelopes.json").read_text())
    assert [each["eventName"] for each in events] == [f"envelope of {name}" for name in "abcd"]
    import_kw, export_kw = (
        np.array([np.subtract(values(each, most), values(each, least)) for each in events])
        for most, least in (
            ("IMPORT_CAPACITY_LIMIT", "LEAST_EXPORT"),
            ("EXPORT_CAPACITY_LIMIT", "LEAST_IMPORT"),
        )
    )
    assert is_every_corner_safe(village(), import_kw, export_kw)
    assert (import_kw.sum(axis=1) > 20).all()

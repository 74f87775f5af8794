import re
from collections import Counter
from datetime import timedelta

import numpy as np
import pytest
from pytest import approx

from gridparley.scenario import tables
from gridparley.scenario.resolve import build_scenario, load_scenario
from home_node.devices.base import device_class
from home_node.home import Home
from protocol.common.errors import InputError
from tests.support.data_files import write_loads
from tests.support.environment import ROOT, run_cli

PLAIN = """name = "Zürich"
[horizon]
start = 2025-01-15T12:00:00
timezone = "Europe/Berlin"
hours = 2
slot_minutes = 60
[supply]
price_per_kwh = [0.11, 0.09]
[[home]]
id = "a"
base_load_kw = 0.3
[[home.device]]
kind = "ev"
energy_kwh = 12
max_kw = 7
by = "13:30"
"""
DAY = {"horizon": {"start": "2025-01-15T12:00"}, "supply": {"price_per_kwh": 0.1}}


def loaded(folder, text, encoding="utf-8"):
    (folder / "s.toml").write_bytes(text.encode(encoding))
    return load_scenario(folder / "s.toml")


def meaning(scenario):
    homes = [home.model_dump() for home in scenario.homes]
    return scenario.tables.name, scenario.horizon, scenario.supply.price_per_kwh.tolist(), homes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_reads_the_same(tmp_path, encoding):
    assert meaning(loaded(tmp_path, PLAIN, encoding)) == meaning(loaded(tmp_path, PLAIN))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("\n", "\r\n"),
        ("\n", "\r"),
        (" = ", "\u00a0=\u00a0"),
        ('"ev"', "“ev”"),
        ('"13:30"', "13:30:00"),
        ('"13:30"', '"1:30 pm"'),
        ("hours = 2", "end = 2025-01-15T14:00:00"),
        ("2025-01-15T12:00:00", "2025-01-15T11:00:00Z"),
        ("2025-01-15T12:00:00", '"15.01.2025 12:00"'),
        ("2025-01-15T12:00:00", '"1/15/2025 12:00"'),
    ],
)
def test_other_spellings_read_the_same(tmp_path, old, new):
    assert meaning(loaded(tmp_path, PLAIN.replace(old, new))) == meaning(loaded(tmp_path, PLAIN))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_kw", "maxkw", r"home 1 \('a'\), device 1 \('ev'\): unknown .* mean 'max_kw'"),
        ("max_kw = 7", "", r"device 1 \('ev'\): 'max_kw' is missing; add it"),
        ("max_kw = 7", "max_kw = -7", r"max_kw: it must be greater than 0, not -7"),
        ("max_kw = 7", "max_kw = nan", r"max_kw: it must be"),
        ("max_kw = 7", "max_kw = 3,7", r"line 15.*with a decimal point"),
        ('"ev"', '"batery"', r"did you mean 'battery'"),
        ('"13:30"', '"25:00"', r"by: '25:00' is no clock time"),
        ('"13:30"', "13:30", r"line 16.*clock times go in quotes"),
        ("= 0.3", "= [1, 2, 3]", r"home 'a': base_load_kw has 3 values but the horizon has 2"),
        ("= 0.3", '= "0,3"', "base_load_kw: give a number.*no quotes"),
        (PLAIN, " ", "the file is empty"),
        ("0.09]", "nan]", r"\[supply\], price_per_kwh: value 2 must be a finite"),
        ("price_per_kwh = [0.11, 0.09]", "", r"\[supply\]: there are no prices; give one of"),
        ("price_per_kwh = [0.11, 0.09]", "price_file = 'x.csv'", r"\[supply\]: .*x.csv: there is"),
        ("price_per_kwh = [0.11, 0.09]", r'price_file = "C:\prices"', "single quotes"),
        ("[supply]", "[suply]", "did you mean 'supply'"),
        ("[[home]]", "[home]", r"\[\[double brackets\]\]"),
        ("[supply]", "[[supply]]", r"one table, under \[supply\]"),
        ("Europe/Berlin", "Berlin", r"\[horizon\], timezone: 'Berlin' is no time zone"),
        ("hours = 2", "hours = 2\nhours = 3", "repeats a key"),
        ("hours = 2", "hours = 1.5", "no whole number of 60-minute slots"),
        ("hours = 2", "end = 2025-01-15T11:00:00", "end is not after start"),
        ("hours = 2", "hours = 1e9", "the limit is 2,016"),
        ("2025-01-15T12:00:00", '"01/02/2025"', "day or the month first"),
        ('id = "a"', 'id = "a/#"', "cannot be an id"),
        ("[[home]]", '[[home]]\nid = "a"\n[[home]]', "the id 'a' is taken"),
        ("[[home]]", "[population]\ncount = 10000000\n[[home]]", "less than or equal to 100000"),
        ("[[home]]", "[population]\nev = 0.5\n[[home]]", "give count, load_file or both"),
        ("[[home]]", "[population]\ncount = 2\nev = 50\n[[home]]", r"\[population\], ev: it must"),
        ("[[home]]", '[[aggregator]]\nid = "n"\nhomes = ["b"]\n[[home]]', "there is no home 'b'"),
        ("[[home]]", '[[aggregator]]\nid = "n"\nparent = "n"\n[[home]]', "below itself"),
        ("[[home]]", '[[aggregator]]\nid = "n"\ncount = 5\n[[home]]', "only 1 homes are left"),
        ('"Zürich"', "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:24],
)
def test_an_error_names_the_file_the_place_and_the_remedy(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"s\.toml: .*{message}"):
        loaded(tmp_path, PLAIN.replace(old, new))


def test_bad_input_exits_with_2_and_no_traceback(tmp_path):
    (tmp_path / "s.toml").write_text(PLAIN.replace("max_kw", "maxkw"), "utf-8")
    done = run_cli("run", tmp_path / "s.toml", "--json")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)


def test_too_many_homes_times_slots_are_refused_before_any_is_drawn():
    horizon = {"start": "2025-01-15", "hours": 168, "slot_minutes": 5}
    with pytest.raises(InputError, match="20,000,000 homes times slots"):
        build_scenario(DAY | {"horizon": horizon, "population": {"count": 100_000}})


def test_aggregators_take_their_homes_and_nest_to_a_limit():
    def nested(depth):
        tiers = [{"id": f"t{n}", "parent": f"t{n - 1}" if n else "utility"} for n in range(depth)]
        tiers[0]["count"], tiers[-1]["homes"] = 1, ["home-001"]
        return build_scenario(DAY | {"population": {"count": 3}, "aggregator": tiers})

    assert nested(2).leaders == {"home-001": "t1", "home-002": "t0", "home-003": "utility"}
    assert nested(2).tiers[0].home_ids == ("home-001", "home-002")
    with pytest.raises(InputError, match="more than 16 tiers deep"):
        nested(17)


def test_the_manual_has_every_key_and_an_example_that_loads(tmp_path):
    manual = (ROOT / "docs/scenario.md").read_text("utf-8")
    kinds = [
        "ev",
        "battery",
        "pv",
        "appliance",
        "heat_pump",
        "water_heater",
        "air_conditioner",
        "elastic",
        "shiftable",
    ]
    models = [tables.HorizonTable, tables.SupplyTable, tables.PopulationTable, Home]
    models += [tables.AggregatorTable, tables.MechanismTable, *map(device_class, kinds)]
    keys = {field.alias or key for model in models for key, field in model.model_fields.items()}
    pages = manual + (ROOT / "docs" / "devices.md").read_text()
    assert {key for key in keys - {"device"} if not re.search(f"`{key}[` ]", pages)} == set()
    example = manual.partition("```toml\n")[2].partition("```")[0]
    assert len(loaded(tmp_path, example).homes) == 11


def devices_of(scenario, kind):
    return {
        home.id: device.model_dump()
        for home in scenario.homes
        for device in home.devices
        if device.kind == kind
    }


def test_shares_are_exact_and_one_moves_no_other_draw():
    shares = {"ev": 0.5, "battery": 0.25, "heat_pump": 0.1, "water_heater": 1, "ev_to_home": 0.3}
    scenario = build_scenario(DAY | {"population": {"count": 20, **shares}})
    kinds = Counter(device.kind for home in scenario.homes for device in home.devices)
    assert kinds == {"ev": 10, "battery": 5, "heat_pump": 2, "water_heater": 20}
    assert sum(car["discharge_kw"] > 0 for car in devices_of(scenario, "ev").values()) == 3
    batteries_only = DAY | {"population": {"count": 20, "battery": 0.25}}
    assert devices_of(build_scenario(batteries_only), "battery") == devices_of(scenario, "battery")
    reseeded = build_scenario(batteries_only, seed=5)
    assert devices_of(reseeded, "battery") != devices_of(scenario, "battery")


def test_another_day_has_the_same_devices():
    scenario = build_scenario(DAY | {"population": {"count": 6, "ev": 0.5}})
    later = scenario.horizon.model_copy(update={"start": scenario.horizon.end + timedelta(days=9)})
    assert devices_of(scenario.over(later), "ev") == devices_of(scenario, "ev")


def test_loads_from_another_year_are_taken_from_the_same_weekday_and_season(tmp_path):
    day_of_year = np.repeat(np.arange(1, 61), 24)
    write_loads(tmp_path / "l.csv", {"a": day_of_year}, "2013-01-01T00:00Z")
    file = DAY | {"horizon": {"start": "2025-02-12"}, "population": {"load_file": "l.csv"}}
    scenario = build_scenario(file, folder=tmp_path)
    assert scenario.homes[0].base_load_kw == approx(44)  # 13 February 2013, a Wednesday too


def test_any_meter_name_becomes_an_id_of_its_own(tmp_path):
    names = ["Flat 1", "Flat/1", "utility", "東", "西"]
    write_loads(tmp_path / "l.csv", {name: [kw] * 72 for kw, name in enumerate(names, start=1)})
    file = DAY | {"horizon": {"start": "2025-01-13"}}
    population = {"load_file": "l.csv", "count": 10}
    homes = build_scenario(file | {"population": population}, folder=tmp_path).homes
    assert len({home.id for home in homes}) == 10
    assert sorted(home.base_load_kw[0] for home in homes) == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]

import csv
import json
import shutil
import tomllib

import numpy as np
import pytest

import gridparley as gp
from gridparley.report.csv_files import write_csv
from gridparley.report.stored import stored_view
from tests.support.data_files import write_loads, write_prices
from tests.support.environment import ROOT
from tests.support.small_street import invoke, saved, street_tables

RESOLVED = "scenario.resolved.toml"


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def run_to(out, *arguments):
    return json.loads(
        invoke("run", *arguments, "--broker", "memory", "--out", out, "--json").stdout
    )


def test_the_tables_agree_with_the_result_and_with_each_other(tmp_path):
    printed = run_to(tmp_path / "out", saved(tmp_path, street_tables()))
    out = tmp_path / "out"
    assert json.loads((out / "result.json").read_text()) == printed
    slots = rows(out / "slots.csv")
    assert [float(row["load_kw"]) for row in slots] == pytest.approx([1, 6, 4, 1], abs=0.05)
    assert [float(row["no_control_kw"]) for row in slots] == [9, 1, 1, 1]
    assert [float(row["price_only_kw"]) for row in slots] == [1, 9, 1, 1]
    assert slots[1]["slot_start"] == "2025-01-15T01:00:00+00:00"
    for slot in slots:
        homes, devices = (
            [row for row in rows(out / name) if row["slot_start"] == slot["slot_start"]]
            for name in ("home_slots.csv", "device_slots.csv")
        )
        total_kw = pytest.approx(float(slot["load_kw"]), abs=1e-5)
        assert sum(float(row["load_kw"]) for row in homes) == total_kw
        assert sum(float(row["power_kw"]) for row in devices) + 1 == total_kw
    assert [float(row["energy_kwh"]) for row in rows(out / "devices.csv")] == [4, 4]
    bills = [float(row["bill"]) for row in rows(out / "homes.csv")]
    assert sum(bills) == pytest.approx(printed["objective"], rel=1e-5)
    assert len(rows(out / "rounds.csv")) == printed["rounds"]
    assert [row["plan"] for row in rows(out / "plans.csv")][-1] == "proximal"


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    texts = ["=1+1", " +cmd", "-x", "@SUM(A1)", "\t=A1", 'a,"b"\nc', "Zoë 家", "a\rb"]
    write_csv(tmp_path / "t.csv", ["name", "kw"], [(text, -1.5) for text in texts])
    read = rows(tmp_path / "t.csv")
    assert [row["name"] for row in read] == [f"'{text}" for text in texts[:5]] + texts[5:]
    assert {row["kw"] for row in read} == {"-1.5"}


def test_the_resolved_scenario_repeats_the_run_without_its_files(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    write_prices(source / "prices.csv", [0.3, 0.1, 0.2, 0.4] * 6)
    write_loads(source / "loads.csv", {"m1": [0.2, 0.5] * 12, "m2": [0.7, 0.1] * 12})
    for name in ("gradient_mechanism.py", "freezer_device.py"):
        shutil.copy(ROOT / "examples" / name, source)
    freezer = {"kind": "freezer_device.py:Freezer", "max_kw": 2, "holding_kw": 1}
    shares = ("ev", "battery", "pv", "appliance", "heat_pump", "water_heater", "ev_to_home")
    tables = {
        "horizon": {"start": "2025-01-13T00:00:00", "slot_minutes": 60},
        "supply": {"price_file": "prices.csv", "slope": 0.01},
        "population": {"load_file": "loads.csv", **dict.fromkeys(shares, 0.5)},
        "home": [{"id": "shop", "name": '"\\\n', "device": [freezer | {"kwh_per_degree": 1}]}],
        "aggregator": [{"id": "lane", "count": 2, "import_limit_kw": 30}],
        "faults": {"duplicate": 0.2},
    }
    mechanism = f"{source}/gradient_mechanism.py:Gradient"
    flags = ["--seed", 7, "--max-rounds", 3, "--gap", 0, "--mechanism", mechanism]
    first = run_to(tmp_path / "first", saved(source, tables), *flags)
    shutil.rmtree(source)
    moved = shutil.move(tmp_path / "first", tmp_path / "moved")
    again = run_to(tmp_path / "again", moved / RESOLVED)
    for key in ("seed", "mechanism", "rounds", "objective", "load_kw", "price_per_kwh", "faults"):
        assert again[key] == first[key], key
    assert (again["seed"], again["rounds"], again["mechanism"]) == (7, 3, "gradient")
    assert tomllib.loads((tmp_path / "again" / RESOLVED).read_text()) == tomllib.loads(
        (moved / RESOLVED).read_text()
    )
    assert f"gridparley {gp.__version__}" in (moved / RESOLVED).read_text()


def test_a_synthetic_scenario_stays_labelled_when_it_is_resolved(tmp_path):
    scenario = gp.synthetic_scenario(homes=3, seed=5)
    result = gp.run(scenario, broker="memory", max_rounds=2)
    gp.write_run(tmp_path, result, scenario)
    assert tomllib.loads((tmp_path / RESOLVED).read_text())["seed"] == 5
    again = gp.run(gp.load_scenario(tmp_path / RESOLVED), broker="memory")
    assert again.synthetic and again.synthetic_prices
    assert np.array_equal(again.home_loads_kw, gp.load_result(tmp_path).home_loads_kw)


def test_several_days_are_repeated_from_their_data_files_and_show_what_was_metered(tmp_path):
    write_prices(tmp_path / "prices.csv", [0.1 + hour % 7 / 50 for hour in range(72)])
    day = {"start": "2025-01-13T00:00:00", "slot_minutes": 60}
    tables = street_tables(horizon=day, supply={"price_file": "prices.csv", "slope": 0.01})
    first = run_to(tmp_path / "first", saved(tmp_path, tables), "--days", 2, "--gap", 0.05)
    assert "THIS_FILE --days 2" in (tmp_path / "first" / RESOLVED).read_text()
    again = run_to(tmp_path / "again", tmp_path / "first" / RESOLVED, "--days", 2)
    assert (again["load_kw"], again["gap_target"]) == (first["load_kw"], 0.05)
    (run,) = stored_view(tmp_path / "first")["runs"]
    assert run["realised_kw"] == pytest.approx(first["realised"]["load_kw"], abs=1e-3)


def test_a_users_file_is_never_overwritten_but_an_earlier_run_is(tmp_path):
    scenario = saved(tmp_path, street_tables())
    (tmp_path / "homes.csv").write_text("mine")
    with pytest.raises(gp.InputError, match=r"homes\.csv: it is not from an earlier run"):
        run_to(tmp_path, scenario)
    with pytest.raises(gp.InputError, match="this is a file"):
        run_to(scenario, scenario)
    with pytest.raises(gp.InputError, match="cannot be written"):
        run_to(scenario / "below", scenario)
    assert (tmp_path / "homes.csv").read_text() == "mine"
    run_to(tmp_path / "out", scenario)
    assert run_to(tmp_path / "out", scenario, "--max-rounds", 1)["rounds"] == 1
    assert len(rows(tmp_path / "out" / "rounds.csv")) == 1

import csv
import json

import pytest

import gridparley as gp
from gridparley.mechanism import known_mechanisms
from tests.support.small_street import invoke, saved, street_tables

# The cars fill the cheapest hour to the limit and the next with the rest: 1, 6, 4 and 1 kW.
OPTIMUM = (0.3 + 0.6 + 0.8 + 0.4) + 0.01 * (1 + 36 + 16 + 1) / 2


def test_each_mechanism_is_run_or_skipped_and_none_beats_the_optimum(tmp_path):
    scenario = saved(tmp_path, street_tables())
    ending = invoke("compare", scenario, "--json", "--max-rounds", 30, "--out", tmp_path / "out")
    found = json.loads(ending.stdout)
    assert ending.exit_code == 0
    assert found == json.loads((tmp_path / "out" / "result.json").read_text())
    assert {*found["mechanisms"], *found["skipped"]} == set(known_mechanisms())
    assert found["central"]["objective"] == pytest.approx(OPTIMUM, rel=1e-6)
    assert found["baselines"]["no_control"]["objective"] == pytest.approx(3.4 + 0.42)
    assert found["baselines"]["price_only"]["objective"] == pytest.approx(1.8 + 0.42)
    for name, result in found["mechanisms"].items():
        assert result["overloads"] or result["objective"] >= OPTIMUM - 1e-6, name
        assert (result["lower_bound"] or 0) <= OPTIMUM + 1e-6, name
    assert found["mechanisms"]["proximal"]["above_optimum"] <= 0.001
    with (tmp_path / "out" / "plans.csv").open() as file:
        plans = [row["plan"] for row in csv.DictReader(file)]
    assert plans == ["no_control", "price_only", *found["mechanisms"], "central"]
    again = invoke("compare", tmp_path / "out" / "scenario.resolved.toml", "--json")
    for name, result in json.loads(again.stdout)["mechanisms"].items():
        assert result["load_kw"] == found["mechanisms"][name]["load_kw"]


def test_an_impossible_limit_is_told_and_exits_with_1(tmp_path):
    tables = street_tables(name="[bold]Elm[/]")
    tables["supply"]["import_limit_kw"] = 2
    flags = ["--max-rounds", 20, "--out", tmp_path / "out"]
    ending = invoke("compare", saved(tmp_path, tables), *flags)
    rows = {line.split()[0]: line for line in ending.stdout.splitlines() if line}
    assert ending.exit_code == 1
    assert "[bold]Elm[/]:" in rows
    assert "over limit" in rows["proximal"] and "limit_infeasible" in rows["central"]
    assert "breaks a limit" in invoke("report", tmp_path / "out").stdout


def test_the_options_of_one_mechanism_do_not_reach_the_others():
    tables = street_tables(mechanism={"name": "uniform", "price_per_kwh": 0.77, "max_rounds": 3})
    results = gp.compare(gp.build_scenario(tables)).results
    assert results["uniform"].price_per_kwh.tolist() == [0.77] * 4
    assert results["optar"].rounds == 3

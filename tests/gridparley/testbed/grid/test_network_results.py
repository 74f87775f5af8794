import csv
import json
from dataclasses import replace

import numpy as np
import pytest

import gridparley as gp
from gridparley.experiments.figures import MeteredFigures
from gridparley.report.grid.wording import check_table
from gridparley.report.view import run_view
from gridparley.testbed.grid.checks import check_of
from gridparley.testbed.grid.sections import outline_of
from tests.support.small_street import invoke
from tests.support.village import EXAMPLES, attached, one_cable, village, village_document
from utility_node.network.power_flow import power_flow


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_network_that_is_only_checked_changes_no_plan_and_is_not_hidden():
    scenario = village(enforce=False)
    result = gp.run(scenario, broker="memory")
    free = gp.run(replace(scenario, network=None), broker="memory")
    assert result.converged and np.array_equal(result.load_kw, free.load_kw)
    assert not any(check.passes for check in result.network.checks.values())
    flow = power_flow(scenario.network, result.home_loads_kw)
    assert result.network.checks["plan"].outside_share == flow.homes_outside.mean() > 0
    view = run_view(result)
    assert view["tone"] == "bad" and "the network's limits are broken" in view["answer"]


def test_no_mechanism_converges_on_a_plan_that_fails_the_check():
    comparison = gp.compare(village(), max_rounds=20)
    verdicts = {
        (result.converged, result.network.checks["plan"].passes)
        for result in comparison.results.values()
    }
    assert (True, False) not in verdicts and {(True, True), (False, False)} <= verdicts
    central = comparison.central
    loads_kw = np.array([home.load_kw for home in central.homes.values()])
    assert power_flow(village().network, loads_kw).passes
    assert comparison.results["proximal"].objective >= central.lower_bound


def test_the_central_solve_fills_the_cheap_slot_up_to_the_band(tmp_path):
    (tmp_path / "net.json").write_text(json.dumps(one_cable()))
    car = {"kind": "ev", "energy_kwh": 30, "max_kw": 30}
    tables = {
        "horizon": {"start": "2025-01-15T00:00", "hours": 2, "slot_minutes": 60},
        "supply": {"price_per_kwh": [0.1, 0.3]},
        "home": [{"id": "a", "base_load_kw": 0, "device": [car]}],
        "network": {"file": "net.json", "voltage_band": 0.03},
    }
    most_kw = 400**2 * 0.97 * 0.03 / 0.2 / 1e3
    central = gp.solve_central(gp.build_scenario(tables, folder=tmp_path))
    assert central.load_kw == pytest.approx([most_kw, 30 - most_kw], abs=0.02)
    tables["network"]["voltage_band"] = 0.01
    assert gp.solve_central(gp.build_scenario(tables, folder=tmp_path)).objective is None


def test_the_cost_of_location_falls_on_the_far_homes_unless_the_price_is_common():
    scenario = village(seed=2)
    result = gp.cost_of_location(scenario, gp.run(scenario, broker="memory"))
    free = replace(scenario, network=None)
    without = gp.settle(free, gp.run(free, broker="memory"), "posted")
    homes = result.network.homes
    for key, settled in {
        "bill_without_network": without,
        "bill_at_own_price": gp.settle(scenario, result, "posted"),
        "bill_at_common_price": gp.settle(scenario, result, "common"),
    }.items():
        bills = [getattr(home, key) for home in homes.values()]
        assert bills == pytest.approx([home.bill for home in settled.homes.values()])
        assert sum(bills) == pytest.approx(settled.objective, abs=1e-4)
    assert result.objective > result.network.objective_without_network
    dearest = max(homes, key=lambda x: homes[x].bill_at_own_price - homes[x].bill_at_common_price)
    lowest_pu = dict(zip(homes, result.network.checks["plan"].home_lowest_pu, strict=True))
    assert lowest_pu[dearest] < 0.95
    assert any(home.overload_by_ignoring_kw for home in settled.homes.values())


def test_the_files_hold_the_check_and_repeat_the_run_with_no_other_file(tmp_path):
    out = tmp_path / "out"
    ending = invoke("run", EXAMPLES / "village.toml", "--broker", "memory", "--out", out)
    assert "lowest voltage (pu)" in ending.output and "with no network" in ending.output
    assert "No plan that keeps the linearised limits" in ending.output
    result = gp.load_result(out)
    check = result.network.checks["no_control"]
    own = [row for row in rows_of(out / "network_voltages.csv") if row["loads"] == "no_control"]
    lowest_pu = min(float(row["voltage_pu"]) for row in own)
    assert lowest_pu == pytest.approx(check.lowest_pu.min(), abs=1e-5)
    listed = [row["loads"] for row in rows_of(out / "network_violations.csv")]
    assert listed.count("no_control") == len(check.violations) > 0
    assert len(rows_of(out / "network_bills.csv")) == 12
    moved = out.rename(tmp_path / "moved")
    again = gp.load_scenario(moved / "scenario.resolved.toml")
    assert again.network_file.is_relative_to(moved)
    assert gp.run(again, broker="memory").objective == pytest.approx(result.objective)


def test_a_slot_with_no_solution_is_stored_and_a_damaged_check_is_refused(tmp_path):
    homes = {"population": {"count": 12, "base_load_kw": [1] * 23 + [60]}}
    gp.write_run(tmp_path, gp.run(village(tables=homes, enforce=False), broker="memory"))
    check = gp.load_result(tmp_path).network.checks["plan"]
    assert np.isnan(check.lowest_pu).tolist() == [False] * 23 + [True]
    assert [each.kind for each in check.violations] == ["collapse"]
    assert check_table(gp.load_result(tmp_path))[1][0] == ["lowest voltage (pu)", *["collapse"] * 3]
    document = json.loads((tmp_path / "result.json").read_text())
    document["network"]["checks"]["plan"]["loading"].pop()
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(gp.InputError, match="does not fit"):
        gp.load_result(tmp_path)


def test_the_meters_of_several_days_are_checked_end_to_end():
    scenario = village(enforce=False)
    result = gp.run_days(scenario, 2, broker="memory")
    assert len(result.network.checks) == 5
    loads_kw = {name: home.load_kw for name, home in result.metered_homes.items()}
    whole = check_of(scenario.network, loads_kw)
    assert result.network.checks["metered"].model_dump() == whole.model_dump()
    figures = MeteredFigures.of(result)
    assert figures.model_dump()["outside_band_percent"] == 100 * whole.outside_share > 0
    assert MeteredFigures.model_validate_json(figures.model_dump_json()) == figures


def test_lines_in_series_are_one_section_and_no_two_buses_share_a_place(tmp_path):
    document = village_document()
    document["data"]["asym_load"] = document["data"]["asym_load"][6::5]  # at the two far ends
    outline = outline_of(attached(tmp_path, document, 2)[0])
    assert [bus.name for bus in outline.buses] == ["substation", "green", "farm", "lane 3"]
    assert sorted(map(len, outline.branches)) == [1, 3, 5]
    assert "mill to farm" in [section.name for section in outline.sections]
    assert len({bus.position for bus in outline_of(village().network).buses}) == 12

import csv
import json

import numpy as np
import pytest
from pytest import approx

import gridparley as gp
from gridparley.mechanism import known_mechanisms
from gridparley.testbed.comparison import fitting_mechanisms
from tests.support.small_street import invoke, saved

pytestmark = pytest.mark.slow

CAR = {"kind": "ev", "energy_kwh": 8, "max_kw": 4, "from": "18:00", "by": "07:00"}
PRICES = [0.3] * 12 + [0.1, 0.11, 0.12, 0.13] + [0.3] * 8  # from noon, so cheap from midnight


def two_cars(**more):
    return {
        "name": "<b>Elm</b>",
        "horizon": {"start": "2025-01-15T12:00", "hours": 24, "slot_minutes": 60},
        "supply": {"price_per_kwh": PRICES, "import_limit_kw": 6.5, "slope": 0.001},
        "home": [
            {"id": "a", "base_load_kw": 1, "device": [CAR]},
            {"id": "b", "base_load_kw": 1, "device": [CAR]},
            {"id": "c", "base_load_kw": 0.2},
        ],
    } | more


def read_csv(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_one_command_gives_a_table_and_a_page_with_every_mechanism(tmp_path):
    path, out = saved(tmp_path, two_cars()), tmp_path / "out"
    ending = invoke("compare", path, "--days", 2, "--max-rounds", 30, "--out", out)
    rows = {row["mechanism"]: row for row in read_csv(out / "mechanisms.csv")}
    assert ending.exit_code == 0 and list(rows) == ["no control", *known_mechanisms()]
    # Left alone, both cars charge from 18:00 to 20:00, and the feeder carries 10.2 kW.
    load_kw = np.array([2.2] * 6 + [10.2] * 2 + [2.2] * 16)
    assert float(rows["no control"]["cost"]) == approx(2 * load_kw @ (PRICES + 0.0005 * load_kw))
    hours_over = {name: float(row["hours_over_limit"]) for name, row in rows.items()}
    assert (hours_over["no control"], hours_over["time-of-use"], hours_over["proximal"]) == (
        4,
        4,
        0,
    )
    bills = [float(x["bill"]) for x in read_csv(out / "bills.csv") if x["mechanism"] == "proximal"]
    assert float(rows["proximal"]["bill_spread"]) == approx(np.std(bills))
    assert sum(bills) == approx(float(rows["proximal"]["cost"]))
    page = (out / "report.html").read_text()
    assert all(f">{name}</td>" in page and name in ending.stdout for name in rows)
    assert "<b>Elm" not in page and "&lt;b&gt;Elm" in page
    assert json.loads((out / "result.json").read_text())["days"] == 2
    assert gp.load_result(out / "results" / "proximal.json").mechanism == "proximal"


def test_posted_settlement_moves_money_between_homes_and_leaves_the_cost():
    scenario = gp.build_scenario(two_cars())
    average, posted = (
        gp.compare_days(scenario, 1, settlement=rule, max_rounds=20).results["proximal"]
        for rule in ("average", "posted")
    )
    assert sum(bill.bill for bill in posted.bills.values()) == approx(average.realised.cost)
    assert posted.bills["c"].bill < average.bills["c"].bill  # it uses least, and shares the surplus


def test_live_control_leaves_out_only_what_plays_simulated_time():
    scenario = gp.build_scenario(
        two_cars(mechanism={"name": "threshold", "composition": "unknown"})
    )
    assert list(fitting_mechanisms(scenario, [], is_live=True)[2]) == ["threshold"]


@pytest.mark.parametrize("name", ["threshold", "decentralized", "capacity-charge", "optar-daily"])
def test_the_field_services_fill_the_cars_under_other_mechanisms(name):
    tables = two_cars()
    del tables["supply"]["import_limit_kw"]
    result = gp.run_days(gp.build_scenario(tables), 1, control="live", mechanism=name)
    assert result.converged and result.realised.missed_kwh < 0.2
    assert result.realised.cost < result.no_control.cost


def test_a_sweep_over_days_compares_the_meters_in_pairs(tmp_path):
    tables = two_cars(population={"count": 2})
    path, out = saved(tmp_path, tables), tmp_path / "out"
    words = [path, "--mechanism", "proximal,time-of-use", "--seeds", 3, "--out", out]
    invoke("sweep", *words, "--days", 2)
    rows = read_csv(out / "sweep.csv")
    alone = gp.run_days(gp.build_scenario(tables, seed=2), 2, broker="memory")
    assert float(rows[1]["metered_cost"]) == approx(alone.realised.cost)
    costs = np.array([float(row["metered_cost"]) for row in rows]).reshape(2, 3)
    less, pair = costs[1] - costs[0], read_csv(out / "pairs.csv")[0]
    assert (pair["mechanism"], pair["less"], pair["figure"]) == ("time-of-use", "proximal", "cost")
    assert float(pair["mean_difference"]) == approx(less.mean())
    assert float(pair["margin_95"]) == approx(4.302653 * less.std(ddof=1) / 3**0.5)  # Student's t
    assert "In pairs" in (out / "report.html").read_text()
    assert "0 to run" in invoke("sweep", *words, "--days", 2).stderr
    with pytest.raises(gp.InputError, match="another sweep"):
        invoke("sweep", *words, "--days", 3)


def test_report_says_what_to_do_with_a_folder_that_it_cannot_draw(tmp_path):
    (tmp_path / "result.json").write_text('{"version": 1, "mechanisms": {}, "days": 2}')
    with pytest.raises(gp.InputError, match="give a file in its results folder"):
        invoke("report", tmp_path)
    (tmp_path / "journal.jsonl").touch()
    with pytest.raises(gp.InputError, match="this is a sweep"):
        invoke("report", tmp_path)

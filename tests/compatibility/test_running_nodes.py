"""Both services start from the release's state files, and every node keeps its metrics."""

import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest

from home_node.store import HomeStore
from tests.compatibility.losses import lost_keys, lost_values, recorded
from tests.compatibility.running import HOME_ID, SERVICES, Nodes, key_paths, restore_state
from tests.support.node_processes import eventually, scraped
from tests.support.small_street import invoke
from utility_node.store import UtilityStore


def tables_of(path):
    with closing(sqlite3.connect(path)) as sql:
        sql.row_factory = sqlite3.Row
        names = [
            row[0] for row in sql.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        ]
        return {name: list(map(dict, sql.execute(f"SELECT * FROM {name}"))) for name in names}


def as_json(message):
    return json.loads(message.model_dump_json())


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The rows of each table of each service's file, as the release left them."""
    folder = tmp_path_factory.mktemp("stored")
    found = {role: tables_of(restore_state(role, folder)) for role in SERVICES}
    assert all(rows for tables in found.values() for rows in tables.values())
    return found


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    with Nodes(tmp_path_factory.mktemp("nodes")) as started:
        started.start()
        eventually(lambda: len(started.heard) >= 3)
        yield started


def test_no_metric_type_or_label_is_lost(nodes):
    assert lost_keys(recorded("metrics"), nodes.metrics()) == []


def test_no_key_of_the_status_page_and_no_topic_of_the_home_is_lost(nodes):
    old = recorded("documents")
    topics = {key.partition(".")[0] for key in old} - {"/status"}
    eventually(lambda: topics <= nodes.heard.keys(), 10)
    assert lost_keys(old, nodes.documents()) == []


def test_the_utility_goes_on_with_its_plan_and_its_prices(nodes, stored):
    (negotiation,), (attempt,) = stored["utility"]["negotiations"], stored["utility"]["attempts"]
    status = json.loads(nodes.page("utility", "/status"))
    assert (
        lost_values(json.loads(negotiation["announcement"])["horizon"], status["plan"]["horizon"])
        == []
    )
    assert status["plan"]["lacking_prices"] == attempt["lacking_prices"]
    assert status["last_negotiation"]["status"] == "converged"
    assert datetime.fromisoformat(
        status["last_negotiation"]["opened"]
    ).timestamp() == pytest.approx(attempt["opened_s"], abs=1)
    assert status["prices"]["missing_slots"] == 0


def test_the_home_goes_on_with_its_plan_and_its_history(nodes, stored):
    plan = json.loads(stored["home"]["plans"][-1]["plan"])
    saved_at_s = json.loads(stored["home"]["household"][0]["state"])["saved_at_s"]
    slot = int(saved_at_s - datetime.fromisoformat(plan["horizon"]["start"]).timestamp()) // 3600
    metrics = scraped(nodes.ports["home"])
    assert metrics["home_committed"] == 1
    assert metrics["home_price_per_kwh"] == plan["price_per_kwh"][slot]
    assert metrics["home_history_slots"] == len(stored["home"]["base_load"])
    assert json.loads(nodes.heard[f"gridparley/home/{HOME_ID}/state"])["mode"] == "following"


def test_the_services_write_back_all_that_they_read(tmp_path, stored):
    with Nodes(tmp_path) as nodes:
        nodes.start(services_only=True)
        eventually(lambda: len(nodes.heard) >= 3)
        for role in SERVICES:
            nodes.running[role].terminate()
            assert nodes.running[role].wait(30) == 0
    after = {role: tables_of(tmp_path / f"state-{role}" / f"{role}.db") for role in SERVICES}
    for role in SERVICES:
        for table in stored[role].keys() - {"household", "schemas"}:
            assert lost_values(stored[role][table], after[role][table], table) == []

    old, new = (json.loads(each["home"]["household"][0]["state"]) for each in (stored, after))
    assert new["saved_at_s"] > old["saved_at_s"]
    assert set(key_paths("", old)) <= set(key_paths("", new))
    car, washer, battery = (new["loads"][name] for name in ("car", "washer", "battery"))
    # A home that had forgotten would owe the car all 10 kWh, and would wash a second time.
    assert car["due_kwh"] == pytest.approx(old["loads"]["car"]["due_kwh"], abs=0.5)
    assert washer["is_done"]
    assert washer["minutes_run"] == pytest.approx(old["loads"]["washer"]["minutes_run"], abs=5)
    assert battery["level"] == pytest.approx(old["loads"]["battery"]["level"], abs=0.5)


def test_every_value_of_the_utilitys_history_is_read_back(tmp_path, stored):
    tables, path = stored["utility"], restore_state("utility", tmp_path)
    (negotiation,), (commitment,) = tables["negotiations"], tables["commitments"]
    with closing(UtilityStore(path)) as store:
        record = store.load()
        assert store.last_sequence == negotiation["sequence"]
        readings = store.readings(
            datetime(2026, 1, 1, tzinfo=UTC), datetime(2027, 1, 1, tzinfo=UTC)
        )
    supply, decision = json.loads(negotiation["supply"]), json.loads(negotiation["decision"])
    limits = record.supply.limits
    old = {
        "announcement": json.loads(negotiation["announcement"]),
        "rounds": [json.loads(row["demand"]) for row in tables["rounds"]],
        "plan": json.loads(commitment["plan"]),
        "unacknowledged": json.loads(commitment["unacknowledged"]),
        "readings": [list(row.values()) for row in tables["readings"]],
        "supply": supply | {"lowest_kw": [-float("inf")] * len(supply["lowest_kw"])},
        "decision": decision,
    }
    new = {
        "announcement": as_json(record.announcement),
        "rounds": [as_json(demand) for demand in record.history],
        "plan": as_json(record.decision.reports[commitment["member"]]),
        "unacknowledged": record.unacknowledged,
        "readings": [
            [each.start.timestamp(), each.member, each.minutes, each.load_kw] for each in readings
        ],
        "supply": {
            key: getattr(limits if key.endswith("_kw") else record.supply, key).tolist()
            for key in supply
        },
        "decision": json.loads(
            json.dumps({key: getattr(record.decision, key) for key in decision}, default=list)
        ),
    }
    assert lost_values(old, new) == []


def test_a_stopped_utilitys_file_gives_its_report_as_it_stands(tmp_path, stored):
    """`report` only reads, so it must not need the service to bring the tables up to date."""
    assert invoke("report", restore_state("utility", tmp_path)).exit_code == 0
    assert stored["utility"]["negotiations"][0]["name"] in (tmp_path / "report.html").read_text(
        "utf-8"
    )


def test_every_value_of_the_homes_plans_is_read_back(tmp_path, stored):
    with closing(HomeStore(restore_state("home", tmp_path))) as store:
        plans = [as_json(plan) for plan in reversed(store.history())]
        assert store.last_sequence == stored["home"]["progress"][0]["last_sequence"]
    assert lost_values([json.loads(row["plan"]) for row in stored["home"]["plans"]], plans) == []

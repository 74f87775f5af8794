import json
import re
from contextlib import closing

import pytest

import gridparley as gp
from gridparley.report.live import live_pages
from tests.support.small_street import StepByStep, invoke, saved, street_tables
from utility_node.store import UtilityStore


def view_in(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"))[1])


def negotiate_into(store, until_round=None):
    return StepByStep(gp.build_scenario(street_tables()), store).run(until_round)


@pytest.fixture(scope="module")
def document():
    return gp.run(gp.build_scenario(street_tables()), broker="memory").model_dump(mode="json")


@pytest.mark.parametrize("command", ["run", "compare"])
def test_a_stored_run_gives_the_same_page_again(tmp_path, command):
    out = tmp_path / "out"
    flags = ["--broker", "memory", "--max-rounds", 12, "--out", out]
    invoke(command, saved(tmp_path, street_tables()), *flags)
    invoke("report", out, "--out", tmp_path / "again.html")
    assert view_in(tmp_path / "again.html") == view_in(out / "report.html")


def test_a_database_gives_a_page_while_its_utility_has_it_open(tmp_path):
    path = tmp_path / "utility.sqlite"
    with closing(UtilityStore(path)) as store:
        with pytest.raises(gp.InputError, match="holds no negotiation yet"):
            invoke("report", path)
        decision = negotiate_into(store).last_decision
        unfinished = negotiate_into(store, until_round=2).negotiation.announcement.negotiation
        assert "the negotiated plan peaks at 6.0 kw" in invoke("report", path).stdout.lower()
        (run,) = view_in(tmp_path / "report.html")["runs"]
        assert run["load_kw"] == pytest.approx(decision.load_kw, abs=1e-3)
        assert (run["homes"]["ids"], len(run["frames"])) == (["a", "b"], decision.rounds)
        said = invoke("report", path, "--negotiation", unfinished).stdout
        assert said.startswith("Nothing is agreed yet: round 2")
        with pytest.raises(gp.InputError, match=f"the latest are {unfinished}"):
            invoke("report", path, "--negotiation", "n1")


def test_a_field_utility_shows_no_single_home_and_its_last_plan_after_a_restart(tmp_path):
    with closing(UtilityStore(tmp_path / "utility.sqlite")) as store:
        utility, record = negotiate_into(store), store.load()
    restarted = StepByStep(gp.build_scenario(street_tables())).utility
    before, after = (
        json.loads(pages["/report.json"]().body)
        for pages in (
            live_pages(utility, currency="GBP"),
            live_pages(restarted, currency="GBP", earlier=record),
        )
    )
    assert "GBP" in before["answer"] == after["answer"]
    assert before["runs"][0]["homes"]["packs"] == after["runs"][0]["homes"]["packs"] == []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade gridparley"),
        ({"load_kw": [1.0]}, "does not fit the 4 slot_starts"),
        ({"timezone": "Mars/Olympus"}, "no time zone"),
        ({"objective": float("nan")}, "NaN is no number"),
        ({"load_kw": [None] * 4}, "list of numbers"),
        ({"status": "fine"}, "status"),
        ({"mechanisms": {"../x": {}}}, "mechanisms"),
    ],
)
def test_a_damaged_result_is_refused_with_the_reason(tmp_path, document, change, message):
    (tmp_path / "result.json").write_text(json.dumps(document | change))
    with pytest.raises(gp.InputError, match=rf"result\.json: .*{message}"):
        invoke("report", tmp_path)


@pytest.mark.parametrize("content", [b"", b"[]", b'{"status": "conv', b"\0\1\2", b"[" * 100_000])
def test_another_file_is_refused(tmp_path, content):
    (tmp_path / "other").write_bytes(content)
    with pytest.raises(gp.InputError, match="other: this is no"):
        invoke("report", tmp_path / "other")


def test_only_a_report_is_replaced_and_a_result_may_be_utf16(tmp_path, document):
    with pytest.raises(gp.InputError, match=r"there is no result\.json"):
        invoke("report", tmp_path)
    (tmp_path / "result.json").write_text(json.dumps(document), "utf-16")
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(gp.InputError, match="no report of gridparley's"):
        invoke("report", tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"
    assert invoke("report", tmp_path, "--out", tmp_path / "new").exit_code == 0
    assert view_in(tmp_path / "new" / "report.html")["tone"] == "good"

"""The files that the release wrote open whole, and today's files still have all their keys."""

import csv
import json
import shutil
import tomllib
from pathlib import Path

import pytest

import gridparley as gp
from tests.compatibility.losses import lost_values
from tests.compatibility.record import COMMANDS
from tests.compatibility.running import RELEASED, key_paths
from tests.compatibility.surface import printed_json
from tests.support.small_street import invoke

RESULTS = ["run/result.json", "days/days/*.json", "compare/results/*.json"]
pytestmark = pytest.mark.usefixtures("released")


def read_json(path):
    return json.loads(Path(path).read_text("utf-8"))


def read_csv(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("pattern", RESULTS)
def test_every_value_of_a_result_is_read_back(pattern):
    paths = sorted(Path().glob(pattern))
    assert paths
    for path in paths:
        assert (
            lost_values(read_json(path), json.loads(gp.load_result(path).model_dump_json())) == []
        )


def test_the_plan_of_several_days_is_read_back():
    stored = read_json("days/result.json")
    loaded = json.loads(gp.load_result("days").model_dump_json())
    # The release's own `load_result` leaves these out, and `gridparley report` shows the metered.
    may_lack = {f".{key} is gone" for key in ("days", "realised", "no_control", "bills")}
    assert set(lost_values(stored, loaded)) <= may_lack


def test_a_result_gives_its_tables_again_and_starts_a_run_warm():
    result = gp.load_result("run")
    gp.write_run("again", result)
    for table in Path("run").glob("*.csv"):
        assert lost_values(read_csv(table), read_csv(Path("again", table.name)), table.name) == []
    warm = gp.run(gp.load_scenario("street.toml"), broker="memory", after=result)
    assert warm.converged and warm.objective == pytest.approx(result.objective, rel=0.01)


@pytest.mark.parametrize("folder", ["run", "days", "compare"])
def test_a_folder_gives_its_report_and_its_resolved_scenario_loads_whole(folder):
    assert invoke("report", folder).exit_code == 0
    assert "Two homes behind a tight feeder" in Path(folder, "report.html").read_text("utf-8")
    path = Path(folder, "scenario.resolved.toml")
    loaded = gp.load_scenario(path).tables.model_dump(mode="json", by_alias=True)
    stored = tomllib.loads(path.read_text("utf-8"))
    assert loaded["horizon"].pop("start")[:16] == str(stored["horizon"].pop("start"))[:16].replace(
        " ", "T"
    )
    assert lost_values(stored, loaded) == []


@pytest.mark.parametrize("folder", ["run", "days", "compare", "study"])
def test_the_same_command_still_writes_each_file_key_and_column(folder):
    shutil.rmtree(folder)
    invoke(*COMMANDS[folder].split())
    for old in (path for path in (RELEASED / folder).rglob("*") if path.is_file()):
        new = old.relative_to(RELEASED)
        assert new.is_file()
        if old.suffix == ".json":
            keys = [set(key_paths("", read_json(path))) for path in (old, new)]
            # A mechanism that did not fit these homes may since have learnt to.
            now_run = {key.replace(".mechanisms.", ".skipped.") for key in keys[1]}
            assert keys[0] - keys[1] - now_run == set(), new
        elif old.suffix == ".csv":
            headings = [
                set(path.read_text("utf-8").split("\n")[0].split(",")) for path in (old, new)
            ]
            assert headings[0] - headings[1] == set(), new


def test_a_sweep_goes_on_from_its_journal():
    """The journal's fingerprint covers the resolved scenario's text and gridparley's version.

    If this fails after a key was added, leave that key out of the fingerprint at its default.
    """
    journal, rows = Path("sweep/journal.jsonl").read_text(), read_csv("sweep/sweep.csv")
    done = invoke(*COMMANDS["sweep"].replace("--seeds 2", "--seeds 3").split())
    assert "2 to run, 4 already done" in done.output
    assert Path("sweep/journal.jsonl").read_text().startswith(journal)
    kept = [row for row in read_csv("sweep/sweep.csv") if row["seed"] != "3"]
    assert lost_values(rows, kept) == []  # the seconds too, so none was run again


def test_a_registry_keeps_every_node_and_revocation_when_a_home_is_added():
    stored = read_json("provision/registry.json")
    assert stored["revoked"] and len({node["role"] for node in stored["nodes"].values()}) == 4
    # No key is kept with the tests, so the authority is a new one.
    assert invoke("provision", "fresh", "--home", "spare").exit_code == 0
    shutil.copytree("fresh/ca", "provision/ca")
    assert invoke("provision", "provision", "--home", "yew").exit_code == 0
    registry = read_json("provision/registry.json")
    assert lost_values(stored, registry) == []
    assert registry["nodes"].keys() - stored["nodes"].keys() == {"yew"}
    access = Path("provision/broker/acl").read_text()
    assert all(f"user {name}\n" in access for name in registry["nodes"])
    assert "user oak\n" not in access


def test_the_scenario_template_still_runs():
    result = printed_json("run", "init/scenario.toml", "--broker", "memory", "--json")
    assert (result["status"], len(result["homes"])) == ("converged", 11)


@pytest.mark.parametrize(("role", "node"), [("home", "elm"), ("utility", "utility")])
def test_a_service_template_still_passes_its_check(role, node):
    assert invoke("provision", "pilot", "--home", "elm").exit_code == 0
    config = Path(f"init/{role}.toml")
    shutil.copytree(
        f"pilot/nodes/{node}", config.parent / tomllib.loads(config.read_text())["bundle"]
    )
    done = invoke(role, "--config", config, "--check")
    assert done.exit_code == 0
    assert f"{config} {'is valid' if role == 'home' else 'is in order'}" in done.output

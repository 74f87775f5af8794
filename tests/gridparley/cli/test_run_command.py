import json
from datetime import datetime

import jsonschema
import numpy as np
import pytest

from gridparley import Result, load_scenario, run
from gridparley.scenario.built_in import synthetic_scenario
from protocol.common.errors import InputError
from protocol.messages import decode
from tests.support.environment import ROOT, free_port, run_cli, shared_file
from tests.support.plan_checks import assert_can_be_carried_out, assert_keeps_limits
from tests.support.small_street import invoke, saved, street_tables


def test_with_no_file_it_says_that_it_is_synthetic_and_shows_the_gap_falling():
    done = run_cli("run")
    assert (done.returncode, done.stderr) == (0, "")
    assert "synthetic" in done.stdout
    lines = done.stdout.splitlines()
    gaps = [float(line.split()[3].rstrip("%")) for line in lines if line.startswith("round")]
    assert gaps[-1] <= 0.5 < gaps[0]
    for plan in ("no control", "wholesale price alone", "negotiated"):
        assert any(line.startswith(plan) for line in lines)


def test_london_gives_the_same_real_plan_on_every_broker(mosquitto):
    path = shared_file("scenarios/london.toml")
    done = run_cli("run", path, "--json")
    embedded, scenario = Result.model_validate_json(done.stdout), load_scenario(path)
    assert done.returncode == 0 and embedded.gap <= 0.005 and len(embedded.homes) == 33
    assert embedded.layout == {"broker": "embedded", "workers": 1, "connection": "home"}
    assert_can_be_carried_out(embedded, scenario)
    assert_keeps_limits(embedded, scenario)
    for broker in ("memory", mosquitto.url):
        other = run(scenario, broker=broker).model_dump(mode="json")
        assert other["homes"] == json.loads(done.stdout)["homes"]


def test_the_seed_decides_the_plan():
    first, again, other = (
        run(synthetic_scenario(homes=6, seed=seed), broker="memory") for seed in (1, 1, 2)
    )
    assert first.load_kw.tolist() == again.load_kw.tolist() != other.load_kw.tolist()


def test_the_round_limit_exits_with_1_and_still_prints_the_result(tmp_path):
    done = invoke("run", saved(tmp_path, street_tables()), "--max-rounds", 2, "--json")
    result = json.loads(done.stdout)
    assert (done.exit_code, result["status"], result["rounds"]) == (1, "round_limit", 2)


@pytest.mark.parametrize(("day", "slots"), [("2026-03-29", 92), ("2026-10-25", 100)])
def test_a_local_day_may_have_23_or_25_hours(tmp_path, day, slots):
    end = f"{day[:-2]}{int(day[-2:]) + 1}T00:00:00"
    horizon = {"start": f"{day}T00:00:00", "end": end, "timezone": "Europe/Berlin"}
    tables = street_tables(horizon=horizon, supply={"price_per_kwh": 0.1, "slope": 0.01})
    result = json.loads(invoke("run", saved(tmp_path, tables), "--json").stdout)
    instants = [datetime.fromisoformat(start).timestamp() for start in result["slot_starts"]]
    assert np.diff(instants).tolist() == [900] * (slots - 1)
    assert {start[-6:] for start in result["slot_starts"]} == {"+01:00", "+02:00"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--mechanism", "proximl"], "did you mean 'proximal'"),
        (["--broker", "localhost"], "mqtt://host:port"),
        (["--broker", "memory", "--workers", "2"], "use --broker embedded"),
    ],
)
def test_a_bad_flag_names_its_remedy(flags, message):
    with pytest.raises(InputError, match=message):
        invoke("run", *flags)


def test_a_broker_that_is_not_there_is_bad_input():
    done = run_cli("run", "--broker", f"mqtt://127.0.0.1:{free_port()}")
    assert done.returncode == 2 and "no connection to the broker" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_messages_in_the_protocol_page_meet_the_printed_schemas():
    schemas = json.loads(invoke("schema").stdout)
    blocks = (ROOT / "docs/protocol.md").read_text("utf-8").split("```json")[1:]
    examples = [json.loads(block.partition("```")[0]) for block in blocks]
    for example in examples:
        jsonschema.validate(example, schemas[example["type"]])
        assert decode(json.dumps(example).encode()).type == example["type"]
    assert schemas.keys() - {example["type"] for example in examples} == {"aggregate", "demand"}

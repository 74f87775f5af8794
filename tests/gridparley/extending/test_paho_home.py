import json
import subprocess
import sys
from contextlib import contextmanager

import pytest

import gridparley as gp
from tests.support.environment import GRIDPARLEY, ROOT
from tests.support.small_street import saved, street_tables

EXAMPLE = ROOT / "examples" / "paho_home.py"


@contextmanager
def started(*command):
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_home_on_paho_alone_shares_a_certified_plan_with_ours(mosquitto, tmp_path):
    tables = street_tables()
    tables["supply"]["import_limit_kw"] = 9
    path, broker = saved(tmp_path, tables), ["--broker", mosquitto.url]
    with (
        started(sys.executable, EXAMPLE, "--port", mosquitto.port) as paho,
        started(*GRIDPARLEY, "fleet", path, *broker),
        started(*GRIDPARLEY, "utility", path, "--homes", 3, "--json", *broker) as utility,
    ):
        result = json.loads(utility.stdout.readline())
        assert (result["status"], sorted(result["homes"])) == ("converged", ["a", "b", "paho"])
        committed_kw = json.loads(paho.stdout.readline())["committed_kw"]
    assert not result["left_out"] and not result["unacknowledged"]
    assert result["homes"]["paho"]["load_kw"] == committed_kw
    assert sum(committed_kw) == pytest.approx(14 + 4 * 0.4, abs=1e-4)
    car = {"kind": "ev", "energy_kwh": 14, "max_kw": 7}
    tables["home"].append({"id": "paho", "base_load_kw": 0.4, "device": [car]})
    optimum = gp.solve_central(gp.build_scenario(tables)).objective
    assert result["lower_bound"] - 1e-6 <= optimum <= result["objective"] <= 1.001 * optimum
    imported = {line.split()[1] for line in EXAMPLE.read_text().splitlines() if "import " in line}
    assert imported == {"argparse", "json", "secrets", "paho.mqtt.client"}

"""The service as a process on Mosquitto, and `gridparley status` beside it."""

import json
import subprocess

from typer.testing import CliRunner

from gridparley.cli import build_app
from tests.support.compose import eventually, fetch
from tests.support.environment import GRIDPARLEY, ROOT, free_port, run_cli
from tests.support.field_utility import berlin, write_config


def status(*arguments):
    done = CliRunner().invoke(build_app(("status",)), ["status", *map(str, arguments)])
    return done.exit_code, done.output


def test_it_negotiates_refuses_a_twin_and_stops_cleanly(tmp_path, mosquitto):
    port, log = free_port(), tmp_path / "utility.log"
    tables = {
        "broker": {"url": mosquitto.url},
        "homes": 3,
        "clock": {"start": berlin("2026-01-14T15:00")},
        "supply": {"price_file": None, "synthetic_prices": True},
        "rounds": {"quorum": 1, "round_timeout_s": 30, "retry_s": 1},
    }
    config = write_config(tmp_path, http={"port": port}, **tables)
    street = (ROOT / "examples/street.toml").read_text()
    # An id that can be searched for in a page.
    (tmp_path / "homes.toml").write_text(street.replace('id = "a"', 'id = "home-001"'))
    assert status("--config", config)[0] == 1
    with log.open("w") as stream:
        utility = subprocess.Popen(
            [*GRIDPARLEY, "utility", "--config", config, "--json-logs"], stderr=stream
        )
    homes = subprocess.Popen(
        [*GRIDPARLEY, "fleet", tmp_path / "homes.toml", "--broker", mosquitto.url]
    )
    try:
        base = f"http://127.0.0.1:{port}"
        eventually(lambda: "gridparley_utility_converged 1.0" in fetch(f"{base}/metrics"), 60)
        assert fetch(f"{base}/healthz") == "ok\n"
        for path in ("/metrics", "/", "/report.json"):
            assert "home-001" not in fetch(base + path)
        assert "EUR" in fetch(f"{base}/report.json")
        code, text = status("--config", config)
        assert code == 0
        assert "Homes online: 3 of 3: b, c, home-001." in text
        report = json.loads(status("--url", f"127.0.0.1:{port}", "--json")[1])
        assert report["running"]
        assert report["time"] < report["next_negotiation"] < report["plan"]["end"]

        (tmp_path / "twin").mkdir()
        twin = write_config(tmp_path / "twin", http={"port": free_port()}, **tables)
        refused = run_cli("utility", "--config", twin)
        assert (refused.returncode, "Traceback" in refused.stderr) == (2, False)
        assert status("--config", config)[0] == 0
        utility.terminate()
        assert utility.wait(20) == 0
    finally:
        for process in (utility, homes):
            process.kill()
            process.wait()
    assert [json.loads(line)["message"] for line in log.read_text().splitlines()][-1] == "stopped"
    code, text = status("--config", config)
    assert code == 1
    assert text.startswith("The utility is not running")
    assert "converged after" in text
    assert json.loads(status("--config", config, "--json")[1])["running"] is False

import json
import os
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack

import pytest

import gridparley as gp
from gridparley.sweep import cluster, parcel
from tests.support.data_files import write_loads, write_prices
from tests.support.environment import ROOT, free_port
from tests.support.small_street import invoke, saved, street_tables

distributed = pytest.importorskip("distributed")

# The first worker that is given seed 2 is killed in the middle of that run.
FATAL = """
import os, pathlib, signal
from gridparley import Mechanism
from home_node.responses.tariffs import TariffResponse
from utility_node.pricing.tariffs import UniformPricing

class Killing(TariffResponse):
    def __init__(self, home, horizon, seed):
        if seed[0] == 2 and "FUSE" in os.environ and os.path.exists(os.environ["FUSE"]):
            os.remove(os.environ["FUSE"])
            os.kill(os.getpid(), signal.SIGKILL)
        super().__init__(home, horizon, seed)

Fatal = Mechanism("fatal", UniformPricing, Killing)
"""
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def scheduler():
    return distributed.LocalCluster(
        n_workers=0, processes=True, **LOOPBACK, scheduler_kwargs={"dashboard": False}
    )


@pytest.fixture(scope="module")
def workers(tmp_path_factory):
    """A scheduler's address, its two workers, and their folder, which has no file of a sweep."""
    folder = tmp_path_factory.mktemp("workers")
    with scheduler() as own, ExitStack() as stack:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", own.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--local-directory=."]
        command += [f"--{key.replace('_', '-')}={value}" for key, value in LOOPBACK.items()]
        (folder / "tmp").mkdir()
        known = {"PYTHONPATH": ROOT, "FUSE": folder / "fuse", "TMPDIR": folder / "tmp"}
        processes = []
        for _ in range(2):
            processes.append(subprocess.Popen(command, cwd=folder, env=os.environ | known))
            stack.enter_context(processes[-1])
            stack.callback(processes[-1].kill)
        with distributed.Client(own, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=100)
        yield own.scheduler_address, processes, folder


def journal(folder):
    head, *lines = map(json.loads, (folder / "journal.jsonl").read_text().splitlines())
    return head, {(run["cell"], run["seed"]): run | {"seconds": None} for run in lines}


@pytest.fixture
def no_report(monkeypatch):
    """Plots take most of a small sweep's time."""
    monkeypatch.setattr("gridparley.sweep.report.report_sweep", lambda *_: None)


def test_days_with_files_and_plugins_outlast_a_killed_worker_and_match_a_local_sweep(
    tmp_path, monkeypatch, workers, no_report
):
    address, processes, folder = workers
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    write_prices(tmp_path / "data/prices.csv", [0.1, 0.3, 0.2] * 24, start="2025-01-14T00:00Z")
    write_loads(tmp_path / "data/loads.csv", {"a": [1, 2] * 48, "b": [2] * 96})
    (tmp_path / "data/weather.csv").write_text(
        "time,temperature\n" + "".join(f"2025-01-{14 + n}T00:00Z,{n}\n" for n in range(4))
    )
    shutil.copy(ROOT / "examples/freezer_device.py", tmp_path / "data")
    (tmp_path / "fatal.py").write_text(FATAL)
    freezer = {"kind": "freezer_device.py:Freezer", "max_kw": 0.2, "holding_kw": 0.05}
    freezer["kwh_per_degree"] = 0.1
    population = {"load_file": "loads.csv", "weather_file": {"path": "weather.csv"}, "ev": 0.5}
    tables = {
        "horizon": {"start": "2025-01-14T00:00", "slot_minutes": 60},
        "supply": {"price_file": "prices.csv"},
        "population": population | {"device": [freezer]},
    }
    saved(tmp_path / "data", tables)
    words = ["data/street.toml", "--mechanism", "fatal.py:Fatal,proximal", "--days", 2]
    invoke("sweep", *words, "--seeds", 2, "--jobs", 1, "--out", "local")
    (tmp_path / "far").mkdir()
    begun = (tmp_path / "local/journal.jsonl").read_text().splitlines()[:2]
    (tmp_path / "far/journal.jsonl").write_text("\n".join(begun))
    (folder / "fuse").touch()
    said = invoke("sweep", *words, "--seeds", 2, "--cluster", address, "--out", "far").stderr
    assert "3 to run, 1 already done" in said
    assert sorted(each.poll() or 0 for each in processes) == [-9, 0]
    assert journal(tmp_path / "far") == journal(tmp_path / "local")
    assert len(list((folder / "tmp").glob("gridparley-*"))) == 1  # the killed run's


def test_what_a_worker_lacks_is_named(tmp_path, monkeypatch, workers, no_report):
    (tmp_path / "only_here.py").write_text(FATAL)
    monkeypatch.syspath_prepend(tmp_path)
    words = [saved(tmp_path, street_tables()), "--cluster", workers[0], "--seeds", 1, "--out"]
    with pytest.raises(gp.InputError, match=r"on the worker tcp:.*No module named 'only_here'"):
        invoke("sweep", *words, tmp_path / "a", "--mechanism", "only_here:Fatal")
    monkeypatch.setattr(cluster, "code_digest", lambda: "another")
    with pytest.raises(gp.InputError, match=r"worker tcp:.* not the same version") as refusal:
        invoke("sweep", *words, tmp_path / "b")
    assert refusal.traceback[-1].name == "_check_workers"  # before any run
    monkeypatch.setattr(cluster, "_check_workers", lambda *_: None)  # as if they joined later
    with pytest.raises(gp.InputError, match=r"worker tcp:.* not the same version"):
        invoke("sweep", *words, tmp_path / "b")


def test_a_sweep_waits_for_workers_and_ends_when_the_scheduler_is_lost(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_LOOK_EVERY_S", 0.05)
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 1)
    with scheduler() as own:

        def say(text, **_):
            if "no workers" in text:
                threading.Thread(target=own.close).start()

        monkeypatch.setattr("gridparley.report.terminal.say", say)
        words = [saved(tmp_path, street_tables()), "--out", tmp_path / "out"]
        with pytest.raises(gp.InputError, match="the scheduler was lost"):
            invoke("sweep", *words, "--cluster", own.scheduler_address)


def test_a_closed_or_silent_port_is_no_scheduler(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.3)
    words = [saved(tmp_path, street_tables()), "--out", tmp_path / "out", "--cluster"]
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for port in (free_port(), silent.getsockname()[1]):
            with pytest.raises(gp.InputError, match=f"{port}: no Dask scheduler answers"):
                invoke("sweep", *words, f"127.0.0.1:{port}")


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:x", "[:1"])
def test_what_is_no_address_is_refused(address):
    with pytest.raises(gp.InputError, match="tcp://HOST:PORT"):
        cluster.check_address(address)


def test_a_missing_extra_and_files_past_the_limit_are_refused(tmp_path, monkeypatch):
    write_prices(tmp_path / "prices.csv", [0.1] * 24, start="2025-01-15T00:00Z")
    path = saved(tmp_path, street_tables(supply={"price_file": "prices.csv"}))
    words = [path, "--out", tmp_path / "out", "--cluster", f"127.0.0.1:{free_port()}"]
    monkeypatch.setattr(parcel, "MAX_PARCEL_BYTES", 100)
    with pytest.raises(gp.InputError, match=r"prices\.csv: the sweep's files .* pass the limit"):
        invoke("sweep", *words)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(gp.InputError, match=r"pip install '\.\[cluster\]'"):
        invoke("sweep", *words)

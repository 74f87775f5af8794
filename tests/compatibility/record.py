"""Record a release in `released/`: the files that it writes, and what users can depend on.

    python tests/compatibility/record.py CHECKOUT [files] [state] [surface]

CHECKOUT is a folder that holds the release. Its packages and its test support are used in place of
this tree's. Never record again to make a test pass: what is pinned here, users already have.
"""

import asyncio
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import tomllib
from contextlib import chdir, closing
from pathlib import Path

import tomli_w

RELEASED = Path(__file__).resolve().parent / "released"
STREET = """\
name = "Two homes behind a tight feeder"
horizon = {start = 2025-01-15T00:00:00, timezone = "Europe/Berlin", slot_minutes = 360}
supply = {price_per_kwh = [0.1, 0.3, 0.2, 0.4], slope = 0.01, import_limit_kw = 4, currency = "EUR"}

[[home]]
id = "a"
base_load_kw = 0.5
device = [{kind = "ev", energy_kwh = 18, max_kw = 4}]

[[home]]
id = "b"
base_load_kw = [0.3, 0.6, 0.4, 0.9]
device = [{kind = "battery", capacity_kwh = 10, max_kw = 2, initial_kwh = 2}]
"""
IN_MEMORY = "--broker memory --max-rounds 12"
COMMANDS = {
    "run": f"run street.toml {IN_MEMORY} --out run",
    "days": f"run street.toml {IN_MEMORY} --days 2 --out days",
    "compare": "compare street.toml --max-rounds 2 --out compare",
    "sweep": "sweep street.toml --set supply.import_limit_kw=4,5 --seeds 2 --jobs 1 --out sweep",
    "study": "study block --out study",
}
PROVISIONING = (
    "--home elm --home oak --aggregator north --fleet town=40 --connection-kw 17 --port 8884",
    "--home ash --group north",
    "--revoke oak",
)
PRICES = [0.12, 0.13, 0.2, 0.22, 0.24, 0.26, *[0.3] * 11, 0.4, 0.4, 0.4, 0.3, 0.11, 0.1, 0.11]


def gridparley(words):
    command = [sys.executable, "-m", "gridparley", *words.split()]
    subprocess.run(command, check=False, stdout=subprocess.DEVNULL)


def record_files(scratch):
    with chdir(scratch):
        Path("street.toml").write_text(STREET)
        for words in COMMANDS.values():
            gridparley(words)
        for flags in PROVISIONING:
            gridparley(f"provision provision {flags}")
        for kind in ("scenario", "home", "utility"):
            gridparley(f"init {kind} init/{kind}.toml")
    kept = ["street.toml", "provision/registry.json", "study/study.json", "init/*", "sweep/*"]
    kept += [f"{folder}/**/*" for folder in ("run", "days", "compare")]
    for path in (path for pattern in kept for path in scratch.glob(pattern)):
        if path.is_file() and path.suffix not in (".html", ".png"):
            copy = RELEASED / path.relative_to(scratch)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)


def record_state(scratch):
    """Run a pilot until its car charges and its washer runs, then stop it and dump its files."""
    stopped_at = asyncio.run(_one_evening(scratch))
    (RELEASED / "state").mkdir(parents=True, exist_ok=True)
    for role, name in (("utility", "utility"), ("home", "elm")):
        with closing(sqlite3.connect(scratch / f"state-{name}" / f"{role}.db")) as sql:
            lines = [
                f"PRAGMA {pragma} = {sql.execute(f'PRAGMA {pragma}').fetchone()[0]};"
                for pragma in ("application_id", "user_version", "journal_mode")
            ]
            (RELEASED / "state" / f"{role}.sql").write_text(
                "\n".join([*lines, *sql.iterdump(), ""])
            )
        tables = tomllib.loads((scratch / f"{name}.toml").read_text())
        for of_this_machine in ("bundle", "state_dir", "http", "meter", "local_broker"):
            tables.pop(of_this_machine, None)
        tables["clock"] = {"start": stopped_at.replace(microsecond=0)}
        (RELEASED / "state" / f"{role}.toml").write_text(tomli_w.dumps(tables))


async def _one_evening(folder):
    from tests.support.bench_home import BATTERY, CAR, WASHER, local
    from tests.support.house import Inverter, Plug
    from tests.support.node_processes import eventually
    from tests.support.rehearsal import Rehearsal

    car, washer = Plug("car", 4), Plug("washer", 2)
    homes = {"elm": (CAR + WASHER + BATTERY, [car, washer], Inverter(10, 5))}
    utility = {
        "schedule": {"timezone": "Europe/Berlin", "slot_minutes": 60, "again_at": []},
        "supply": {"price_per_kwh": PRICES, "slope": 0.002, "import_limit_kw": 12},
        "mechanism": {"gap": 0.02},
        "rounds": {"join_timeout_s": 5, "retry_s": 0.5, "quorum": 1},
    }
    with Rehearsal(folder, homes) as pilot:
        pilot.open()
        nodes = [pilot.warm(name) for name in ("utility", "elm")]
        for node in nodes:
            eventually(node.out.read_text)
        pilot.set_clock(local("2026-10-23 14:00"), 2000, utility)
        async with pilot.living():
            for node in nodes:
                node.release()
            await pilot.wait_for(lambda: washer.got_kwh > 0.5 and car.got_kwh > 2)
            for node in nodes:
                node.terminate()
            await pilot.wait_for(lambda: None not in [node.poll() for node in nodes])
            return pilot.clock.now()


def record_surface(scratch):
    import running
    import surface

    from tests.support.node_processes import eventually

    snapshot = {"python": surface.python_names(), "abstract": surface.abstract_methods()}
    snapshot |= {part: describe() for part, describe in surface.KEYED.items()}
    with running.Nodes(scratch) as nodes:
        nodes.start()
        eventually(lambda: len(nodes.heard) >= 3)  # availability, state and discovery
        snapshot |= {"metrics": nodes.metrics(), "documents": nodes.documents()}
    (RELEASED / "surface").mkdir(exist_ok=True)
    for part, entries in snapshot.items():
        text = json.dumps(entries, indent=0, sort_keys=True, ensure_ascii=False)
        (RELEASED / "surface" / f"{part}.json").write_text(f"{text}\n", "utf-8")


def main(checkout, *parts):
    checkout = Path(checkout).resolve()
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(checkout))
    os.environ |= {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
    os.environ["PYTHONDONTWRITEBYTECODE"] = "1"
    steps = {"files": record_files, "state": record_state, "surface": record_surface}
    for part in parts or steps:
        with tempfile.TemporaryDirectory() as scratch:
            steps[part](Path(scratch))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])

"""What the archive keeps, `gridparley export` and `gridparley erase`."""

import csv
import sqlite3
from contextlib import closing
from datetime import datetime, timedelta

import pytest

from protocol.common.errors import InputError
from protocol.messages import HomeStatus, MeterData, Override, Shortfall
from tests.compatibility.running import restore_state
from tests.support.field_utility import berlin
from tests.support.live_feeder import Feeder
from tests.support.pilot_record import HOUR, archive_at, findings_of, meter
from tests.support.small_street import invoke
from utility_node.store import UtilityStore

NOON = berlin("2026-01-14T12:00")
LEAVER = "leaver-at-elm-12"


def run(*arguments):
    done = invoke(*arguments)
    if done.exception:
        raise done.exception
    return done.output


def rows(folder, name):
    with (folder / f"{name}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def pilot(tmp_path):
    """Five negotiations, of which two are kept whole. The leaver's neighbour has an aggregator."""
    feeder = Feeder(import_limit_kw=20)
    feeder.stop()
    feeder.store = UtilityStore(tmp_path / "state" / "utility.db", keep=1)
    feeder.start()
    feeder.aggregate("street")
    feeder.join([LEAVER, "stayer"])
    feeder.join(["behind"], "street")
    feeder.run(2)
    for hours in range(1, 5):
        feeder.service.curtail(feeder.now() + HOUR, feeder.now() + 2 * HOUR, 15 - hours)
        feeder.run(60)
    for name, home in feeder.homes.items():
        data = MeterData(home=name, start=feeder.began, slot_minutes=60, load_kw=[1.2345678, 2])
        feeder.service.meter_data([(home.topics.group.replace("utility", name), data)])
        override = Override(kind="charge_now", device=f"=car of {name}", since=feeder.began)
        shortfall = Shortfall(device="car", due=feeder.began, missing_kwh=2, cause="late")
        status = HomeStatus(home=name, at=NOON, overrides=[override], shortfalls=[shortfall])
        feeder.service.home_status(status)
    yield feeder
    feeder.store.close()


def test_all_of_a_pilot_outlives_its_negotiations_and_is_exported_while_it_runs(pilot, tmp_path):
    out = tmp_path / "out"
    run("export", pilot.store.database.path, "--out", out)
    assert len(pilot.store.entries()) <= 2
    assert [
        (row["home"], row["aggregator"], row["load_kw"]) for row in rows(out, "readings")[:3]
    ] == [
        ("behind", "street", "1.2345678"),
        (LEAVER, "", "1.2345678"),
        ("stayer", "", "1.2345678"),
    ]
    plans = [row for row in rows(out, "plans") if row["member"] == "stayer"]
    starts = [datetime.fromisoformat(row["start"]) for row in plans]
    assert starts == [pilot.began + n * HOUR for n in range(len(starts))]
    assert len({row["negotiation"] for row in plans}) >= 4
    in_force = pilot.store.in_force().decision.reports["stayer"].load_kw
    assert [float(row["load_kw"]) for row in plans[-len(in_force) :]] == in_force
    assert rows(out, "prices")[0] | {"negotiated_per_kwh": "", "negotiation": ""} == {
        "start": "2026-01-14T20:00:00+01:00",
        "minutes": "60",
        "wholesale_per_kwh": "0.3",
        "planned_wholesale_per_kwh": "0.3",
        "negotiated_per_kwh": "",
        "negotiation": "",
    }
    assert [row["import_limit_kw"] for row in rows(out, "events")] == [
        "14.0",
        "13.0",
        "12.0",
        "11.0",
    ]
    assert rows(out, "overrides")[0]["device"] == "'=car of behind"
    assert len(rows(out, "shortfalls")) == 3


def test_a_leaver_is_exported_and_then_gone_from_every_file(pilot, tmp_path):
    path, out = pilot.store.database.path, tmp_path / "copy"
    with pytest.raises(InputError, match="the utility is running on it"):
        run("erase", path, "--home", LEAVER, "--out", out)
    with pilot.store.database.writing() as sql:  # as when an aggregator names it
        sql.execute("UPDATE commitments SET unacknowledged = ?", (f'["{LEAVER}", "behind"]',))
    pilot.stop()
    pilot.store.close()
    with pytest.raises(InputError, match="give either --out"):
        run("erase", path, "--home", LEAVER)
    with pytest.raises(InputError, match=f"did you mean '{LEAVER}'"):
        run("erase", path, "--home", LEAVER[:-1], "--no-export")
    assert "2 readings" in run("erase", path, "--home", LEAVER, "--out", out)
    assert {row["home"] for row in rows(out, "readings") + rows(out, "overrides")} == {LEAVER}
    assert not any(b"stayer" in each.read_bytes() for each in out.iterdir())
    assert not any(LEAVER.encode() in each.read_bytes() for each in path.parent.iterdir())
    found = findings_of(path)
    assert [bill.home for bill in found.bills] == ["behind", "stayer"]
    assert "The readings of 1 home were erased" in found.caveats[-1]
    pilot.network.remove(pilot.homes.pop(LEAVER))
    pilot.store = UtilityStore(path)
    pilot.start()
    pilot.run(2)
    assert pilot.store.in_force().decision.reports.keys() == {"stayer", "street"}


def test_an_export_replaces_only_an_export_of_the_same_homes(pilot, tmp_path):
    path, out = pilot.store.database.path, tmp_path / "out"
    run("export", path, "--out", out)
    run("export", path, "--out", out)
    with pytest.raises(InputError, match="not from an earlier export of the same homes"):
        run("export", path, "--out", out, "--home", "stayer")
    (tmp_path / "prices.csv").write_text("mine")
    with pytest.raises(InputError, match=r"its prices\.csv is not from an earlier export"):
        run("export", path, "--out", tmp_path)
    with pytest.raises(InputError, match="there is no such file"):
        run("export", tmp_path / "none.db", "--out", out)


def test_a_released_file_is_exported_unchanged_and_gives_the_same_once_migrated(tmp_path):
    path = restore_state("utility", tmp_path)
    with closing(sqlite3.connect(path)) as sql:
        stored = sql.execute("SELECT start_s, member, load_kw FROM readings ORDER BY 1").fetchall()
        (prices,) = sql.execute("SELECT count(*) FROM prices").fetchone()
    before = path.read_bytes()
    run("export", path, "--out", tmp_path / "old")
    found = findings_of(path)
    assert path.read_bytes() == before
    readings, plans = rows(tmp_path / "old", "readings"), rows(tmp_path / "old", "plans")
    assert stored == [
        (datetime.fromisoformat(row["start"]).timestamp(), row["home"], float(row["load_kw"]))
        for row in readings
    ]
    planned = {row["start"]: float(row["load_kw"]) for row in plans}
    assert [float(row["planned_kw"]) for row in readings] == [
        planned[row["start"]] for row in readings
    ]
    assert sum(bool(row["wholesale_per_kwh"]) for row in rows(tmp_path / "old", "prices")) == prices
    UtilityStore(path).close()
    run("export", path, "--out", tmp_path / "new")
    for file in (tmp_path / "old").iterdir():
        assert file.read_bytes() == (tmp_path / "new" / file.name).read_bytes()
    assert findings_of(path) == found


def test_a_released_homes_reading_gets_the_plan_that_was_in_force(pilot):
    now, record = pilot.now(), pilot.store.in_force()
    start, planned_kw = record.announcement.horizon.start, record.decision.reports["stayer"].load_kw
    data = MeterData(home="stayer", start=start, slot_minutes=30, load_kw=[1] * 8, negotiation="n")
    pilot.store.archive.add_readings([("stayer", data)], now)
    query = "SELECT planned_kw FROM readings WHERE minutes = 30 ORDER BY start_s"
    assert [kw for (kw,) in pilot.store.database.rows(query)][::2] == pytest.approx(planned_kw[:4])


def test_notes_are_updated_in_place_and_a_faulty_home_cannot_fill_the_disk(tmp_path):
    with archive_at(tmp_path / "utility.db") as archive:
        for until, missing_kwh in ((None, 3), (NOON + HOUR, 0), (None, 0)):
            override = Override(kind="opt_out", since=NOON, until=until)
            shortfall = Shortfall(device="car", due=NOON, missing_kwh=missing_kwh)
            status = HomeStatus(home="a", at=NOON, overrides=[override], shortfalls=[shortfall])
            archive.keep_status(status, NOON)
        for message in range(20):
            flood = [Override(kind=f"k{message}-{n}", since=NOON + HOUR) for n in range(64)]
            archive.keep_status(HomeStatus(home="b", at=NOON, overrides=flood), NOON)
        for days in (-401, 2):
            data = MeterData(home="b", start=NOON + timedelta(days), slot_minutes=60, load_kw=[1])
            assert archive.add_readings([("b", data)], NOON) == 1
        meter(archive, "a", NOON, [1])
    run("export", tmp_path, "--out", tmp_path / "out")
    first, *others = rows(tmp_path / "out", "overrides")
    assert (first["end"], len(others)) == ("2026-01-14T13:00:00+01:00", 512)
    (shortfall,) = rows(tmp_path / "out", "shortfalls")
    assert (shortfall["missing_kwh"], shortfall["most_warned_kwh"]) == ("0.0", "3.0")
    assert len(rows(tmp_path / "out", "readings")) == 1

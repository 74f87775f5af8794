import json
import zlib

import numpy as np
import pytest
from arro3.io import read_parquet

import gridparley as gp
from gridparley import progress
from gridparley.report.storage import pieces
from gridparley.report.stored import stored_view
from gridparley.report.view import run_view
from tests.support.small_street import invoke, saved, street_tables

pandas = pytest.importorskip("pandas")
BATTERY = {"kind": "battery", "capacity_kwh": 4, "max_kw": 2, "name": 'ä, "b"\n=c'}


def street():
    tables = street_tables(aggregator=[{"id": "lane", "homes": ["a"], "import_limit_kw": 2}])
    del tables["supply"]["import_limit_kw"]
    tables["home"] += [{"id": "bare", "name": "table"}, {"id": "-c", "device": [BATTERY] * 3}]
    return tables


@pytest.fixture(scope="module")
def result():
    return gp.run(gp.build_scenario(street()), broker="memory")


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "MOST_ROWS", 12)


def table(folder, name):
    """All of a table's pieces as one frame."""
    files = sorted((folder / "result-pieces" / name).iterdir())
    return pandas.DataFrame([row for file in files for row in frame(file).to_dict("records")])


def frame(path):
    if path.suffix == ".csv":
        return pandas.read_csv(path, float_precision="round_trip")
    return pandas.DataFrame(read_parquet(path).read_all().to_struct_array().to_pylist())


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_pieces_hold_the_usual_tables_and_give_back_the_very_result(
    tmp_path, result, monkeypatch, form
):
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    gp.write_run(whole, result)
    assert (whole / "result.json").read_text() == result.model_dump_json()
    monkeypatch.setattr(pieces, "MOST_ROWS", 12)
    gp.write_run(cut, result, tables=form)
    assert json.loads((cut / "result.json").read_text())["version"] == 2
    assert gp.load_result(cut).model_dump_json() == result.model_dump_json()
    assert stored_view(cut) == run_view(result)
    assert len(list((cut / "result-pieces/home_slots").iterdir())) == 2
    for name in ("home_slots", "device_slots", "homes", "devices", "slots", "plans", "rounds"):
        usual = frame(whole / f"{name}.csv")
        ours = table(cut, name) if "_" in name else frame(cut / f"{name}.{form}")
        for column in usual.columns.difference(["name"]):
            expected, found = usual[column].dropna().tolist(), ours[column].dropna().tolist()
            if form == "parquet" and column in ("home", "slot_start"):
                expected = [each.lstrip("'") for each in expected]
                found = [each if column == "home" else each.isoformat() for each in found]
            assert found == expected, (name, column)
    devices = table(cut, "device_slots")
    levels = [device.states["level_kwh"] for device in result.homes["-c"].devices]
    assert devices["state_level_kwh"].dropna().tolist() == np.ravel(levels).tolist()
    assert table(cut, "home_slots")["price_per_kwh"].notna().sum() == 4


def test_a_run_leaves_nothing_of_an_earlier_one_and_keeps_a_users_file(tmp_path, result):
    def files():
        return {each.relative_to(tmp_path) for each in tmp_path.rglob("*") if each.is_file()}

    gp.write_run(tmp_path, result)
    before = files()
    gp.write_run(tmp_path, result, tables="parquet")
    assert not [each for each in files() if each.suffix == ".csv"]
    (tmp_path / "result-pieces/homes/notes.json").touch()
    gp.write_run(tmp_path, result)
    assert [each.name for each in files() ^ before] == ["notes.json"]


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_lost_or_damaged_piece_is_named(tmp_path, result, small_pieces, form):
    gp.write_run(tmp_path, result, tables=form)
    piece = tmp_path / f"result-pieces/device_slots/0002.{form}"
    piece.write_bytes(piece.read_bytes()[:-30])
    with pytest.raises(gp.InputError, match=rf"0002.{form}: this piece was changed"):
        gp.load_result(tmp_path)
    document = json.loads((tmp_path / "result.json").read_text())
    checksums = document["pieces"]["sets"]["homes"]["crc32"]
    checksums[1][2] = zlib.crc32(piece.read_bytes())
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(gp.InputError, match=r"0002.json: it does not fit"):
        gp.load_result(tmp_path)
    piece.unlink()
    with pytest.raises(gp.InputError, match=rf"0002.{form}: this piece cannot be read"):
        gp.load_result(tmp_path)
    checksums.pop()
    (tmp_path / "result.json").write_text(json.dumps(document))
    with pytest.raises(gp.InputError, match="do not hold 4 homes"):
        gp.load_result(tmp_path)


def test_days_as_parquet_keep_the_meters_and_make_the_same_report(tmp_path):
    tables = {
        "horizon": {"start": "2025-03-29T12:00", "timezone": "Europe/Berlin", "slot_minutes": 60},
        "supply": {"synthetic_prices": True},
        "population": {"count": 2, "battery": 0.5},
    }
    words = [saved(tmp_path, tables), "--days", 2, "--broker", "memory", "--json"]
    out = tmp_path / "out"
    printed = invoke("run", *words, "--out", out, "--tables", "parquet").stdout
    (tmp_path / "whole.json").write_text(printed)
    assert stored_view(out) == stored_view(tmp_path / "whole.json")
    by_slot = table(out, "metered_home_slots").groupby("slot_start")["load_kw"].sum()
    assert by_slot.tolist() == pytest.approx(frame(out / "metered.parquet")["realised_kw"].tolist())
    assert len(by_slot) == 47
    assert frame(out / "bills.parquet")["bill"].sum() == pytest.approx(
        frame(out / "days.parquet")["realised_cost"].sum()
    )


def test_a_large_comparison_keeps_each_result_in_pieces(tmp_path, small_pieces):
    out = tmp_path / "out"
    invoke("compare", saved(tmp_path, street()), "--max-rounds", 3, "--out", out)
    assert (out / "results/proximal-pieces/home_slots/0002.csv").exists()
    assert not (out / "home_slots.csv").exists()
    assert all(len(run["homes"]["ids"]) == 4 for run in stored_view(out)["runs"])


def test_only_a_large_run_shows_its_progress_and_json_stays_alone(tmp_path, monkeypatch):
    path = saved(tmp_path, street_tables(population={"count": 3, "battery": 1}))
    words = [path, "--broker", "memory", "--json", "--out", tmp_path / "out", "--tables", "parquet"]
    monkeypatch.setattr(progress, "_EVERY_S", 1e9)
    assert " of 5 homes" not in invoke("run", *words).stderr
    monkeypatch.setattr(progress, "MANY_HOMES", 3)
    done = invoke("run", *words)
    assert json.loads(done.stdout)["status"] == "converged"
    for line in ("population: 3 of 3 devices", "Negotiating: round 1,", "homes: 5 of 5 homes"):
        assert line in done.stderr


def test_a_format_needs_a_folder_and_must_be_known(tmp_path, result):
    with pytest.raises(gp.InputError, match="give --out a folder too"):
        invoke("run", "--tables", "parquet")
    with pytest.raises(gp.InputError, match="use csv or parquet"):
        gp.write_run(tmp_path, result, tables="xlsx")

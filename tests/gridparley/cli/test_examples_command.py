import json
from pathlib import Path

import pytest

import gridparley as gp
from gridparley.cli import examples
from tests.support.environment import ROOT
from tests.support.small_street import invoke


def contents(folder):
    paths = [path for path in folder.rglob("*") if "__pycache__" not in path.parts]
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_example_is_written_and_the_suggested_command_runs():
    said = invoke("examples").stdout
    assert contents(Path("examples")) == contents(ROOT / "examples")
    assert said.endswith(f"Try: gridparley run {Path('examples/street.toml')}\n")
    done = invoke("run", "examples/street.toml", "--broker", "memory", "--json")
    assert json.loads(done.stdout)["status"] == "converged"


def test_a_second_time_writes_only_what_is_missing():
    folder = Path("new/deep folder")
    invoke("examples", folder)
    assert invoke("examples", folder).stdout.startswith("The examples are already in")
    (folder / "town.toml").unlink()
    assert invoke("examples", folder).stdout.startswith("Wrote 1 example to")
    assert contents(folder) == contents(ROOT / "examples")


def test_a_changed_example_is_kept_unless_forced():
    folder = Path("mine")
    folder.mkdir()
    (folder / "town.toml").write_text("my town")
    (folder / "notes.txt").write_text("my notes")
    before = contents(folder)
    with pytest.raises(gp.InputError, match=r"town\.toml differs .* nothing was written.*--force"):
        invoke("examples", folder)
    assert contents(folder) == before
    assert invoke("examples", folder, "--force").exit_code == 0
    assert contents(folder) == contents(ROOT / "examples") | {Path("notes.txt"): b"my notes"}


@pytest.mark.parametrize(
    ("place", "problem"),
    [
        ("file", "file: this is a file; give a folder"),
        ("file/below", "cannot be written"),
        ("x" * 5000, "cannot be written"),
        ("taken", r"town\.toml: this is not a file"),
    ],
    ids=["a file", "below a file", "too long", "a folder in the way"],
)
def test_a_place_that_cannot_be_written_is_explained(place, problem):
    Path("file").write_text("mine")
    Path("taken/town.toml").mkdir(parents=True)
    with pytest.raises(gp.InputError, match=problem):
        invoke("examples", place, "--force")
    assert contents(Path()) == {Path("file"): b"mine"}


def test_an_installed_package_gives_its_own_examples_without_compiled_files(monkeypatch):
    installed = Path("site/gridparley/examples")
    monkeypatch.setattr(examples, "_PLACES", (installed, ROOT / "examples"))
    for name in ("street.toml", "data/prices.csv", "__pycache__/device.pyc"):
        (installed / name).parent.mkdir(parents=True, exist_ok=True)
        (installed / name).write_text(name)
    invoke("examples", "out")
    assert sorted(path.name for path in Path("out").rglob("*")) == [
        "data",
        "prices.csv",
        "street.toml",
    ]

    monkeypatch.setattr(examples, "_PLACES", (Path("nowhere"),))
    with pytest.raises(gp.InputError, match="this installation has no examples"):
        invoke("examples", "out")

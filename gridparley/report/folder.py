"""What `--out` writes."""

from pathlib import Path

from gridparley.result import Result
from gridparley.scenario.resolve import Scenario


def prepare_folder(folder: Path) -> None:
    """Refuse a folder that cannot be written before the run, and not after it."""
    folder.mkdir(parents=True, exist_ok=True)


def write_run(folder: Path, result: Result, scenario: Scenario) -> None:
    (folder / "result.json").write_text(result.model_dump_json(), "utf-8")

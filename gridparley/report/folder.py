"""What `--out` writes."""

import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridparley.output_files import TableFormat, draft_of, write_text, writing
from gridparley.report.page import page_html
from gridparley.report.resolved import Resolved, resolve
from gridparley.report.storage.envelope_events import ENVELOPES, write_envelopes
from gridparley.report.storage.pieces import remove_pieces, write_result
from gridparley.report.tables import TABLE_FILES, has_pieces, write_tables
from gridparley.report.view import comparison_view, run_view
from gridparley.result import Result
from gridparley.scenario.resolve import Scenario
from protocol.common.errors import InputError

if TYPE_CHECKING:
    from gridparley.testbed.comparison import Comparison

RESULT, REPORT, SCENARIO = "result.json", "report.html", "scenario.resolved.toml"
EACH_RESULT = "results"  # a comparison's folder of whole results, by mechanism


def prepare_folder(folder: Path) -> None:
    """Refuse, before the run, a folder that cannot be written or where a user's file would go."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: this is a file; give --out a folder")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        names = (RESULT, REPORT, ENVELOPES, *TABLE_FILES)
        taken = [name for name in names if (folder / name).exists()]
        if taken and not _holds_result(folder / RESULT):
            raise InputError(
                f"{folder / taken[0]}: it is not from an earlier run and would be overwritten; "
                "move it, or give another folder"
            )


def write_run(
    folder: Path | str,
    result: Result,
    scenario: Scenario | None = None,
    *,
    tables: TableFormat | str = "csv",
) -> None:
    """Write what `--out` writes: result.json, the tables and report.html.

    With Parquet, or past 1,000,000 homes times slots, the homes go in pieces to `result-pieces`.

    Args:
        folder: Where to write. It is made if need be, and an earlier run's files are replaced.
        result: What `run` or `run_days` returned.
        scenario: If it is given, scenario.resolved.toml is written too, which repeats the run.
        tables: `csv` or `parquet`.

    Raises:
        InputError: The folder cannot be written, or a file that is not a run's would be replaced.
    """
    if tables not in list(TableFormat):
        raise InputError(f"tables is {tables!r}; use csv or parquet")
    folder, table_format = Path(folder), TableFormat(tables)
    prepare_folder(folder)
    write_result(
        folder / RESULT, result, table_format if has_pieces(result, table_format) else None
    )
    write_tables(folder, [result], table_format=table_format)
    write_envelopes(folder, result)
    write_text(folder / REPORT, page_html(run_view(result)))
    if scenario is not None:
        days = len(getattr(result, "days", ()))
        is_live = getattr(result, "control", None) == "live"
        _write_scenario(folder, resolve(scenario, result.mechanism_table, days, is_live=is_live))


def write_comparison(
    folder: Path, comparison: "Comparison", scenario: Scenario, limits: Mapping[str, Any]
) -> None:
    """`limits` are the `max_rounds` and `gap` that were asked of every mechanism, if any."""
    remove_pieces(folder / RESULT)
    write_text(folder / RESULT, json.dumps(comparison.to_json(), separators=(",", ":")))
    for name, result in comparison.results.items():
        write_result(folder / EACH_RESULT / f"{name}.json", result)
    write_tables(folder, list(comparison.results.values()), comparison.central)
    write_text(folder / REPORT, page_html(comparison_view(comparison)))
    table = scenario.tables.mechanism.model_dump(mode="json", exclude_none=True)
    asked = {key: value for key, value in limits.items() if value is not None}
    _write_scenario(folder, resolve(scenario, table | asked))


def _write_scenario(folder: Path, resolved: Resolved) -> None:
    write_text(folder / SCENARIO, resolved.text)
    for name, source in resolved.code.items():
        with draft_of(folder / name) as draft:
            draft.write_bytes(source)


def _holds_result(path: Path) -> bool:
    """Told from its first keys, as the file may be very large."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = b"".join(file.read(200).split())
    return head.startswith(b'{"version":') and any(
        key in head for key in (b'"status":', b'"mechanisms":')
    )

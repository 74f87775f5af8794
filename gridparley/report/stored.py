"""Read a result back: from the files of `--out`, or from a utility's database."""

import json
import os
from contextlib import closing
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field

from gridparley.data.text import open_text, read_head
from gridparley.report.folder import EACH_RESULT, RESULT
from gridparley.report.storage.pieces import VERSION_IN_PIECES, with_pieces
from gridparley.report.utility_side import result_so_far
from gridparley.report.view import View, comparison_view, run_view
from gridparley.result import Array, Result
from gridparley.testbed.central.solve import CentralSolution, CentralStatus
from gridparley.testbed.comparison import Comparison
from gridparley.testbed.days.result import MeteredResult
from gridparley.toml_files import validated
from protocol.common.errors import InputError, naming
from protocol.settings import Id
from utility_node.store import UtilityStore

_MAX_RESULT_BYTES = 4 * 2**30
_DATABASE_HEADER = b"SQLite format 3"
_REMEDY = "give the folder of `run --out` or `compare --out`, or a utility's database"


class _Central(BaseModel):
    status: CentralStatus
    seconds: float
    objective: float | None
    lower_bound: float | None
    load_kw: Array | None
    scale: float


class _ComparisonFile(BaseModel):
    version: Literal[1]
    mechanisms: dict[Id, Any] = Field(min_length=1)
    central: _Central
    skipped: dict[str, str]


def load_result(path: Path | str) -> Result:
    """Read back the result of a run.

    Args:
        path: A `result.json`, or the folder of `gridparley run --out` that holds one. Its pieces,
            if it has any, are read too.

    Raises:
        InputError: The file is missing or damaged, or holds no single run's result.
    """
    path = _result_file(Path(path))
    document = _read_json(path)
    if "mechanisms" in document:
        raise InputError(f"{path}: this is a comparison; give a file in its {EACH_RESULT} folder")
    return validated(Result, document, path)


def stored_view(path: Path, negotiation: str | None = None) -> View:
    """The report of a stored run or comparison, or of a negotiation in a utility's database.

    `negotiation` picks one of a database's; by default, the last that was decided.
    """
    path = _result_file(path)
    if _is_database(path):
        return _database_view(path, negotiation)
    if negotiation is not None:
        raise InputError(f"{path}: --negotiation picks from a utility's database; leave it out")
    document = _read_json(path)
    if "mechanisms" not in document:
        return run_view(
            validated(MeteredResult if "realised" in document else Result, document, path)
        )
    if "days" in document:
        raise InputError(
            f"{path}: only `compare --days` itself makes the page of a comparison over days; for "
            f"one mechanism's report, give a file in its {EACH_RESULT} folder"
        )
    file = validated(_ComparisonFile, document, path)
    folder = path.parent / EACH_RESULT
    results = {name: load_result(folder / f"{name}.json") for name in file.mechanisms}
    return comparison_view(Comparison(results, CentralSolution(**dict(file.central)), file.skipped))


def _database_view(path: Path, negotiation: str | None) -> View:
    with closing(UtilityStore(path, read_only=True)) as store:
        latest = [entry.negotiation for entry in store.entries(5)]
        if not latest:
            raise InputError(f"{path}: it holds no negotiation yet; try again after the first")
        record = store.load(negotiation) if negotiation else store.load() or store.load(latest[0])
    if record is None:
        raise InputError(
            f"{path}: it holds no negotiation {negotiation!r}; the latest are {', '.join(latest)}"
        )
    result = result_so_far(
        record.announcement,
        record.supply,
        record.history,
        record.decision,
        scenario=f"{path.name}, negotiation {record.negotiation}",
        unacknowledged=record.unacknowledged,
    )
    return run_view(result, is_open=record.decision is None)


def _result_file(path: Path) -> Path:
    if not os.path.isdir(path):  # noqa: PTH112 - Path.is_dir raises for a name that is too long
        return path
    if not (path / RESULT).exists():
        raise InputError(f"{path}: there is no {RESULT} here; {_REMEDY}")
    return path / RESULT


def _is_database(path: Path) -> bool:
    with naming(path):
        return read_head(path).startswith(_DATABASE_HEADER)


def _read_json(path: Path) -> dict[str, Any]:
    try:
        with open_text(path, _MAX_RESULT_BYTES) as stream:
            document = json.load(stream, parse_constant=_refuse)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not a whole JSON file ({error}); {_REMEDY}") from None
    if not isinstance(document, dict) or not document.keys() & {"status", "mechanisms"}:
        raise InputError(f"{path}: this is no result of gridparley's; {_REMEDY}")
    if document.get("version") == VERSION_IN_PIECES:
        return with_pieces(path, document)
    if document.get("version") != 1:
        raise InputError(
            f"{path}: its format is version {document.get('version')!r:.20} and this "
            "gridparley reads versions 1 and 2; upgrade gridparley"
        )
    return document


def _refuse(constant: str) -> None:
    raise ValueError(f"{constant} is no number")

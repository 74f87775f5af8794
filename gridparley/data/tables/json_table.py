"""Find the table in a JSON document: records, parallel arrays, pairs, or values by time."""

import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from gridparley.data import words
from gridparley.data.limits import MAX_READINGS
from gridparley.data.tables.numbers import TypedNumber
from gridparley.data.tables.table import SAMPLE_ROWS, Table, cell_type
from gridparley.data.times.stamps import parse_stamp
from protocol.common.errors import InputError

Record = dict[str, Any]
_MAX_DEPTH = 12
_NAMING_KEYS = ("name", "title", "area", "type", "id")


def parse_json(text: str) -> Any:
    """One document, or a list of them if there is one on each line."""
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data" or error.lineno == 1:
                raise
            # An empty line keeps its place, so that errors name the right one.
            lines = (f"{line}," if line.strip() else "" for line in text.rstrip().split("\n"))
            return json.loads("[" + "\n".join(lines)[:-1] + "]")
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno} is not valid JSON ({error.msg}); "
            "correct it, or download the file again"
        ) from None
    except (RecursionError, ValueError):
        raise InputError("its JSON is nested too deeply or has an endless number") from None


def json_table(document: Any) -> Table:
    """The longest run of timed records. Lists with the same fields are joined to it."""
    runs: dict[frozenset[str], list[tuple[str, Record]]] = defaultdict(list)
    facts: dict[str, None] = {}
    for label, records in _runs(document, "", facts, _MAX_DEPTH):
        runs[frozenset(records[0])] += [(label, record) for record in records]
    if not runs:
        raise InputError("no list of times and values was found in its JSON; export it again")
    longest = max(runs.values(), key=len)
    flat = [_flatten(record, "", _MAX_DEPTH) | {"(list)": label} for label, record in longest]
    keys = list(dict.fromkeys(key for record in flat for key in record))
    if len(keys) * len(flat) > MAX_READINGS:
        raise InputError(f"it has over the limit of {MAX_READINGS:,} fields; split it")

    def rows(limit: int | None = None) -> Iterator[list[str]]:
        return ([record.get(key, "") for key in keys] for record in flat[:limit])

    leaves = [key.rpartition("\n")[2] for key in keys]
    unique = len(set(leaves)) == len(leaves)
    return Table(
        syntax="json",
        header=leaves if unique else [key.replace("\n", " ").strip() for key in keys],
        title="\n".join(facts),
        sample=list(rows(SAMPLE_ROWS)),
        rows=rows,
        place=lambda row: f"record {row + 1}",
    )


def _runs(
    node: Any, label: str, facts: dict[str, None], depth: int
) -> Iterator[tuple[str, list[Record]]]:
    """Each list of timed records with a name for where it stands. Loose values go to `facts`."""
    if not depth or not isinstance(node, dict | list):
        return
    if records := _as_records(node):
        yield label.strip(), records
        if isinstance(node, list):
            return
    if isinstance(node, list):
        for item in node:
            yield from _runs(item, label, facts, depth - 1)
        return
    name = next((node[key] for key in _NAMING_KEYS if isinstance(node.get(key), str)), "")
    for key, value in node.items():
        if isinstance(value, str) and len(facts) < 100:
            facts[f"{key}: {value}"] = None
        yield from _runs(value, f"{label} {name or key}", facts, depth - 1)


def _as_records(node: Record | list[Any]) -> list[Record]:
    if isinstance(node, dict):
        return _keyed_by_time(node) or _parallel_arrays(node)
    if node and all(isinstance(item, list) and item for item in node) and _is_time("", node[0][0]):
        return [{f"value {n}" if n else "time": v for n, v in enumerate(item)} for item in node]
    records = [item for item in node if isinstance(item, dict)]
    if not records or any(map(_holds_run, records[0].values())):
        return []
    fields = _flatten(records[0], "", _MAX_DEPTH)
    return records if any(_is_time(key, value) for key, value in fields.items()) else []


def _holds_run(value: Any) -> bool:
    if isinstance(value, dict):
        return any(isinstance(inner, list) and _holds_run(inner) for inner in value.values())
    return isinstance(value, list) and len(value) > 1 and bool(_as_records(value))


def _keyed_by_time(node: Record) -> list[Record]:
    if not node or not all(_is_time("", key) for key in node):
        return []
    if any(isinstance(value, list) for value in node.values()):
        return []
    return [{"time": key, "value": value} for key, value in node.items()]


def _parallel_arrays(node: Record) -> list[Record]:
    arrays = {key: value for key, value in node.items() if isinstance(value, list) and value}
    timed = [key for key, values in arrays.items() if _is_time(key, values[0])]
    if not timed or len(arrays) < 2:
        return []
    length = len(arrays[timed[0]])
    fitting = {key: values for key, values in arrays.items() if len(values) == length}
    if len(fitting) < 2:
        return []
    return [dict(zip(fitting, row, strict=True)) for row in zip(*fitting.values(), strict=True)]


def _is_time(key: str, value: Any) -> bool:
    if not isinstance(value, str | int | float):
        return False
    text = str(value)
    if cell_type(text) != "number":
        return cell_type(text) == "date"
    stamp = parse_stamp(text) if len(text.partition(".")[0]) >= 8 else None
    return stamp is not None and (not key or words.TIME.search(words.fold(key)) is not None)


def _flatten(node: Any, path: str, depth: int) -> dict[str, str]:
    """A record's plain values as text, by their keys joined with line feeds."""
    if not isinstance(node, dict | list):
        return {
            path: TypedNumber(node) if type(node) is float else "" if node is None else str(node)
        }
    if isinstance(node, list):
        return _flatten(node[0], path, depth - 1) if depth and len(node) == 1 else {}
    flat: dict[str, str] = {}
    for key, value in node.items() if depth else ():
        flat |= _flatten(value, f"{path}\n{key}", depth - 1)
    return flat

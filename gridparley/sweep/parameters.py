"""The text of `--set` and `--seeds`, and where a key lies in a scenario's tables."""

import json
import re
import tomllib
from collections.abc import Sequence
from typing import Any

from protocol.common.errors import InputError

MAX_RUNS = 100_000
_SET_ELSEWHERE = {"seed": "--seeds", "population.seed": "--seeds", "mechanism.name": "--mechanism"}
_LISTED_TABLES = ("home", "device", "aggregator")


def parse_parameters(settings: Sequence[str]) -> dict[str, list[Any]]:
    """Of each `KEY=A,B,C`. Values are written as in TOML, but text needs no quotes."""
    parameters: dict[str, list[Any]] = {}
    for setting in settings:
        key, _, text = (part.strip() for part in setting.partition("="))
        values = _values(text)
        if not all(key.split(".")) or not values or "" in values:
            raise InputError(f"--set {setting!r}: write it like supply.slope=0.001,0.002")
        if key in _SET_ELSEWHERE:
            raise InputError(f"--set {key}: vary that with {_SET_ELSEWHERE[key]}")
        if key in parameters or len(set(map(label, values))) < len(values):
            raise InputError(f"--set {key}: the key or a value is given twice; give each once")
        parameters[key] = values
    return parameters


def parse_seeds(text: str) -> list[int]:
    """`5` is 1 to 5; `11-20` and `3,7` name the seeds."""
    spans = [
        re.fullmatch(r"\s*(\d{1,15})(?:\s*-\s*(\d{1,15}))?\s*", part)
        for part in (f"1-{text}" if text.strip().isdecimal() else text).split(",")
    ]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]
    if len(ranges) < len(spans) or not all(ranges):
        raise InputError(f"--seeds {text!r}: give a count (5), a range (11-20) or a list (3,7)")
    if sum(map(len, ranges)) > MAX_RUNS:
        raise InputError(f"--seeds {text}: a sweep has at most {MAX_RUNS:,} runs; use fewer")
    return sorted({seed for seeds in ranges for seed in seeds})


def label(value: Any) -> str:
    """A key's value as text."""
    return json.dumps(value, default=str) if isinstance(value, bool | list | dict) else str(value)


def assign(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key. A listed table goes by its id, kind, name or number; `*` is all."""
    *path, last = re.split(r"\.(?!py:)", key)
    places: list[Any] = [tables]
    for step in path:
        places = [inner for place in places for inner in _within(place, step)]
    if not places or not all(isinstance(place, dict) for place in places):
        raise InputError(
            f"--set {key}: the scenario has no table {'.'.join(path)}; name a key like "
            "supply.slope, home.a.base_load_kw or home.*.device.ev.max_kw"
        )
    for place in places:
        place[last] = value


def _within(place: Any, step: str) -> list[Any]:
    if isinstance(place, dict):
        return [place.get(step, []) if step in _LISTED_TABLES else place.setdefault(step, {})]
    tables = [each for each in place if isinstance(each, dict)] if isinstance(place, list) else []
    named = [each for each in tables if step in ("*", *_names(each))]
    return named or [each for number, each in enumerate(tables, start=1) if step == str(number)]


def _names(table: dict[str, Any]) -> list[Any]:
    """A plugin's kind, `path.py:Name`, is long, so it also goes by its `Name` alone."""
    plugin = str(table.get("kind", "")).rpartition(":")[2]
    return [*map(table.get, ("id", "kind", "name")), plugin]


def _values(text: str) -> list[Any]:
    try:
        return list(tomllib.loads(f"values = [{text}]")["values"])
    except (ValueError, RecursionError):
        parts = [part.strip() for part in text.split(",")]
    if len(parts) > 1:
        return [value for part in parts for value in _values(part) or [""]]
    return [float(text) if re.fullmatch(r"[-+]?(\.\d+|\d+\.)", text) else text]

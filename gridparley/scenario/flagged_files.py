"""Read a price file and a load file under reader flags that may be meant for either.

A flag with a prefix, such as `price_series`, is for that file. One without is for both, except
where that could spoil a file that is clear by itself.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from gridparley.data.options import ReadOptions
from gridparley.data.read import read_loads, read_prices
from gridparley.data.series import LoadTable, PriceSeries
from gridparley.data.units import given_unit
from gridparley.toml_files import validated
from protocol.common.errors import InputError

Flags = Mapping[str, object]
Read = tuple[PriceSeries | None, LoadTable | None, dict[str, Flags]]
Data = TypeVar("Data")
# One publisher's zone would move another's prices without a word.
_ONLY_IF_NEEDED = ("timezone", "series", "interval_minutes")
_ASKED_FOR = re.compile(r"give --([a-z-]+)")


@dataclass(frozen=True)
class Source:
    """A data file, and the reader options that its scenario gives it."""

    path: Path
    options: Flags
    if_needed: Flags = field(default_factory=dict)  # used only if the file cannot tell


def read_flagged(sources: Mapping[str, Source], flags: Flags) -> Read:
    """`sources` and the options that were used are by prefix: "price" or "load"."""
    for key in flags:
        prefix = "" if key in ReadOptions.model_fields else key.partition("_")[0]
        if not (prefix in sources if prefix else sources):
            files = f"--{prefix}s" if prefix else "--prices or --loads"
            raise InputError(f"--{key.replace('_', '-')} describes a file; give {files} too")
    prices = loads = None
    used: dict[str, Flags] = {}
    if "price" in sources:
        prices, used["price"] = _read(read_prices, "price", sources, flags)
    if "load" in sources:
        loads, used["load"] = _read(read_loads, "load", sources, flags)
    series = flags.get("series")
    if series and not any(options.get("series") == series for options in used.values()):
        return _read_with_series(sources, flags)
    return prices, loads, used


def _read_with_series(sources: Mapping[str, Source], flags: Flags) -> Read:
    """Neither file asked for the series, so it is meant for the one that has it."""
    others = {key: value for key, value in flags.items() if key != "series"}
    errors = []
    for key in (f"{prefix}_series" for prefix in sources if f"{prefix}_series" not in flags):
        try:
            return read_flagged(sources, {**others, key: flags["series"]})
        except InputError as error:
            errors.append(str(error))
    raise InputError("\n".join(errors) or "--series is given for each file already; remove it")


def _read(
    reader: Callable[[Path, ReadOptions], Data],
    prefix: str,
    sources: Mapping[str, Source],
    flags: Flags,
) -> tuple[Data, Flags]:
    source, is_one_of_two = sources[prefix], len(sources) > 1
    keys = ReadOptions.model_fields
    own = {key: flags[f"{prefix}_{key}"] for key in keys if f"{prefix}_{key}" in flags}
    shared = {key: flags[key] for key in keys if key in flags and key not in own}
    spare = dict(source.if_needed)
    if is_one_of_two:
        spare |= {key: shared.pop(key) for key in _ONLY_IF_NEEDED if key in shared}
        unit = given_unit(str(shared["unit"])) if "unit" in shared else None
        if unit and unit.kind != f"{prefix}s":
            del shared["unit"]
    while True:
        options = {**source.options, **shared, **own}
        checked = validated(ReadOptions, options, f"the options for {source.path}")
        try:
            return reader(source.path, checked), options
        except InputError as error:
            asked = _ASKED_FOR.search(str(error))
            key = asked[1].replace("-", "_") if asked else ""
            if key not in spare or key in options:
                remedy = rf"give --{prefix}-\1" if is_one_of_two else r"\g<0>"
                raise InputError(_ASKED_FOR.sub(remedy, str(error))) from None
            own[key] = spare[key]

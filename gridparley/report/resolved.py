"""A scenario that needs no other file, and gives the same plan again.

What came from data files is written out in full. What is synthetic stays a recipe with its seed,
so that it is still labelled synthetic when it is run again.
"""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import tomli_w

from gridparley.data.options import ReadOptions
from gridparley.scenario.resolve import Scenario
from protocol.common.errors import InputError
from protocol.common.plugins import file_of
from protocol.settings import Settings

_NUMBERS = re.compile(r"\[\n((?: +[-+.e\d]+,\n)* +[-+.e\d]+),\n *\]")


@dataclass(frozen=True)
class Resolved:
    """The tables of `scenario.resolved.toml`, and the files that go with them."""

    tables: dict[str, Any]
    command: str  # that repeats the run
    code: dict[str, bytes] = field(default_factory=dict)  # plugins and a network, by path

    @property
    def text(self) -> str:
        """The file's TOML, under a comment that says how to repeat the run."""
        heading = f"# Resolved by gridparley {version('gridparley')}. To repeat: {self.command}"
        # The writer gives each number a line, which would make a home a hundred lines long.
        body = _NUMBERS.sub(
            lambda found: f"[{' '.join(found[1].split())}]", tomli_w.dumps(self.tables)
        )
        return f"{heading}\n\n{body}"

    def carry(self, table: dict[str, Any], key: str) -> None:
        """If this key names a user's Python file, take a copy and name that instead."""
        if (path := file_of(table.get(key, ""))) is None:
            return
        table[key] = f"{self.copy(path, 'plugins')}:{table[key].rpartition(':')[2]}"

    def copy(self, path: Path, folder: str) -> str:
        """Take a copy of a file, and return the path in `folder` by which to name it."""
        try:
            source = path.read_bytes()
        except OSError as error:
            raise InputError(f"{path}: cannot be copied ({error.strerror}); put it back") from None
        copy = f"{folder}/{hashlib.sha256(source).hexdigest()[:8]}/{path.name}"
        self.code[copy] = source
        return copy


def resolve(
    scenario: Scenario, mechanism_table: Mapping[str, Any], days: int = 0, *, is_live: bool = False
) -> Resolved:
    """A run of several `days` reads its data files far and wide, so it goes on naming them."""
    file = scenario.tables
    name = file.name or Path(scenario.source).name[-200:]
    tables: dict[str, Any] = _dumped(file) | {"name": name, "seed": scenario.seed}
    tables["mechanism"] = dict(mechanism_table) or tables["mechanism"]
    tables.get("population", {}).pop("seed", None)
    if "live" not in file.model_fields_set:
        del tables["live"]
    for key, path in scenario.behaviour.paths.items() if scenario.behaviour else ():
        tables["population"][key]["path"] = path.resolve().as_posix()
    (_name_files if days else _take_in_files)(tables, scenario)
    resolved = Resolved(
        {key: value for key, value in tables.items() if value != []},
        f"gridparley run THIS_FILE{f' --days {days}' if days else ''}"
        + (" --control live" if is_live else ""),
    )
    resolved.carry(tables["mechanism"], "name")
    if file.network and scenario.network_file:
        # A key that is left out stays out, so that the notes of what was assumed come again.
        given = file.network.model_dump(mode="json", exclude_unset=True, exclude_none=True)
        copy = resolved.copy(scenario.network_file, "networks")
        resolved.tables["network"] = given | {"file": copy}
    population = tables.get("population", {})
    devices = [
        device for home in (*tables["home"], population) for device in home.get("device", ())
    ]
    for device in (*devices, *population.get("drawn", {}).values()):
        resolved.carry(device, "kind")
    return resolved


def _take_in_files(tables: dict[str, Any], scenario: Scenario) -> None:
    horizon = scenario.horizon
    tables["horizon"] = {
        "start": horizon.local_starts()[0],
        "timezone": horizon.timezone,
        "hours": horizon.slots * horizon.slot_minutes / 60,
        "slot_minutes": horizon.slot_minutes,
    }
    if scenario.prices is not None:
        unread = {"price_file", *ReadOptions.model_fields}
        supply = {key: value for key, value in tables["supply"].items() if key not in unread}
        prices = scenario.supply.price_per_kwh.tolist()
        tables["supply"] = supply | {"currency": scenario.currency, "price_per_kwh": prices}
    if scenario.loads is not None:
        del tables["population"]
        tables["home"] = [_dumped(home) for home in scenario.homes]


def _name_files(tables: dict[str, Any], scenario: Scenario) -> None:
    if scenario.prices is not None:
        tables["supply"]["price_file"] = Path(scenario.prices.source).resolve().as_posix()
    if scenario.loads is not None:
        tables["population"]["load_file"] = Path(scenario.loads.table.source).resolve().as_posix()


def _dumped(table: Settings) -> dict[str, Any]:
    return table.model_dump(mode="json", by_alias=True, exclude_none=True)

"""The data and plugin files that a scenario's tables name, and the places where they do."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from gridparley.toml_files import beside
from protocol.common.plugins import file_of


class NamedFile(NamedTuple):
    """A file that is named by `table[key]`."""

    table: dict[str, Any]
    key: str
    path: Path
    attribute: str = ""  # the `:Name` of a plugin

    def rename(self, path: str) -> None:
        """Make the table name another file."""
        self.table[self.key] = path + self.attribute


def data_files(tables: dict[str, Any], folder: Path) -> Iterator[NamedFile]:
    """Those of prices, loads, sessions, the weather and the network."""
    for heading in ("supply", "population", "network"):
        table = tables.get(heading, {})
        for key in (key for key in table if key.rpartition("_")[2] == "file"):
            holder, own = (table[key], "path") if isinstance(table[key], dict) else (table, key)
            yield NamedFile(holder, own, beside(folder, Path(holder[own])))


def device_files(tables: dict[str, Any], folder: Path) -> Iterator[NamedFile]:
    """Those of the devices whose kind is `path.py:Name`."""
    population = tables.get("population", {})
    owners = [*tables.get("home", ()), population]
    listed = [x for owner in owners for key in ("device", "devices") for x in owner.get(key, ())]
    for name, device in [*(("", each) for each in listed), *population.get("drawn", {}).items()]:
        # A drawn kind that has only its table's name is found from the working folder.
        start, kind = (folder, device["kind"]) if "kind" in device else (Path(), name)
        yield from plugin_file(device, "kind", kind, start)


def plugin_file(
    table: dict[str, Any], key: str, reference: str, folder: Path
) -> Iterator[NamedFile]:
    """The file of a `reference` that stands at `table[key]`, if it is a `path.py:Name`."""
    if (path := file_of(reference)) is not None:
        yield NamedFile(table, key, beside(folder, path), f":{reference.rpartition(':')[2]}")

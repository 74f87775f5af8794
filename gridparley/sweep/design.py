"""Which runs a sweep has. A cell is one mechanism at one value of each key."""

import copy
import hashlib
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridparley.formatting import counted
from gridparley.mechanism import DEFAULT_MECHANISM, Mechanism, distinct_mechanisms, find_mechanism
from gridparley.report.resolved import resolve
from gridparley.scenario.built_in import synthetic_tables
from gridparley.scenario.resolve import Scenario, build_scenario
from gridparley.scenario.tables import MechanismTable
from gridparley.services.simulation.days import prepare_days
from gridparley.sweep.fingerprint import spelled
from gridparley.sweep.named_files import data_files
from gridparley.sweep.parameters import MAX_RUNS, assign, label
from gridparley.testbed.layout import ControlMode
from gridparley.testbed.run import task_for
from gridparley.toml_files import read_toml
from protocol.common.errors import InputError, naming


@dataclass(frozen=True)
class Cell:
    """One mechanism at one value of each key. It is run once for each seed."""

    mechanism: Mechanism
    values: dict[str, Any]  # by the key that is varied
    ignored: frozenset[str]  # those of the keys that are other mechanisms' options
    tables: dict[str, Any]
    folder: Path
    source: str
    days: int | None  # None for one negotiation, with nothing metered
    control: ControlMode

    def written(self) -> dict[str, Any]:
        """The scenario's tables with this cell's values in them."""
        tables = copy.deepcopy(self.tables)
        for key, value in self.values.items():
            if key not in self.ignored:
                assign(tables, key, value)
        return tables

    def scenario(self, seed: int) -> Scenario:
        """The scenario of this cell's run with `seed`."""
        return build_scenario(self.written(), seed=seed, folder=self.folder, source=self.source)

    def __str__(self) -> str:
        values = (f"{key}={label(value)}" for key, value in self.values.items())
        return ", ".join([self.mechanism.name, *values])


@dataclass(frozen=True)
class Design:
    """All the runs of a sweep."""

    title: str
    currency: str
    parameters: dict[str, list[Any]]
    cells: list[Cell]
    seeds: list[int]
    fingerprint: str  # of all that decides a run but its seed: data files, plugins and version too

    @property
    def runs(self) -> list[tuple[int, int]]:
        """The cell's number and the seed of each."""
        return list(itertools.product(range(len(self.cells)), self.seeds))


def design_sweep(
    path: Path | None,
    mechanism_names: Sequence[str],
    parameters: dict[str, list[Any]],
    seeds: list[int],
    limits: Mapping[str, Any],
    *,
    days: int | None = None,
    control: ControlMode = ControlMode.PLAN,
) -> Design:
    """Every cell is checked before any is run. `limits` may hold `max_rounds` and `gap`."""
    tables = read_toml(path) if path else synthetic_tables()
    folder, source = (path.parent, str(path)) if path else (Path(), "built-in scenario")
    base = build_scenario(tables, folder=folder, source=source)
    own = find_mechanism(base.tables.mechanism.name or DEFAULT_MECHANISM)
    mechanisms = list(distinct_mechanisms(mechanism_names or [own]).values())
    runs = len(mechanisms) * math.prod(map(len, parameters.values())) * len(seeds)
    if runs > MAX_RUNS:
        raise InputError(f"that is {runs:,} runs and the limit is {MAX_RUNS:,}; use fewer values")
    common = base.tables.mechanism.model_dump(include={"max_rounds", "gap"}, exclude_none=True)
    common |= {key: value for key, value in limits.items() if value is not None}
    options = base.tables.mechanism.options  # they are those of the file's own mechanism
    cells = [
        Cell(
            mechanism,
            dict(zip(parameters, values, strict=True)),
            _foreign_options(mechanism, mechanisms, parameters),
            tables | {"mechanism": common | (options if mechanism == own else {})},
            folder,
            source,
            days,
            control,
        )
        for mechanism in mechanisms
        for values in itertools.product(*parameters.values())
    ]
    is_synthetic = base.is_synthetic or base.tables.supply.synthetic_prices
    title = f"{base.tables.name or source}{' (synthetic data)' if is_synthetic else ''}"
    if days is not None:
        title += f", {counted(days, 'day')} under {control} control"
    return Design(title, base.currency, parameters, cells, seeds, _fingerprint(cells))


def _foreign_options(
    mechanism: Mechanism, mechanisms: list[Mechanism], keys: Iterable[str]
) -> frozenset[str]:
    """The keys that are options of the other mechanisms only. One that none has is an error."""

    def options(each: Mechanism) -> set[str]:
        fields = {**MechanismTable.model_fields, **each.pricing.Options.model_fields}
        return {f"mechanism.{field.alias or name}" for name, field in fields.items()}

    others = set().union(*map(options, mechanisms)) - options(mechanism)
    return frozenset(others.intersection(keys))


def _fingerprint(cells: list[Cell]) -> str:
    digest = hashlib.sha256()
    for cell in cells:
        with naming(cell):
            scenario = cell.scenario(seed=0)
            mechanism, task = task_for(scenario, mechanism=cell.mechanism)
            resolved = resolve(scenario, mechanism.table(task))
            if cell.days is not None:
                prepare_days(scenario, cell.days, control=cell.control, mechanism=mechanism)
                digest.update(f"{cell.days} {cell.control} {_file_digests(cell)}".encode())
        digest.update(f"{cell}\n{spelled(resolved, cell.written())}".encode())
    return digest.hexdigest()


def _file_digests(cell: Cell) -> list[str]:
    """Of the data files, as a run of several days reads more of them than is resolved."""
    files = data_files(cell.written(), cell.folder)
    return [hashlib.sha256(file.path.read_bytes()).hexdigest() for file in files]

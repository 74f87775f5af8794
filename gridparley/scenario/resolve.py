"""Turn a scenario's tables into what a run needs: files read, homes drawn, lengths checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from gridparley.data.behaviour.ev_sessions import ChargingSession
from gridparley.data.read import read_loads, read_prices
from gridparley.data.series import LoadTable, PriceSeries
from gridparley.data.units import UNKNOWN_CURRENCY
from gridparley.scenario import shapes
from gridparley.scenario.behaviour.homes import drawn_homes, homes_in_weather
from gridparley.scenario.behaviour.population import Behaviour, car_numbers
from gridparley.scenario.daily_profiles import moved
from gridparley.scenario.events import EventTable, curtailed
from gridparley.scenario.home_notes import home_notes, list_notes
from gridparley.scenario.metered import MeteredLoads
from gridparley.scenario.tables import MAX_HOME_SLOTS, MAX_HOMES, ScenarioFile, SupplyTable
from gridparley.scenario.tiers import Tier, arrange
from gridparley.toml_files import beside, read_toml, validated
from home_node.home import Home
from home_node.policy_devices.day import on_day
from protocol.common.errors import InputError, naming
from protocol.common.plugins import is_reference
from protocol.horizon import Horizon
from protocol.settings import per_slot
from utility_node.market.limits import Limits
from utility_node.market.supply import Supply
from utility_node.network.feeder import FeederNetwork


@dataclass(frozen=True)
class Scenario:
    """Homes and a supply over one horizon. Make one with `load_scenario` or `build_scenario`.

    Attributes:
        source: The file's path, or the name that errors give the scenario.
        tables: The checked tables, as they were written.
        seed: The seed of all draws.
        horizon: The slots to plan.
        supply: The wholesale price per kWh, its slope per kW and the feeder's limits in kW.
        homes: The listed homes, and then those of the population.
        tiers: The aggregators, each with its limits in kW and the homes below it.
        leaders: Whom each home answers to, by its id: the utility or an aggregator.
        currency: The unit of all prices and costs; empty if it is not known.
        is_synthetic: Whether the population's base loads are built-in shapes.
        notes: What was assumed or mended while the files were read.
        prices: The whole price file, if there is one.
        loads: The whole load file, if there is one.
        events: The curtailments. `supply` has only those that are announced by the horizon's start.
        behaviour: The population's weather and charging sessions, for any day.
        network: The cables and transformers with the homes on them, if `[network]` names a file.
        network_file: That file.
    """

    source: str
    tables: ScenarioFile = field(repr=False)
    seed: int
    horizon: Horizon
    supply: Supply = field(repr=False)
    homes: list[Home] = field(repr=False)
    tiers: list[Tier] = field(repr=False)
    leaders: dict[str, str] = field(repr=False)
    currency: str
    is_synthetic: bool
    notes: list[str]
    prices: PriceSeries | None = field(repr=False)
    loads: MeteredLoads | None = field(repr=False)
    events: list[EventTable] = field(default_factory=list, repr=False)
    behaviour: Behaviour | None = field(default=None, repr=False)
    network: FeederNetwork | None = field(default=None, repr=False)
    network_file: Path | None = field(default=None, repr=False)

    @property
    def has_drawn_devices(self) -> bool:
        """Whether any home has a device that was drawn at random."""
        shared = len(self.tables.population.devices) if self.tables.population else 0
        return any(len(home.devices) > shared for home in self.homes[len(self.tables.homes) :])

    def over(self, horizon: Horizon) -> "Scenario":
        """The same neighbourhood on another `horizon`. Listed values keep their clock times."""
        return self if horizon == self.horizon else self._laid_on(horizon)

    def lasting(self, until: datetime) -> "Scenario":
        """The same scenario, with stand-in readings that last `until` a longer run ends."""
        table, was, notes = self.tables.population, self.loads, self.notes
        if self.behaviour and self.behaviour.weather.repeats_before(until):
            notes = [*notes, "the weather file ends before the run does, so its days repeat"]
        if table is None or was is None:
            return replace(self, notes=notes)
        loads = MeteredLoads.align(was.table, table.load_start, table.count, self.horizon, until)
        notes = [note for note in notes if note not in was.notes] + loads.notes
        return replace(self, loads=loads, notes=notes)._laid_on(self.horizon)

    def real_limits(self, *, whole: bool = False) -> Limits:
        """The feeder's limits under every event, also those that are announced late.

        With `whole`, an event counts only in the slots that it covers from start to end.
        """
        table = moved(self.tables.supply, self.tables.horizon.horizon(), self.horizon)
        standing = Limits.of(self.horizon, table.import_limit_kw, table.export_limit_kw)
        return curtailed(standing, self.events, self.horizon, whole=whole)

    def planning_notes(self) -> list[str]:
        """Those of the `notes` that hold only where a plan is made once for a whole horizon."""
        notes = []
        if any(not event.is_known(self.horizon.start) for event in self.events):
            notes.append(
                "a plan heeds an event only if it is announced before the plan is made; "
                "--days with --control live heeds every event from its announcement"
            )
        if self.behaviour and (self.behaviour.sessions or self.behaviour.paths):
            notes.append(
                "the plans know the charging sessions and the weather in advance; under --days "
                "with --control live, the homes do not"
            )
        return notes

    def sessions(self, place: int, start: datetime, end: datetime) -> list[ChargingSession]:
        """The charging sessions from `start` to `end` of the drawn car of the home at `place`."""
        population, listed = self.tables.population, len(self.tables.homes)
        if not (population and self.behaviour and self.behaviour.sessions) or place < listed:
            return []
        car = car_numbers(self.homes[listed:], len(population.devices))[place - listed]
        span_s = start.timestamp(), end.timestamp()
        return [] if car is None else self.behaviour.sessions.between(car, *span_s)

    def forecast_homes(self, horizon: Horizon) -> list[Home]:
        """The homes' devices over `horizon`, in the weather that is forecast at its start.

        It may reach past the data files, so the population's base loads are left at zero.
        """
        file = moved(self.tables, self.tables.horizon.horizon(), horizon)
        no_load = {home.id: np.zeros(horizon.slots) for home in self.homes[len(file.homes) :]}
        return [
            *file.homes,
            *homes_in_weather(
                file, no_load, horizon, self.seed, self.supply, self.behaviour, horizon.start
            ),
        ]

    def _laid_on(self, horizon: Horizon) -> "Scenario":
        own = self.tables.horizon.horizon()
        file = moved(self.tables, own, horizon)
        with naming(self.source):
            # The first horizon's prices size the drawn costs, so that the devices stay the same.
            first = supply_over(own, self.tables.supply, self.prices)
            drawn = drawn_homes(file, self.loads, horizon, self.seed, first, self.behaviour)
            tiers, _ = arrange(file.aggregators, list(self.leaders), horizon)
            supply = supply_over(horizon, file.supply, self.prices, self.events)
            homes = _on_day([*file.homes, *drawn], horizon, supply, self.seed)
        return replace(self, horizon=horizon, supply=supply, homes=homes, tiers=tiers)


def load_scenario(path: Path | str, *, seed: int | None = None) -> Scenario:
    """Read a scenario file, with the data files that it names.

    Args:
        path: The TOML file. The paths in it start at its folder.
        seed: Replaces every seed in the scenario.

    Raises:
        InputError: A file is missing or wrong. The message names the place and the remedy.
    """
    return build_scenario(read_toml(path), seed=seed, folder=Path(path).parent, source=str(path))


def build_scenario(
    tables: Mapping[str, Any],
    *,
    seed: int | None = None,
    folder: Path | str = ".",
    source: str = "scenario",
) -> Scenario:
    """Make a scenario from the tables that a file would hold.

    Args:
        tables: The tables as dictionaries and lists, as `tomllib` would give them.
        seed: Replaces every seed in the scenario.
        folder: Where the paths in the tables start.
        source: The name that errors and results give the scenario.

    Raises:
        InputError: A table or a data file is wrong. The message names the place and the remedy.
    """
    return resolve_scenario(tables, seed, Path(folder), source)


def resolve_scenario(
    tables: Mapping[str, Any],
    seed: int | None,
    folder: Path,
    source: str,
    prices: PriceSeries | None = None,
    load_table: LoadTable | None = None,
    notes: Sequence[str] = (),
) -> Scenario:
    """`prices` and `load_table` are the files that the tables name, if they are already read."""
    tables = _with_code_beside(dict(tables), folder) | ({} if seed is None else {"seed": seed})
    file = validated(ScenarioFile, tables, source)
    horizon, population = file.horizon.horizon(), file.population
    if seed is None:
        own = population.seed if population else None
        seed = (file.seed or 0) if own is None else own
    check_size(len(file.homes) + ((population and population.count) or 0), horizon.slots, source)
    loads, behaviour, events = None, None, []
    for number, event in enumerate(file.events, start=1):
        with naming(f"{source}: [[event]] {number}"):
            events.append(event.in_zone(horizon.timezone))
    with naming(f"{source}: [supply]"):
        if prices is None and file.supply.price_file is not None:
            prices = read_prices(beside(folder, file.supply.price_file), file.supply)
        supply = supply_over(horizon, file.supply, prices, events)
    with naming(f"{source}: [population]"):
        if population is not None and population.load_file is not None:
            load_table = load_table or read_loads(beside(folder, population.load_file), population)
            loads = MeteredLoads.align(
                load_table, population.load_start, population.count, horizon, horizon.end
            )
            check_size(len(file.homes) + loads.count, horizon.slots, load_table.source)
        if population is not None:
            behaviour = Behaviour.read(population, folder, horizon, seed)
        drawn = drawn_homes(file, loads, horizon, seed, supply, behaviour)
    with naming(source):
        homes = _on_day([*file.homes, *drawn], horizon, supply, seed)
        notes = [*notes, *list_notes(file, horizon), *home_notes(homes, len(file.homes), horizon)]
        tiers, leaders = arrange(file.aggregators, [home.id for home in homes], horizon)
    notes = [*_warnings(file, prices, load_table), *notes, *_file_notes(prices, load_table)]
    notes += [*(loads.notes if loads else []), *(behaviour.notes if behaviour else [])]
    network = None
    if file.network is not None:
        with naming(f"{source}: [network]"):
            network, assumed = file.network.attach(folder, list(leaders), horizon.slots)
        notes += assumed
    scenario = Scenario(
        source=source,
        tables=file,
        seed=seed,
        horizon=horizon,
        supply=supply,
        homes=homes,
        tiers=tiers,
        leaders=leaders,
        currency=file.supply.currency or _currency(prices),
        is_synthetic=bool(drawn) and loads is None,
        notes=notes,
        prices=prices,
        loads=loads,
        events=events,
        behaviour=behaviour,
        network=network,
        network_file=beside(folder, file.network.file).absolute() if file.network else None,
    )
    return replace(scenario, notes=[*notes, *scenario.planning_notes()])


def supply_over(
    horizon: Horizon,
    table: SupplyTable,
    prices: PriceSeries | None,
    events: Sequence[EventTable] = (),
) -> Supply:
    """The prices, the slope and the limits on a horizon, under the events known at its start."""
    slots = horizon.slots
    if table.price_per_kwh is not None:
        price_per_kwh = per_slot(table.price_per_kwh, horizon, "price_per_kwh")
    elif prices is None:
        price_per_kwh = shapes.day_ahead_per_kwh(horizon)
    else:
        price_per_kwh = prices.per_kwh(horizon.start, horizon.slot_minutes, slots)
    limits = Limits.of(horizon, table.import_limit_kw, table.export_limit_kw)
    limits = curtailed(limits, (each for each in events if each.is_known(horizon.start)), horizon)
    slope = per_slot(table.slope, horizon, "slope")
    return Supply(price_per_kwh, slope, limits, horizon.slot_hours)


def _on_day(homes: list[Home], horizon: Horizon, supply: Supply, seed: int) -> list[Home]:
    return [on_day(home, horizon, supply.price_per_kwh, supply.slope, seed) for home in homes]


def check_size(homes: int, slots: int, source: str) -> None:
    """Refuse a run that has too many homes or slots to fit in memory."""
    if homes > MAX_HOMES or homes * slots > MAX_HOME_SLOTS:
        raise InputError(
            f"{source}: {homes:,} homes of {slots:,} slots are too many: the limits are "
            f"{MAX_HOMES:,} homes and {MAX_HOME_SLOTS:,} homes times slots; use fewer of either"
        )


def _currency(prices: PriceSeries | None) -> str:
    return prices.currency if prices and prices.currency != UNKNOWN_CURRENCY else ""


def _warnings(file: ScenarioFile, prices: PriceSeries | None, loads: LoadTable | None) -> list[str]:
    """The readers' doubts about whether a file makes sense."""
    doubts = [(prices, each) for each in prices.warnings_in(file.supply.currency)] if prices else []
    return [
        f"Warning: {Path(series.source).name}: {doubt.rstrip('.')}"
        for series, doubt in (
            *doubts,
            *(((loads, each) for each in loads.warnings) if loads else ()),
        )
    ]


def _file_notes(*files: PriceSeries | LoadTable | None) -> list[str]:
    """What the readers assumed or mended."""
    return [
        f"{Path(file.source).name}: {' '.join(file.notes).rstrip('.')}"
        for file in files
        if file and file.notes
    ]


def _with_code_beside(table: Any, folder: Path) -> Any:
    """A copy in which each `file.py:Name` is relative to the scenario, like any other path."""
    if isinstance(table, list) and table and isinstance(table[0], dict):
        return [_with_code_beside(each, folder) for each in table]
    if not isinstance(table, dict):
        return table
    copy = {key: _with_code_beside(value, folder) for key, value in table.items()}
    for holder, key in ((copy, "kind"), (copy.get("mechanism"), "name")):
        name = holder.get(key) if isinstance(holder, dict) else None
        if holder and isinstance(name, str) and is_reference(name) and ".py:" in name:
            holder[key] = str(beside(folder, Path(name)))
    return copy

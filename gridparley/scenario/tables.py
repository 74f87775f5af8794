"""The tables of a scenario file. docs/scenario.md explains each key."""

from collections import Counter
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from gridparley.data.options import ReadOptions
from gridparley.scenario.behaviour.population import BehaviourKeys
from gridparley.scenario.clock_times import DateAndTime
from gridparley.scenario.events import EventTable
from gridparley.scenario.faults import Faults
from gridparley.scenario.network.table import NetworkTable
from gridparley.scenario.population import DrawnHomes
from home_node.home import Home
from protocol.horizon import MAX_SLOTS, Horizon, ZoneName, instant_of
from protocol.messages import MAX_ROUNDS
from protocol.settings import Id, NonNegativeProfile, Positive, Profile, Settings
from protocol.topics import UTILITY

MAX_HOMES = 100_000
MAX_HOME_SLOTS = 20_000_000  # homes times slots
_NETWORK_KEYS = {"bus", "phases", "power_factor"}
Seed = Annotated[int, Field(ge=0, lt=2**53)]


class HorizonTable(Settings):
    """The `[horizon]` table: when the slots start, and how long they last."""

    start: DateAndTime
    timezone: ZoneName = "UTC"
    hours: Positive | None = None
    end: DateAndTime | None = None
    slot_minutes: int = Field(default=15, ge=1, le=1440)

    @model_validator(mode="after")
    def _has_whole_slots(self) -> Self:
        if self.hours is not None and self.end is not None:
            raise ValueError("hours and end are both given; keep one")
        slots = self._minutes / self.slot_minutes
        if slots <= 0:
            raise ValueError("end is not after start; move it later")
        if slots > MAX_SLOTS:
            raise ValueError(
                f"that is {slots:,.0f} slots and the limit is {MAX_SLOTS:,}; "
                "use longer slots, or fewer hours with --days"
            )
        if abs(slots - round(slots)) > 1e-6 or slots < 0.5:
            raise ValueError(
                f"{self._minutes / 60:g} hours is no whole number of {self.slot_minutes}-minute "
                "slots; change the length or slot_minutes"
            )
        return self

    @property
    def _minutes(self) -> float:
        if self.end is None:
            return 60 * (self.hours or 24)
        elapsed = instant_of(self.end, self.timezone) - instant_of(self.start, self.timezone)
        return elapsed / timedelta(minutes=1)

    def horizon(self) -> Horizon:
        """The slots that the table describes."""
        return Horizon(
            start=instant_of(self.start, self.timezone),
            slot_minutes=self.slot_minutes,
            slots=round(self._minutes / self.slot_minutes),
            timezone=self.timezone,
        )


class SupplyTable(ReadOptions):
    """The `[supply]` table: wholesale prices, their slope and the feeder's limits."""

    price_per_kwh: Profile | None = None
    price_file: Path | None = None
    synthetic_prices: bool = False  # a built-in daily shape
    currency: str = Field(default="", max_length=20)
    slope: NonNegativeProfile = 0.0
    import_limit_kw: NonNegativeProfile | None = None
    export_limit_kw: NonNegativeProfile | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        sources = (self.price_per_kwh is not None) + bool(self.price_file) + self.synthetic_prices
        if sources != 1:
            problem = "there are several sources of prices" if sources else "there are no prices"
            raise ValueError(f"{problem}; give one of price_per_kwh, price_file, synthetic_prices")
        return self


class PopulationTable(DrawnHomes, BehaviourKeys, ReadOptions):
    count: int | None = Field(default=None, ge=1, le=MAX_HOMES)
    load_file: Path | None = None
    load_start: DateAndTime | None = None
    seed: Seed | None = None
    base_load_kw: Profile | None = None  # in place of the built-in shapes

    @model_validator(mode="after")
    def _has_homes(self) -> Self:
        if self.count is None and self.load_file is None:
            raise ValueError("there are no homes to draw; give count, load_file or both")
        if self.load_file is not None and self.base_load_kw is not None:
            raise ValueError("load_file and base_load_kw are both given; keep one")
        return self


class MechanismTable(Settings):
    """Any further key is an option of the mechanism, which checks it."""

    model_config = ConfigDict(extra="allow")

    name: str | None = None
    max_rounds: int | None = Field(default=None, ge=1, le=MAX_ROUNDS)
    gap: float | None = Field(default=None, ge=0, le=1)

    @property
    def options(self) -> dict[str, Any]:
        """The keys that are meant for the mechanism itself."""
        return self.model_extra or {}


class AggregatorTable(Settings):
    """An `[[aggregator]]` table: a transformer, its limits and the homes below it."""

    id: Id
    parent: Id = UTILITY
    homes: list[Id] = Field(default=[])
    count: int = Field(default=0, ge=0, le=MAX_HOMES)  # the next homes that no one lists
    import_limit_kw: NonNegativeProfile | None = None
    export_limit_kw: NonNegativeProfile | None = None


class LiveTable(Settings):
    """The `[live]` table, for `--control live`. `home` and `utility` take those services' keys."""

    step_s: Literal[1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60] = 60
    feeder_meter: bool = False
    home: dict[str, Any] = Field(default={})
    utility: dict[str, Any] = Field(default={})


class ScenarioFile(Settings):
    """A whole scenario file."""

    version: Literal[1] = 1
    name: str = Field(default="", max_length=200)
    seed: Seed | None = None
    horizon: HorizonTable
    supply: SupplyTable
    homes: list[Home] = Field(default=[], alias="home", max_length=MAX_HOMES)
    population: PopulationTable | None = None
    aggregators: list[AggregatorTable] = Field(default=[], alias="aggregator", max_length=10_000)
    events: list[EventTable] = Field(default=[], alias="event", max_length=1000)
    network: NetworkTable | None = None
    faults: Faults | None = None
    live: LiveTable = Field(default_factory=LiveTable)
    mechanism: MechanismTable = Field(default_factory=MechanismTable)

    @field_validator("homes", mode="before")
    @classmethod
    def _have_no_place(cls, homes: Any) -> Any:
        for home in homes if isinstance(homes, list) else ():
            if isinstance(home, dict) and (keys := _NETWORK_KEYS & home.keys()):
                key, name = min(keys), str(home.get("id", "ID"))[:64]
                raise ValueError(
                    f"{key} says where a home is on the network; move it under "
                    f"[network.homes], as {name} = {{ {key} = ... }}"
                )
        return homes

    @model_validator(mode="after")
    def _has_homes(self) -> Self:
        if not self.homes and self.population is None:
            raise ValueError("there are no homes; add a [[home]] or a [population]")
        return self


def repeated(names: list[str]) -> str | None:
    """The first name that occurs more than once, if any does."""
    return next((name for name, count in Counter(names).items() if count > 1), None)

"""The utility's configuration file. template.toml explains each key."""

from datetime import UTC, datetime, time
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from gridparley.runtime.http_server import HttpTable
from gridparley.scenario.network.table import NetworkTable
from gridparley.scenario.tables import MechanismTable, Seed
from gridparley.services.bundle import files_beside
from gridparley.services.clock import Clock
from gridparley.services.feeder_meter import FeederTables
from gridparley.services.utility.sources.settings import OpenAdrTable, PriceKeys, check_openadr
from gridparley.toml_files import beside, read_toml, validated
from home_node.devices.base import ClockTime
from protocol.horizon import ZoneName
from protocol.settings import Settings
from protocol.transport.broker import Broker
from utility_node.leader.group import Timing
from utility_node.operations.timetable import Timetable

DEFAULT_PORT = 9470
_PARTS_OF_A_DAY = (24, 48, 96, 288)


class ScheduleTable(Settings):
    """The `[schedule]` table: when to negotiate, and on which slots."""

    timezone: ZoneName
    daily_at: ClockTime = time(14)
    again_at: list[ClockTime] = Field(default=[time(6)], max_length=288)
    until: ClockTime = time(0)
    slot_minutes: Literal[5, 10, 15, 20, 30, 60] = 15
    retry_minutes: float = Field(default=5, gt=0, le=1440)

    @field_validator("again_at", mode="before")
    @classmethod
    def _one_or_several(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]

    @model_validator(mode="after")
    def _ends_with_a_slot(self) -> Self:
        if self.until.minute % self.slot_minutes or self.until.second:
            raise ValueError(f"until must be the end of a {self.slot_minutes}-minute slot; move it")
        return self

    def timetable(self) -> Timetable:
        """The times as the scheduler takes them."""
        again_at = tuple(self.again_at)
        return Timetable(self.timezone, self.daily_at, again_at, self.until, self.slot_minutes)


class FieldSupply(PriceKeys):
    """As in a scenario, but horizons vary, so a list is one day by the clock."""

    @model_validator(mode="after")
    def _lists_are_days(self) -> Self:
        for key in ("price_per_kwh", "slope", "import_limit_kw", "export_limit_kw"):
            if np.ndim(values := getattr(self, key)) and len(values) not in _PARTS_OF_A_DAY:
                raise ValueError(
                    f"{key} has {len(values)} values; give one number, or 24, 48, 96 or 288 "
                    "for a day from midnight"
                )
        return self


class RoundsTable(Timing):
    """In real seconds, whatever the `[clock]`."""

    join_timeout_s: float = Field(default=10, ge=0, le=3600)
    round_timeout_s: float = Field(default=30, gt=0, le=3600)
    retry_s: float = Field(default=2, ge=0.001, le=3600)
    pause_s: float = Field(default=0, ge=0, le=3600)

    @model_validator(mode="after")
    def _leaves_time(self) -> Self:
        if self.pause_s >= self.round_timeout_s:
            raise ValueError("pause_s leaves no time for answers; raise round_timeout_s above it")
        return self


class UtilityHttpTable(HttpTable):
    """The utility always listens, as `gridparley status` asks it there."""

    port: int = Field(default=DEFAULT_PORT, ge=1, le=65535)
    secret_file: Path | None = None


class UtilityConfig(FeederTables):
    """The whole file."""

    version: Literal[1] = 1
    bundle: Path | None = None
    broker: Broker | None = None
    enrolled_only: bool = True
    homes: int = Field(default=0, ge=0, le=10**9)
    state_dir: Path = Path("state")
    keep_negotiations: int = Field(default=1000, ge=1, le=100_000)
    seed: Seed = 0
    schedule: ScheduleTable
    supply: FieldSupply
    network: NetworkTable | None = None
    mechanism: MechanismTable = Field(default_factory=MechanismTable)
    rounds: RoundsTable = Field(default_factory=RoundsTable)
    openadr: OpenAdrTable | None = None
    http: UtilityHttpTable = UtilityHttpTable()
    clock: Clock = Field(default_factory=Clock)

    @field_validator("clock", mode="before")
    @classmethod
    def _starts_now_unless_told(cls, table: Any) -> Any:
        """Simulated homes keep no time, so among them the clock need not be anchored."""
        if isinstance(table, dict) and table and "real_start" not in table:
            now = datetime.now(UTC)
            return {"start": now, "real_start": now} | table
        return table

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.bundle is None) == (self.broker is None):
            raise ValueError("give either bundle, a folder from gridparley provision, or [broker]")
        check_openadr(self.supply, self.openadr)
        if (
            self.openadr
            and self.openadr.envelopes_file
            and not (self.network and self.network.enforce)
        ):
            raise ValueError("[openadr] envelopes_file needs a [network] with enforce = true")
        return self

    def timetable(self) -> Timetable:
        """The schedule, with the times that it leaves out taken from the publisher's day."""
        defaults = self.supply.schedule_defaults(self.schedule.timezone)
        unset = {key: defaults[key] for key in defaults.keys() - self.schedule.model_fields_set}
        return self.schedule.model_copy(update=unset).timetable()

    @property
    def state_file(self) -> Path:
        """The SQLite file with the utility's history."""
        return self.state_dir / "utility.db"

    @property
    def secret_file(self) -> Path:
        """The file with the secret that `gridparley curtail` must present."""
        return self.http.secret_file or self.state_dir / "curtail.secret"


def read_config(path: Path) -> UtilityConfig:
    """Read and check the file. Each path in it is taken from the file's folder."""
    config, folder = validated(UtilityConfig, read_toml(path), path), path.parent
    mechanism = config.mechanism
    if mechanism.name and ".py:" in mechanism.name:
        mechanism = mechanism.model_copy(update={"name": str(beside(folder, Path(mechanism.name)))})
    tables = {
        key: files_beside(folder, table) for key, table in config if isinstance(table, Settings)
    }
    return files_beside(folder, config.model_copy(update=tables | {"mechanism": mechanism}))

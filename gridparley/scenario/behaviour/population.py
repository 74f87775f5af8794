"""A population's keys for sessions and weather, and what they do to its drawn homes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from pydantic import model_validator

from gridparley.data.behaviour.ev_sessions import ChargingSession, SessionsFile, read_sessions
from gridparley.data.behaviour.weather import WeatherFile, read_weather
from gridparley.scenario.behaviour.sessions import CarSessions, DrawnSessions, RecordedSessions
from gridparley.scenario.behaviour.weather import Weather
from gridparley.toml_files import beside
from home_node.devices.base import Device
from home_node.devices.ev import ElectricVehicle
from home_node.home import Home
from protocol.horizon import Horizon
from protocol.settings import Settings


class BehaviourKeys(Settings):
    """The keys of `[population]` that replace the daily car and the built-in climate."""

    ev_sessions_file: SessionsFile | None = None
    synthetic_sessions: bool = False
    weather_file: WeatherFile | None = None

    @model_validator(mode="after")
    def _has_one_source_of_sessions(self) -> Self:
        if self.ev_sessions_file and self.synthetic_sessions:
            raise ValueError("ev_sessions_file and synthetic_sessions are both given; keep one")
        return self


@dataclass(frozen=True)
class Behaviour:
    """The weather and the charging sessions of a whole run. `paths` are the files', by key."""

    weather: Weather
    sessions: CarSessions | None
    paths: dict[str, Path]

    @classmethod
    def read(cls, keys: BehaviourKeys, folder: Path, first: Horizon, seed: int) -> Self:
        """Read the files that the keys name, from `folder`, for a run that starts with `first`."""
        paths: dict[str, Path] = {}
        sessions = DrawnSessions(first, seed) if keys.synthetic_sessions else None
        recorded, weather = None, Weather(first, seed)
        if keys.ev_sessions_file:
            path = paths["ev_sessions_file"] = beside(folder, keys.ev_sessions_file.path)
            file = keys.ev_sessions_file.model_copy(update={"path": path})
            recorded = RecordedSessions(read_sessions(file, first.timezone), path, first, seed)
        if keys.weather_file:
            path = paths["weather_file"] = beside(folder, keys.weather_file.path)
            table = read_weather(
                keys.weather_file.model_copy(update={"path": path}), first.timezone
            )
            weather = Weather(first, seed, table, path.name)
        return cls(weather, recorded or sessions, paths)

    @property
    def notes(self) -> list[str]:
        """What was assumed about the files."""
        return [*self.weather.notes, *(self.sessions.notes if self.sessions else ())]

    def with_sessions(self, homes: Sequence[Home], shared: int, horizon: Horizon) -> list[Home]:
        """The drawn homes, each drawn car with the sessions that touch the horizon.

        `shared` is the number of devices at the end of each home's list that were not drawn.
        """
        if self.sessions is None:
            return list(homes)
        span_s, changed = (horizon.start.timestamp(), horizon.end.timestamp()), []
        for home, car in zip(homes, car_numbers(homes, shared), strict=True):
            devices = list(home.devices)
            if car is not None:
                place = next(
                    n for n, each in enumerate(devices) if isinstance(each, ElectricVehicle)
                )
                devices[place] = _living(devices[place], self.sessions.between(car, *span_s))
            changed.append(home.model_copy(update={"devices": devices}))
        return changed


def car_numbers(homes: Sequence[Home], shared: int) -> list[int | None]:
    """For each drawn home, the number of its drawn car among all, or None if it has none."""
    numbers = itertools.count()
    drawn = (home.devices[: len(home.devices) - shared] for home in homes)
    has_car = (any(isinstance(each, ElectricVehicle) for each in devices) for devices in drawn)
    return [next(numbers) if has else None for has in has_car]


def _living(car: Device, sessions: Sequence[ChargingSession]) -> Device:
    """The same car and charger, with these sessions in place of its daily window."""
    keys = car.model_dump(exclude={"opens", "closes", "energy_kwh", "days"}, exclude_defaults=True)
    tables = [
        {
            "from": datetime.fromtimestamp(start_s, UTC),
            "by": datetime.fromtimestamp(end_s, UTC),
            "energy_kwh": energy_kwh,
        }
        for start_s, end_s, energy_kwh in sessions
    ]
    return type(car).model_validate(keys | {"sessions": tables})

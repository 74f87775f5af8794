"""Draw the devices of a `[population]`. Each kind's class has its ranges, in `drawn`."""

import zlib
from collections.abc import Iterator
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from gridparley.progress import Progress
from gridparley.scenario import shapes
from gridparley.toml_files import validated
from home_node.devices.base import AnyDevice, Device, device_class
from home_node.devices.ev import ElectricVehicle
from home_node.devices.relay import Switchable
from home_node.devices.simulation import Draw
from home_node.devices.thermal import Temperatures
from home_node.home import MAX_DEVICES, Home, HomeTerms
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.common.plugins import blamed
from protocol.horizon import Horizon
from protocol.profiles import ClockSchedule
from protocol.settings import Share, as_written, is_profile, per_slot

# The kinds whose share is a key of the table, in the order in which a home lists them.
_KINDS = ("ev", "battery", "pv", "appliance", "heat_pump", "water_heater", "air_conditioner")
_SESSION_KEYS = ("ev_sessions_file", "synthetic_sessions")  # of the table that extends these keys
_SET_BY_SESSIONS = {"from", "by", "days", "repeat", "energy_kwh", "sessions"}
# The drawn settings that a given one rules out.
_RIVALS = {
    "profile_kw": ["power_kw"],
    "demand_kw": ["daily_kwh"],
    "sessions": ["from", "by", "energy_kwh"],
}


def _drawn_tables(tables: Any) -> dict[str, dict[str, Any]]:
    """`[population.drawn]`, with its profiles read, so that they can be laid on other days."""
    if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
        raise ValueError("give one table for each kind, such as [population.drawn.ev]")
    if len(tables) > MAX_DEVICES // 4:
        raise ValueError(f"there are {len(tables)} kinds; give at most {MAX_DEVICES // 4}")
    read = {}
    for name, table in tables.items():
        try:
            kind = device_class(str(table.get("kind", name)))
            read[name] = {key: _setting(kind, key, value) for key, value in table.items()}
        except (InputError, ValueError) as error:
            raise ValueError(f"{name}: {error}") from None
    return read


def _setting(kind: type[Device], key: str, value: Any) -> Any:
    field = kind.model_fields.get(key)
    if key != "share" and not (field and is_profile(field)):
        return value
    try:
        return TypeAdapter(field.rebuild_annotation() if field else Share).validate_python(value)
    except ValidationError as error:
        problem = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise ValueError(f"{key}: {problem.replace('Input should', 'it must')}") from None


def _as_tables(tables: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {
        name: {
            key: as_written(value) if isinstance(value, np.ndarray | ClockSchedule) else value
            for key, value in table.items()
        }
        for name, table in tables.items()
    }


DrawnTables = Annotated[Any, PlainValidator(_drawn_tables), PlainSerializer(_as_tables)]


class DrawnHomes(HomeTerms):
    """The keys of `[population]` that say what its homes have. docs/scenario.md explains each."""

    outdoor_c: Temperatures | None = None  # by default, a built-in climate
    # The shares of homes with each device.
    ev: Share = 0.0
    battery: Share = 0.0
    pv: Share = 0.0
    appliance: Share = 0.0
    heat_pump: Share = 0.0
    water_heater: Share = 0.0
    air_conditioner: Share = 0.0
    ev_to_home: Share = 0.0  # of the cars
    relay: Share = 0.0  # of each kind that a relay can switch
    drawn: DrawnTables | None = None  # by kind: settings in place of drawn ones, and a share
    devices: list[AnyDevice] = Field(default=[], alias="device", max_length=MAX_DEVICES // 2)

    @model_validator(mode="after")
    def _draws_what_it_sets(self) -> Self:
        for name, table in (self.drawn or {}).items():
            if name in _KINDS and getattr(self, name) and "share" in table:
                raise ValueError(f"the share of {name} is given twice; keep one")
            if "share" not in table and not (name in _KINDS and name in self.model_fields_set):
                raise ValueError(f"no home draws {name}; add a share to [population.drawn.{name}]")
        has_sessions = any(getattr(self, key, None) for key in _SESSION_KEYS)
        for key in (
            _SET_BY_SESSIONS & (self.drawn or {}).get("ev", {}).keys() if has_sessions else ()
        ):
            raise ValueError(f"each car's sessions replace drawn.ev's {key}; remove one of the two")
        return self

    def notes(self) -> list[str]:
        """The keys that are set and have nothing to act on."""
        kinds = [
            device_class(keys.get("kind", name)) for name, share, keys in self.kinds() if share
        ]
        idle = [key for key in ("ev_to_home", *_SESSION_KEYS) if ElectricVehicle not in kinds]
        if not any(issubclass(kind, Switchable) for kind in kinds):
            idle.append("relay")
        return [
            f"[population]: {key} has no effect, as no home draws a device that it is for"
            for key in idle
            if getattr(self, key, None)
        ]

    def kinds(self) -> Iterator[tuple[str, float, dict[str, Any]]]:
        """The name of each kind, its share of the homes, and the settings that are not drawn."""
        tables = self.drawn or {}
        for name in dict.fromkeys([*_KINDS, *tables]):
            settings = dict(tables.get(name, {}))
            share = settings.pop("share", getattr(self, name) if name in _KINDS else 0.0)
            yield name, share, settings


def draw_homes(
    table: DrawnHomes,
    base_loads_kw: dict[str, Floats],
    horizon: Horizon,
    seed: int,
    price_level_per_kwh: float,
    *,
    solar_kw_per_kwp: Floats | None = None,
    outdoor_c: Floats | None = None,
) -> list[Home]:
    """Each share of the homes, rounded, gets that device. The horizon changes no draw.

    The sunshine and the outdoor temperature by slot replace the built-in ones if they are given.
    """

    def sunshine() -> Floats:
        built_in = solar_kw_per_kwp is None
        return shapes.solar_kw_per_kwp(horizon, seed) if built_in else np.asarray(solar_kw_per_kwp)

    def temperature() -> Floats:
        given = table.outdoor_c if outdoor_c is None else outdoor_c
        return shapes.outdoor_c(horizon) if given is None else per_slot(given, horizon, "outdoor_c")

    count = len(base_loads_kw)
    devices: list[list[Device]] = [[] for _ in range(count)]
    total = sum(_part(share, count) for _, share, _ in table.kinds())
    progress = Progress("Drawing the population", total, "device")
    for name, share, settings in table.kinds():
        rng = np.random.default_rng((seed, zlib.crc32(name.encode())))
        draw = Draw(rng, price_level_per_kwh, sunshine, temperature)
        owners = rng.permutation(count)[: _part(share, count)]
        kind = device_class(settings.setdefault("kind", name))
        extras = _extras(table, kind, len(owners), draw)
        ruled_out = {key for given in settings for key in _RIVALS.get(given, ())}
        with blamed(kind):
            for owner, own_extras in zip(owners.tolist(), extras, strict=True):
                keys = kind.drawn(draw) | own_extras
                for key in ruled_out:
                    keys.pop(key, None)
                devices[owner].append(validated(kind, keys | settings, f"drawn {name}"))
                progress.advance()
    homes = _homes(table, base_loads_kw, devices)
    if not (table.inverter_kw and any(map(_has_inverter, homes))):
        return homes
    # The others would each get a note that the key limits nothing.
    return [h if _has_inverter(h) else h.model_copy(update={"inverter_kw": None}) for h in homes]


def _homes(
    table: DrawnHomes, base_loads_kw: dict[str, Floats], devices: list[list[Device]]
) -> list[Home]:
    """The homes are copies of one, as checking the same terms for each takes most of the time."""
    if not base_loads_kw:
        return []
    ids, rows_kw = list(base_loads_kw), np.array(list(base_loads_kw.values()), dtype=float)
    extreme = int(np.abs(rows_kw).max(axis=1).argmax())  # if this load is sane, all are
    terms = {key: getattr(table, key) for key in HomeTerms.model_fields}
    keys = {"id": ids[extreme], "base_load_kw": rows_kw[extreme], **terms}
    model = validated(Home, keys, f"home {ids[extreme]!r}")
    return [
        model.model_copy(
            update={"id": home_id, "base_load_kw": row_kw, "devices": owned + table.devices}
        )
        for home_id, row_kw, owned in zip(ids, rows_kw, devices, strict=True)
    ]


def _has_inverter(home: Home) -> bool:
    return any(device.is_behind_inverter for device in home.devices)


def _extras(table: DrawnHomes, kind: type[Device], count: int, draw: Draw) -> list[dict[str, Any]]:
    """What the table's other shares add to each of a kind's devices.

    The owners are in random order already. The first lend and the last have relays, so that these
    shares take nothing from the random stream.
    """
    lenders = _part(table.ev_to_home, count) if issubclass(kind, ElectricVehicle) else 0
    relays = min(_part(table.relay, count), count - lenders) if issubclass(kind, Switchable) else 0
    wear_per_kwh = 0.1 * draw.price_level_per_kwh
    lending: dict[str, Any] = {"discharge_kw": 3.7, "spare_kwh": 10.0, "wear_per_kwh": wear_per_kwh}
    return [lending] * lenders + [{}] * (count - lenders - relays) + [{"relay": True}] * relays


def _part(share: float, count: int) -> int:
    return int(share * count + 0.5)

"""The configurations that a scenario's homes and utility would have in the field."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np
from pydantic import ValidationError

from gridparley.scenario.resolve import Scenario
from gridparley.testbed.houses.house import House
from gridparley.testbed.houses.wired_device import WiredDevice
from gridparley.toml_files import validated
from home_node.ems.controllers.kinds import wired, wired_class
from home_node.ems.controllers.wiring import Wired
from home_node.ems.settings import HouseholdSettings, premises_of
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon, instant_of
from protocol.profiles import ClockSchedule
from protocol.settings import as_written, per_slot, with_lists

_VALUE_ERROR = "Value error, "
SLOT_MINUTES = (5, 10, 15, 20, 30, 60)


def household_settings(scenario: Scenario, house: House) -> HouseholdSettings:
    """A home's tables, wired to the house's switches and sensors, with `[live.home]` over them."""
    home, timezone = house.home, scenario.horizon.timezone
    devices = []
    for number, device in enumerate(house.devices, start=1):
        try:
            devices.append(_wired(device))
        except (InputError, ValidationError) as error:
            reason = error if isinstance(error, InputError) else error.errors()[0]["msg"]
            raise InputError(
                f"{scenario.source}: home {home.id!r}, device {number} ({device.device.kind}) "
                f"cannot run under live control: {str(reason).removeprefix(_VALUE_ERROR)}. "
                "Use --control plan, or remove it"
            ) from None
    terms = with_lists(
        home.model_copy(update={"devices": []}),
        lambda _, values: ClockSchedule.of_day(_day_of(values, house.horizon, 15)),
    )
    premises = premises_of(terms, timezone)
    tables = {"home": dict(premises), "control": {"enabled": True}, "device": devices}
    place = f"{scenario.source}: [live.home]"
    return validated(HouseholdSettings, _merged(tables, scenario.tables.live.home), place)


def utility_tables(scenario: Scenario, mechanism: Mapping[str, Any]) -> dict[str, Any]:
    """The utility's tables but for its broker and its prices, with `[live.utility]` over them."""
    horizon, faults = scenario.horizon, scenario.tables.faults
    start = horizon.local_starts()[0]
    if (
        horizon.slot_minutes not in SLOT_MINUTES
        or start.minute % horizon.slot_minutes
        or start.second
    ):
        raise InputError(
            f"{scenario.source}: [horizon]: a utility in the field has slots of "
            f"{', '.join(map(str, SLOT_MINUTES))} minutes that start on the hour; change "
            "slot_minutes or start"
        )
    minutes = 5 if horizon.slot_minutes % 15 else 15
    supply = {
        key: as_written(_day_of(value, horizon, minutes) if np.ndim(value) else value)
        for key in ("slope", "import_limit_kw", "export_limit_kw")
        if (value := getattr(scenario.tables.supply, key)) is not None
    }
    timing = ("join_timeout_s", "round_timeout_s", "retry_s", "quorum")
    tables = {
        "homes": len(scenario.homes),
        "seed": scenario.seed,
        "schedule": {"timezone": horizon.timezone, "slot_minutes": horizon.slot_minutes},
        "supply": {"currency": scenario.currency} | supply,
        "mechanism": dict(mechanism),
        "rounds": faults.model_dump(include=set(timing), exclude_unset=True) if faults else {},
    }
    return _merged(tables, scenario.tables.live.utility)


def _wired(device: WiredDevice) -> Wired:
    known = wired_class(device.device).model_fields
    keys = {name: device.sensor_table(name) for name in device.sensor_names() if name in known}
    forecasts = {
        key: device.sensor_table(f"forecast/{key}")
        for key, value in device.device
        if isinstance(value, np.ndarray)
    }
    settings = device.device
    if "session" in keys:
        # The home must not know of a session before the car is plugged in.
        settings = settings.model_copy(update={"sessions": None, "energy_kwh": 0.0})
    if getattr(settings, "curtailable", True):
        keys["switch"] = device.switch_table()
    return wired(settings, device.id, forecast=forecasts, **keys)


def _day_of(profile: Floats, horizon: Horizon, slot_minutes: int) -> Floats:
    """A list by slot as a day's values from midnight, which is how the field takes a list."""
    values = per_slot(profile, horizon, "a list")
    # The clocks do not change on this day in any zone.
    midnight = instant_of(datetime(1999, 1, 15), horizon.timezone)
    day = {"start": midnight, "slot_minutes": slot_minutes, "slots": 1440 // slot_minutes}
    return horizon.model_copy(update=day).recalled(values, horizon)


def _merged(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(tables)
    for key, value in changes.items():
        is_table = isinstance(value, dict) and isinstance(tables.get(key), dict)
        merged[key] = _merged(tables[key], value) if is_table else value
    return merged

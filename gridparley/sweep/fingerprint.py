"""What tells one sweep from another, spelled so that a journal outlasts an upgrade.

A resolved scenario lists every key with its default, so each new key would change its text. The
fingerprint therefore spells only the keys of format version 1, in that version's order, and any
later key only where the scenario's file sets it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from gridparley.report.resolved import Resolved
from home_node.devices.base import WindowedDevice

_READER = "timezone series unit date_order stamps interval_minutes decimal"
_LIMITS = "import_limit_kw export_limit_kw"
_WINDOW = "kind name from by"
_HEATER = "kind name max_kw min_c max_c setpoint_c initial_c discomfort_per_c_hour"
_ELASTIC = f"{_WINDOW} max_kw min_kw min_kwh max_kwh weight offset_kwh"
# By table, or by a device's kind. This is a record of version 1, and never grows.
_VERSION_1_KEYS = {
    "scenario": "version name seed horizon supply home population aggregator faults mechanism",
    "horizon": "start timezone hours end slot_minutes",
    "supply": f"{_READER} price_per_kwh price_file synthetic_prices currency slope {_LIMITS}",
    "population": f"{_READER} count load_file load_start seed {_LIMITS} import_fee_per_kwh "
    "outdoor_c ev battery pv appliance heat_pump water_heater ev_to_home base_load_kw device",
    "aggregator": f"id parent homes count {_LIMITS}",
    "faults": "seed drop duplicate reorder delay_ms slow leave join partition restart "
    "join_timeout_s round_timeout_s retry_s quorum",
    "home": f"id name base_load_kw {_LIMITS} import_fee_per_kwh device",
    "appliance": f"{_WINDOW} power_kw profile_kw minutes minutes_run delay_cost_per_hour",
    "battery": "kind name capacity_kwh max_kw efficiency initial_kwh final_kwh min_kwh "
    "wear_per_kwh",
    "elastic": _ELASTIC,
    "shiftable": _ELASTIC,
    "ev": f"{_WINDOW} energy_kwh max_kw min_kw delivered_kwh delay_cost_per_kwh_hour "
    "discharge_kw spare_kwh round_trip_efficiency wear_per_kwh",
    "heat_pump": f"{_HEATER} outdoor_c cop loss_kw_per_c capacity_kwh_per_c gains_kw",
    "water_heater": f"{_HEATER} tank_litres demand_kw daily_kwh loss_kw_per_c ambient_c",
    "pv": "kind name available_kw curtailable",
}
_REORDERED = ("scenario", "horizon", "supply")  # resolving gives these an order of its own


def spelled(resolved: Resolved, written: Mapping[str, Any]) -> str:
    """The text to hash for a resolved scenario, whose file has the `written` tables."""
    tables = _in_version_1(resolved.tables, "scenario")
    del tables["name"]  # it decides nothing
    network: str = resolved.tables.get("network", {}).get("file", "")  # its path holds its digest
    later = "".join(_later_keys(written, "scenario"))
    return replace(resolved, tables=tables).text + later + network


def _in_version_1(value: Any, place: str) -> Any:
    if isinstance(value, list):
        return [_in_version_1(each, place) for each in value]
    if not isinstance(value, dict):
        return value
    return {key: _in_version_1(value[key], key) for key in _old_keys(value, place)}


def _later_keys(value: Any, place: str) -> Iterator[str]:
    if isinstance(value, list):
        for number, each in enumerate(value):
            yield from (f"{number}.{key}" for key in _later_keys(each, place))
    elif isinstance(value, Mapping):
        old = _old_keys(value, place)
        for key, each in value.items():
            later = _later_keys(each, key) if key in old else [f"={each!r}\n"]
            yield from (f"{key}.{text}" for text in later)


def _old_keys(table: Mapping[str, Any], place: str) -> list[str]:
    if (listed := _VERSION_1_KEYS.get(table.get("kind", place))) is not None:
        keys = listed.split()
        if place in _REORDERED:
            return [key for key in table if key in keys]
        return [key for key in keys if key in table]
    # Any other device has keys of its own, and may have inherited later ones.
    inherited = {field.alias or name for name, field in WindowedDevice.model_fields.items()}
    later = inherited - set(_WINDOW.split()) if "kind" in table else set()
    return [key for key in table if key not in later]

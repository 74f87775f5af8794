"""Draw the devices of a `[population]`. docs/scenario.md lists the ranges."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import time
from functools import cached_property

import numpy as np

from gridparley.scenario.shapes import solar_kw_per_kwp
from gridparley.scenario.tables import PopulationTable
from home_node.devices.appliance import Appliance
from home_node.devices.base import Device
from home_node.devices.battery import Battery
from home_node.devices.ev import ElectricVehicle
from home_node.devices.pv import SolarPanels
from home_node.home import Home
from protocol.arrays import Floats
from protocol.calendar import Horizon


@dataclass
class _Draw:
    """The draws for one kind of device. Each kind has its own, so one share moves no other."""

    rng: np.random.Generator
    horizon: Horizon
    seed: int
    price_level_per_kwh: float  # keeps a drawn cost in step with the unit of price

    def between(self, low: float, high: float) -> float:
        return round(self.rng.uniform(low, high), 1)

    def among(self, *choices: float) -> float:
        return choices[self.rng.integers(len(choices))]

    def clock(self, first_hour: int, last_hour: int) -> time:
        hour, half = divmod(int(self.rng.integers(2 * first_hour, 2 * last_hour + 1)), 2)
        return time(hour, 30 * half)

    @cached_property
    def solar_kw_per_kwp(self) -> Floats:
        return solar_kw_per_kwp(self.horizon, self.seed)


def _ev(draw: _Draw) -> Device:
    return ElectricVehicle(
        energy_kwh=draw.between(6, 20),
        max_kw=draw.among(3.7, 7.0, 7.0, 11.0),
        opens=draw.clock(17, 20),
        closes=draw.clock(6, 8),
    )


def _battery(draw: _Draw) -> Device:
    capacity_kwh = draw.among(5.0, 7.5, 10.0, 13.5)
    return Battery(
        capacity_kwh=capacity_kwh,
        max_kw=round(capacity_kwh / 3, 1),
        initial_kwh=capacity_kwh / 2,
        wear_per_kwh=0.05 * draw.price_level_per_kwh,
    )


def _pv(draw: _Draw) -> Device:
    return SolarPanels(available_kw=np.round(draw.between(3, 8) * draw.solar_kw_per_kwp, 3))


def _appliance(draw: _Draw) -> Device:
    return Appliance(
        power_kw=draw.between(1, 2.2),
        minutes=draw.among(60, 70, 90, 120),
        opens=draw.clock(18, 21),
        closes=draw.clock(6, 7),
    )


_KINDS: dict[str, Callable[[_Draw], Device]] = {
    "ev": _ev,
    "battery": _battery,
    "pv": _pv,
    "appliance": _appliance,
}


def draw_homes(
    table: PopulationTable,
    base_loads_kw: dict[str, Floats],
    horizon: Horizon,
    seed: int,
    price_level_per_kwh: float,
) -> list[Home]:
    """Each share of the homes, rounded, gets that device. The horizon changes no draw."""
    count = len(base_loads_kw)
    devices: list[list[Device]] = [[] for _ in range(count)]
    for kind, make in _KINDS.items():
        rng = np.random.default_rng((seed, zlib.crc32(kind.encode())))
        draw = _Draw(rng, horizon, seed, price_level_per_kwh)
        for owner in rng.permutation(count)[: int(getattr(table, kind) * count + 0.5)]:
            devices[owner].append(make(draw))
    return [
        Home(
            id=home_id,
            base_load_kw=base_load_kw,
            import_limit_kw=table.import_limit_kw,
            export_limit_kw=table.export_limit_kw,
            import_fee_per_kwh=table.import_fee_per_kwh,
            devices=owned,
        )
        for (home_id, base_load_kw), owned in zip(base_loads_kw.items(), devices, strict=True)
    ]

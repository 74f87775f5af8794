"""Draw the devices of a `[population]`. docs/scenario.md lists the ranges."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import time
from functools import cached_property

import numpy as np

from gridparley.scenario import shapes
from gridparley.scenario.tables import PopulationTable
from home_node.devices.appliance import Appliance
from home_node.devices.base import Device
from home_node.devices.battery import Battery
from home_node.devices.ev import ElectricVehicle
from home_node.devices.heat_pump import HeatPump
from home_node.devices.pv import SolarPanels
from home_node.devices.water_heater import WaterHeater
from home_node.home import Home
from protocol.common.arrays import Floats
from protocol.horizon import Horizon
from protocol.settings import per_slot


@dataclass
class _Draw:
    """The draws for one kind of device. Each kind has its own, so one share moves no other."""

    rng: np.random.Generator
    table: PopulationTable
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
        return shapes.solar_kw_per_kwp(self.horizon, self.seed)

    @cached_property
    def outdoor_c(self) -> Floats:
        if self.table.outdoor_c is None:
            return shapes.outdoor_c(self.horizon)
        return per_slot(self.table.outdoor_c, self.horizon.slots, "outdoor_c")


def _ev(draw: _Draw) -> Device:
    return ElectricVehicle(
        energy_kwh=draw.between(6, 20),
        max_kw=draw.among(3.7, 7.0, 7.0, 11.0),
        opens=draw.clock(17, 20),
        closes=draw.clock(6, 8),
    )


def _lending(car: Device, draw: _Draw) -> Device:
    wear_per_kwh = 0.1 * draw.price_level_per_kwh
    return car.model_copy(
        update={"discharge_kw": 3.7, "spare_kwh": 10.0, "wear_per_kwh": wear_per_kwh}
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


def _heat_pump(draw: _Draw) -> Device:
    loss_kw_per_c = draw.between(1.2, 2.5) / 10
    min_c = draw.among(19.0, 20.0, 21.0)
    return HeatPump(
        max_kw=round(18 * loss_kw_per_c, 1),  # enough at -15 °C
        outdoor_c=draw.outdoor_c,
        cop=np.round(np.clip(3 + draw.outdoor_c / 15, 2, 5), 2),
        loss_kw_per_c=loss_kw_per_c,
        capacity_kwh_per_c=round(loss_kw_per_c * draw.between(30, 60), 1),
        gains_kw=0.4,
        min_c=min_c,
        max_c=min_c + 2,
    )


def _water_heater(draw: _Draw) -> Device:
    return WaterHeater(
        max_kw=draw.among(2.0, 3.0),
        tank_litres=draw.among(120.0, 200.0, 300.0),
        daily_kwh=draw.between(3, 8),
    )


_KINDS: dict[str, Callable[[_Draw], Device]] = {
    "ev": _ev,
    "battery": _battery,
    "pv": _pv,
    "appliance": _appliance,
    "heat_pump": _heat_pump,
    "water_heater": _water_heater,
}


def _part(share: float, count: int) -> int:
    return int(share * count + 0.5)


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
        draw = _Draw(rng, table, horizon, seed, price_level_per_kwh)
        owners = rng.permutation(count)[: _part(getattr(table, kind), count)]
        lenders = _part(table.ev_to_home, len(owners)) if kind == "ev" else 0
        for number, owner in enumerate(owners):
            device = make(draw)
            devices[owner].append(_lending(device, draw) if number < lenders else device)
    return [
        Home(
            id=home_id,
            base_load_kw=base_load_kw,
            import_limit_kw=table.import_limit_kw,
            export_limit_kw=table.export_limit_kw,
            import_fee_per_kwh=table.import_fee_per_kwh,
            devices=[*owned, *table.devices],
        )
        for (home_id, base_load_kw), owned in zip(base_loads_kw.items(), devices, strict=True)
    ]

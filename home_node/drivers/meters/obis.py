"""From a meter's registers, named by OBIS code (IEC 62056-61), to a reading."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from decimal import Decimal

from home_node.drivers.meters.reading import MeterReading

# By the groups C.D.E of the code, in kWh or kW. Decimal keeps sums as the meter's display has them.
Registers = Mapping[str, Decimal]

IMPORT_TOTAL, EXPORT_TOTAL = "1.8.0", "2.8.0"
IMPORT_TARIFFS = tuple(f"1.8.{tariff}" for tariff in range(1, 9))
EXPORT_TARIFFS = tuple(f"2.8.{tariff}" for tariff in range(1, 9))
NET_POWER, ABSOLUTE_POWER = "16.7.0", "15.7.0"
# Ways to the net power, best first: the registers to add, and those to subtract.
POWER_RECIPES: tuple[tuple[tuple[str, ...], tuple[str, ...]], ...] = (
    ((NET_POWER,), ()),
    (("1.7.0",), ("2.7.0",)),
    ((ABSOLUTE_POWER,), ()),
    (("36.7.0", "56.7.0", "76.7.0"), ()),
    (("21.7.0", "41.7.0", "61.7.0"), ("22.7.0", "42.7.0", "62.7.0")),
)
ENERGY_CODES = frozenset((IMPORT_TOTAL, EXPORT_TOTAL, *IMPORT_TARIFFS, *EXPORT_TARIFFS))
POWER_CODES = frozenset(code for added, taken in POWER_RECIPES for code in added + taken)


def to_reading(registers: Registers, meter_time: datetime | None) -> MeterReading:
    """Make a reading from the best registers present, with the tariffs added up."""
    return MeterReading(
        import_kwh=_energy_kwh(registers, IMPORT_TOTAL, IMPORT_TARIFFS),
        export_kwh=_energy_kwh(registers, EXPORT_TOTAL, EXPORT_TARIFFS),
        power_kw=_power_kw(registers),
        meter_time=meter_time,
    )


def _present(registers: Registers, codes: Iterable[str]) -> list[Decimal]:
    return [registers[code] for code in codes if code in registers]


def _energy_kwh(registers: Registers, total: str, tariffs: tuple[str, ...]) -> float | None:
    parts = _present(registers, [total]) or _present(registers, tariffs)
    return float(sum(parts)) if parts else None


def _power_kw(registers: Registers) -> float | None:
    for added, taken in POWER_RECIPES:
        drawn, fed = _present(registers, added), _present(registers, taken)
        if drawn or fed:
            return float(sum(drawn) - sum(fed))
    return None

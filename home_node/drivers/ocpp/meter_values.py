"""From the sampled values of an OCPP meter value to a power and an energy total."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

ENERGY, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
_PHASES = ("L1", "L2", "L3")


class ChargerSample(NamedTuple):
    """What a charger measured at one time. None means that it did not say."""

    power_w: float | None
    energy_wh: float | None


def read_sample(sampled_values: Iterable[Any], volts: float) -> ChargerSample:
    """Read a list `sampledValue`. `volts` gives a power where there are only currents.

    A value for all phases is preferred to the sum of the phases. What cannot be read is left out.
    """
    values: dict[tuple[str, str], float] = {}
    for entry in sampled_values:
        with suppress(AttributeError, KeyError, TypeError, ValueError):
            is_at_car = entry.get("location", "Outlet") != "Inlet"
            value = float(entry["value"]) * (1000 if entry.get("unit", "")[:1] == "k" else 1)
            key = entry.get("measurand", ENERGY), entry.get("phase", "").removesuffix("-N")
            if math.isfinite(value) and (is_at_car or key not in values):
                values[key] = value

    def total(measurand: str) -> float | None:
        phases = [values[measurand, phase] for phase in _PHASES if (measurand, phase) in values]
        return values.get((measurand, ""), sum(phases) if phases else None)

    power_w = total(POWER)
    if power_w is None:
        # A current with no phase may be one phase's or the sum, and so tells nothing sure.
        amps = [values[CURRENT, phase] for phase in _PHASES if (CURRENT, phase) in values]
        power_w = volts * sum(amps) if amps else None
    return ChargerSample(power_w, total(ENERGY))

"""Many homes' plans as arrays, with a row for each home or device and a column for each slot.

They cross from a worker's process in a few blocks, and become a result's homes without a copy.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gridparley.result import DeviceResult, HomeResult
from protocol.common.arrays import Floats, Ints


@dataclass(frozen=True)
class DeviceArrays:
    """The plans of devices that are of one kind, and so have the same states and wishes."""

    kind: str
    home_rows: Ints  # each one's home, as a row of the `PlanArrays`
    numbers: Ints  # its place among that home's devices, from 0
    names: Sequence[str]
    power_kw: Floats
    states: Mapping[str, Floats] = field(default_factory=dict)  # at the end of each slot
    shortfalls_kwh: Mapping[str, Floats] = field(default_factory=dict)  # 0 where a wish is met

    def results(self) -> Iterator[DeviceResult]:
        """Each device's plan, in the order of the rows."""
        power_kw = _tidy(self.power_kw)
        states = {key: _tidy(values) for key, values in self.states.items()}
        for row, missed_kwh in enumerate(_nonzero(self.shortfalls_kwh, len(self.names))):
            yield DeviceResult(
                kind=self.kind,
                name=self.names[row],
                power_kw=power_kw[row],
                shortfall_kwh=max(missed_kwh.values(), default=0.0),
                shortfalls_kwh=missed_kwh,
                states={key: values[row] for key, values in states.items()},
            )


@dataclass(frozen=True)
class PlanArrays:
    """The plans of homes that were given one price."""

    ids: Sequence[str]
    names: Sequence[str]
    load_kw: Floats
    own_cost: Floats
    devices: Sequence[DeviceArrays]
    over_limit_kwh: Mapping[str, Floats] = field(default_factory=dict)  # 0 where a limit is kept
    price_per_kwh: Floats | None = None  # by slot: the committed one

    def results(self) -> dict[str, HomeResult]:
        """Each home's plan by its id, rounded as a single home rounds its own."""
        owned: list[dict[int, DeviceResult]] = [{} for _ in self.ids]
        for kind in self.devices:
            places = kind.home_rows.tolist(), kind.numbers.tolist()
            for row, number, device in zip(*places, kind.results(), strict=True):
                owned[row][number] = device
        load_kw, own_cost = _tidy(self.load_kw), self.own_cost.tolist()
        return {
            self.ids[row]: HomeResult(
                name=self.names[row],
                load_kw=load_kw[row],
                own_cost=own_cost[row],
                devices=[owned[row][number] for number in range(len(owned[row]))],
                over_limit_kwh=over_kwh,
                price_per_kwh=self.price_per_kwh,
            )
            for row, over_kwh in enumerate(_nonzero(self.over_limit_kwh, len(self.ids)))
        }


def _tidy(values: Floats) -> Floats:
    return np.round(values, 9) + 0.0


def _nonzero(columns: Mapping[str, Floats], count: int) -> list[dict[str, float]]:
    """For each row, the keys whose value there is not zero."""
    rows: list[dict[str, float]] = [{} for _ in range(count)]
    for key, values in columns.items():
        for row in np.flatnonzero(values).tolist():
            rows[row][key] = float(values[row])
    return rows

"""A result's network as tidy tables. `loads` names the check that a row is of."""

from collections.abc import Callable, Iterator
from itertools import repeat
from typing import Any

import numpy as np

from gridparley.report.grid.wording import checks_of
from gridparley.result import NetworkBreach, NetworkResult, Result
from protocol.common.arrays import Floats

Rows = Iterator[tuple[object, ...]]
_BY_SLOT = "lowest_pu highest_pu line_a line_loading transformer_loading losses_kw"
_BILLS = "bill_without_network bill_at_own_price bill_at_common_price"
_BREACH = [key for key in NetworkBreach.model_fields if key != "slot"]


def _slots(result: Result) -> Rows:
    for name, check in checks_of(result).items():
        columns = (_cells(getattr(check, key)) for key in _BY_SLOT.split())
        yield from zip(repeat(name), _starts(result), *columns)


def _violations(result: Result) -> Rows:
    starts = _starts(result)
    for name, check in checks_of(result).items():
        for breach in check.violations:
            yield name, starts[breach.slot], *(getattr(breach, key) for key in _BREACH)


def _voltages(result: Result) -> Rows:
    starts = _starts(result)
    for name, check in checks_of(result).items():
        if check.voltage_pu is not None:
            phases = ["abc"] if check.voltage_pu.shape[1] == 1 else list("abc")
            for bus, by_phase in zip(_network(result).buses, check.voltage_pu, strict=True):
                for phase, values in zip(phases, by_phase, strict=True):
                    for start, value in zip(starts, _cells(values), strict=True):
                        yield name, bus.name, phase, start, value


def _currents(result: Result) -> Rows:
    starts = _starts(result)
    for name, check in checks_of(result).items():
        if check.loading is not None:
            for section, loading in zip(_network(result).sections, check.loading, strict=True):
                kind = "transformer" if section.is_transformer else "line"
                columns = _cells((loading * section.rating_a).round(2)), _cells(loading)
                for cells in zip(starts, *columns, strict=True):
                    yield name, section.name, kind, *cells


def _homes(result: Result) -> Rows:
    for name, check in checks_of(result).items():
        network = _network(result)
        voltages = _cells(check.home_lowest_pu), _cells(check.home_highest_pu)
        for (home_id, home), *cells in zip(
            network.homes.items(), *voltages, check.home_slots_outside, strict=True
        ):
            yield name, home_id, network.buses[home.bus].name, home.phases, *cells


def _bills(result: Result) -> Rows:
    for home_id, home in result.network.homes.items() if result.network else ():
        if home.bill_without_network is not None:
            yield home_id, *(getattr(home, key) for key in _BILLS.split())


def _network(result: Result) -> NetworkResult:
    assert result.network is not None
    return result.network


def _starts(result: Result) -> list[str]:
    return [start.isoformat() for start in result.slot_starts]


def _cells(values: Floats) -> Any:
    return np.where(np.isnan(values), np.array(None), values).tolist()


NETWORK_TABLES: dict[str, tuple[str, Callable[[Result], Rows]]] = {
    "network_slots": (f"loads slot_start {_BY_SLOT}", _slots),
    "network_violations": (f"loads slot_start {' '.join(_BREACH)}", _violations),
    "network_voltages": ("loads bus phase slot_start voltage_pu", _voltages),
    "network_currents": ("loads section kind slot_start current_a loading", _currents),
    "network_homes": ("loads home bus phases lowest_pu highest_pu slots_outside", _homes),
    "network_bills": (f"home {_BILLS}", _bills),
}

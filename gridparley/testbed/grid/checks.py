"""Put loads through the AC power flow, and keep what a result shows of it."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from gridparley.result import (
    NetworkBreach,
    NetworkCheck,
    NetworkHome,
    NetworkResult,
    Result,
)
from gridparley.scenario.resolve import Scenario
from gridparley.testbed.grid.sections import outline_of
from protocol.common.arrays import Floats
from utility_node.network.feeder import FeederNetwork
from utility_node.network.power_flow import power_flow

MAX_DETAIL_VALUES = 1_500_000  # of each bus and section in one check: a month of the IEEE feeder
_BY_SLOT = ("lowest_pu", "highest_pu", "line_a", "line_loading", "transformer_loading", "losses_kw")
_DETAIL = ("voltage_pu", "loading")


class _HasLoad(Protocol):
    @property
    def load_kw(self) -> Floats: ...


def loads_of(homes: Mapping[str, _HasLoad]) -> dict[str, Floats]:
    """Each home's load, by its id."""
    return {name: home.load_kw for name, home in homes.items()}


def load_matrix(network: FeederNetwork, loads_kw: Mapping[str, Floats]) -> Floats:
    """A row for each home of the network. One that is not among `loads_kw` takes nothing."""
    nothing = np.zeros(len(next(iter(loads_kw.values()))))
    return np.array([loads_kw.get(name, nothing) for name in network.home_ids])


def check_of(network: FeederNetwork, loads_kw: Mapping[str, Floats]) -> NetworkCheck:
    """The AC check of these homes' loads."""
    flow, outline = power_flow(network, load_matrix(network, loads_kw)), outline_of(network)
    voltage_pu, is_transformer = flow.voltage_pu, network.circuit.is_transformer
    in_band = voltage_pu[:, network.is_in_band]

    def highest(values: Floats) -> Floats:
        return np.where(flow.solved, values.max(axis=1, initial=0), np.nan)

    figures = {
        "lowest_pu": in_band.min(axis=(1, 2)),
        "highest_pu": in_band.max(axis=(1, 2)),
        "line_a": highest(flow.current_a[:, ~is_transformer]),
        "line_loading": highest(flow.loading[:, ~is_transformer]),
        "transformer_loading": highest(flow.loading[:, is_transformer]),
        "losses_kw": flow.losses_kw,
        "home_lowest_pu": np.fmin.reduce(flow.home_voltage_pu[0], axis=1),
        "home_highest_pu": np.fmax.reduce(flow.home_voltage_pu[1], axis=1),
    }
    rounded = {key: values.round(6) for key, values in figures.items()}
    detail = {
        "voltage_pu": voltage_pu[:, outline.bus_places].transpose(1, 2, 0).round(5),
        "loading": np.array([flow.loading[:, each].max(axis=1) for each in outline.branches]).round(
            4
        ),
    }
    fields: dict[str, Any] = rounded | (detail if _fits(detail) else {})
    return NetworkCheck(
        **fields,
        home_slots_outside=flow.homes_outside.sum(axis=1).tolist(),
        violations=[NetworkBreach.model_validate(each) for each in flow.violations()],
    )


def network_result(
    scenario: Scenario, loads_kw: Mapping[str, Mapping[str, Floats]]
) -> NetworkResult | None:
    """The scenario's network, if it has one, with a check of each named set of homes' loads."""
    if (network := scenario.network) is None:
        return None
    outline = outline_of(network)
    buses = np.searchsorted(outline.bus_places, network.home_buses).tolist()
    return NetworkResult(
        voltage_band=network.voltage_band,
        enforced=network.enforce,
        is_to_scale=outline.is_to_scale,
        buses=outline.buses,
        sections=outline.sections,
        homes={
            point.home_id: NetworkHome(bus=bus, phases=point.phases)
            for point, bus in zip(network.points, buses, strict=True)
        },
        checks={name: check_of(network, loads) for name, loads in loads_kw.items()},
    )


def reported_network(scenario: Scenario, reports: Mapping[str, Any]) -> NetworkResult | None:
    """The check of the plans that a utility was told, unless an aggregator's total hides some."""
    if not reports or not reports.keys() <= scenario.leaders.keys():
        return None
    loads_kw = {name: np.array(report.load_kw) for name, report in reports.items()}
    return network_result(scenario, {"plan": loads_kw})


def with_metered_checks(
    day: Scenario,
    plan: Result,
    controlled: Mapping[str, _HasLoad],
    uncontrolled: Mapping[str, _HasLoad],
) -> Result:
    """A day's plan, with the checks of what the meters showed under control and under none."""
    if day.network is None:
        return plan
    loads_kw = {"metered": loads_of(controlled), "metered_no_control": loads_of(uncontrolled)}
    if plan.network is None and plan.homes:  # live control's plan is put together afterwards
        loads_kw["plan"] = loads_of(plan.homes)
    network = network_result(day, loads_kw)
    assert network is not None
    checks = (plan.network.checks if plan.network else {}) | network.checks
    return plan.model_copy(update={"network": network.model_copy(update={"checks": checks})})


def joined_network(plans: Sequence[Result]) -> NetworkResult | None:
    """The days' checks end to end."""
    days = [plan.network for plan in plans if plan.network]
    if not days:
        return None
    names = [name for name in days[0].checks if all(name in day.checks for day in days)]
    checks = {name: _joined([day.checks[name] for day in days]) for name in names}
    return days[0].model_copy(update={"checks": checks})


def _joined(days: Sequence[NetworkCheck]) -> NetworkCheck:
    def each(key: str) -> list[Any]:
        return [getattr(day, key) for day in days]

    fields: dict[str, Any] = {key: np.concatenate(each(key)) for key in _BY_SLOT}
    parts = {f"{key} {day}": part for key in _DETAIL for day, part in enumerate(each(key))}
    if all(part is not None for part in parts.values()) and _fits(parts):
        fields |= {key: np.concatenate(each(key), axis=-1) for key in _DETAIL}
    starts = np.cumsum([0, *map(len, each("lowest_pu"))]).tolist()
    return NetworkCheck(
        **fields,
        home_lowest_pu=np.fmin.reduce(each("home_lowest_pu")),
        home_highest_pu=np.fmax.reduce(each("home_highest_pu")),
        home_slots_outside=np.sum(each("home_slots_outside"), axis=0).tolist(),
        violations=[
            breach.model_copy(update={"slot": start + breach.slot})
            for day, start in zip(days, starts, strict=False)
            for breach in day.violations
        ],
    )


def _fits(detail: Mapping[str, Floats]) -> bool:
    return sum(values.size for values in detail.values()) <= MAX_DETAIL_VALUES

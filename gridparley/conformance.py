"""Checks that the author of a mechanism or a device can call from their own tests."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import numpy as np

from gridparley.mechanism import Mechanism
from gridparley.result import Result
from gridparley.scenario.resolve import Scenario, build_scenario
from gridparley.testbed.central.solve import solve_central
from gridparley.testbed.layout import EMBEDDED, MEMORY
from gridparley.testbed.run import run
from home_node.devices.base import Device
from home_node.home import Home
from home_node.optimisation.program import Program
from home_node.planning.planner import Planner
from protocol.common.arrays import Floats
from protocol.common.errors import InputError
from protocol.horizon import Horizon

_ROUNDS = 15
_TOLERANCE = 1e-4  # of the gap's scale
_TOLERANCE_KW = 0.01
_ORDINARY_DAY = {"start": datetime(2025, 4, 9, 12), "timezone": "Europe/Berlin", "slot_minutes": 60}
_LONG_DAY = {
    "start": datetime(2025, 10, 25, 12),
    "end": datetime(2025, 10, 26, 12),
    "timezone": "Europe/Berlin",
    "slot_minutes": 30,
}


def check_mechanism(mechanism: Mechanism | str, scenario: Scenario | None = None) -> None:
    """Raise AssertionError unless the mechanism is sound. It need not converge.

    Its plans must be ones that the homes can carry out, at the cost that is claimed, and the same
    in memory and over MQTT.

    Args:
        mechanism: A `Mechanism`, a built-in or installed name, or `path.py:Name`.
        scenario: The scenario to try it on; by default, two small synthetic neighbourhoods.
    """
    with _input_errors_as_failures():
        for each in [scenario] if scenario else _neighbourhoods():
            result = run(each, mechanism=mechanism, broker=MEMORY, max_rounds=_ROUNDS)
            _check_result(each, result)
            again = run(each, mechanism=mechanism, broker=EMBEDDED, max_rounds=_ROUNDS)
            _require(
                np.allclose(result.load_kw, again.load_kw, rtol=0, atol=1e-5),
                f"{each.source}: a second run, over MQTT, gives another plan; draw from self.rng "
                "alone, and share nothing between the homes, the utility and runs",
            )


def check_device(
    device: Device | Mapping[str, Any], horizon: Mapping[str, Any] | None = None
) -> None:
    """Raise AssertionError unless the device is sound.

    Args:
        device: A `Device`, or the keys of a `[[home.device]]` table.
        horizon: The keys of a `[horizon]` table, which a device with lists by slot needs. By
            default it is tried on hours, and on the half-hours of a 25-hour day.
    """
    homes = [{"id": name, "base_load_kw": 0.5, "device": [device]} for name in ("a", "b")]
    supply = {"synthetic_prices": True, "slope": 0.005}
    with _input_errors_as_failures():
        for slots in [horizon] if horizon else [_ORDINARY_DAY, _LONG_DAY]:
            tables = {"horizon": dict(slots), "supply": supply, "home": homes}
            scenario = build_scenario(tables, source="check_device")
            _check_program(scenario.homes[0], scenario.horizon)
            result = run(scenario, broker=MEMORY)
            _check_result(scenario, result)
            _require(result.converged, f"two homes with it do not converge: {result.reason}")


def _neighbourhoods() -> Iterator[Scenario]:
    population = {"count": 4, "ev": 0.75, "battery": 0.5, "pv": 0.5, "appliance": 0.5}
    limited = {"synthetic_prices": True, "slope": 0.005, "import_limit_kw": 10}
    flat = {"price_per_kwh": (0.05 + 0.1 * np.cos(np.arange(50) / 4)).tolist()}
    for source, horizon, supply in (
        ("a day with a feeder limit", _ORDINARY_DAY, limited),
        ("a 25-hour day with negative prices, no slope and no limit", _LONG_DAY, flat),
    ):
        tables = {"horizon": horizon, "supply": supply, "population": population}
        yield build_scenario(tables, source=source)


def _check_program(home: Home, horizon: Horizon) -> None:
    program, again = home.program(horizon), home.program(horizon)
    _require(
        bool(np.isfinite(program.swing_kw).all()),
        "its power has no bounds; give each variable that draws power a finite lower and upper",
    )
    _require(
        bool(program.swing_kw.any() or (program.fixed_kw != home.base_load_kw).any()),
        "it draws no power; call model.draw or model.draw_fixed",
    )
    _require(
        program.allows(program.uncontrolled, program.box)
        and not program.switching.broken_by(program.uncontrolled),
        "its `uncontrolled` values break its own constraints, so the no-control baseline is wrong",
    )
    _require(
        all(map(np.array_equal, _numbers(program), _numbers(again))),
        "two calls of build() state different problems; it must depend on its settings alone",
    )


def _numbers(program: Program) -> list[Floats]:
    box, rows = program.box, program.rows
    stated = [program.cost, program.fixed_kw, program.uncontrolled]
    return [*stated, box.lower, box.upper, rows.matrix.values, rows.lower, rows.upper]


def _check_result(scenario: Scenario, result: Result) -> None:
    _require(not result.absent, f"{scenario.source}: {', '.join(result.absent)} made no plan")
    slack = _TOLERANCE * scenario.supply.scale(result.objective, result.load_kw)
    own_costs = sum(home.own_cost for home in result.homes.values())
    _require(
        abs(scenario.supply.cost(result.load_kw) + own_costs - result.objective) <= slack,
        f"{scenario.source}: the homes report other costs than their plans have; make each answer "
        "with self.schedule",
    )
    nothing = np.zeros(scenario.horizon.slots)
    stiffness = np.full_like(nothing, 1e4 * (np.abs(result.wholesale_per_kwh).max() or 1.0))
    for home in scenario.homes:
        plan, planner = result.homes[home.id], Planner(home, scenario.horizon)
        nearest = planner.cheapest_near(nothing, plan.load_kw, stiffness)
        if nearest is None:
            continue
        _require(
            np.allclose(planner.load_kw(nearest), plan.load_kw, rtol=0, atol=_TOLERANCE_KW),
            f"{scenario.source}: home {home.id!r} cannot carry out its plan; answer with plans "
            "from self.planner, or with mixtures of them",
        )
    optimum = solve_central(scenario, max_seconds=5)
    if optimum.lower_bound is not None and not result.overloads:
        _require(
            result.objective >= optimum.lower_bound - slack,
            f"{scenario.source}: the plan costs less than the optimum, so it breaks a rule",
        )


def _require(holds: bool, problem: str) -> None:
    if not holds:
        raise AssertionError(problem)


@contextmanager
def _input_errors_as_failures() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise AssertionError(str(error)) from error

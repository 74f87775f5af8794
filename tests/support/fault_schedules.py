"""Draw a small scenario with random faults, run it in memory, and audit what it claims.

The audit trusts nothing of the negotiation's: certificates meet a central solve, commitments the
homes' own memories, and plans the devices' settings.
"""

import random
from datetime import datetime

import numpy as np

from gridparley.scenario.resolve import build_scenario
from gridparley.testbed.central.solve import CentralStatus, solve_central
from gridparley.testbed.networks import run_over_memory
from gridparley.testbed.run import prepare

SLOTS = 8  # of one hour, from midnight
TOLERANCE = 1e-4


def drawn_tables(seed):
    draw = random.Random(seed)
    homes = [_home(f"h{number}", draw) for number in range(draw.randint(3, 7))]
    ids = [home["id"] for home in homes]
    supply = {
        "price_per_kwh": [round(draw.uniform(0.05, 0.3), 3) for _ in range(SLOTS)],
        "slope": draw.choice([0, 0.002, 0.01]),
        **_limit(len(homes), draw),
    }
    aggregators = [
        {"id": "near", "homes": ids[:1], **_limit(3, draw)},
        {"id": "far", "parent": "near", "homes": ids[1:3], **_limit(2, draw)},
    ][: draw.choice([0, 0, 1, 2, 2])]
    return {
        "horizon": {"start": datetime(2025, 1, 15), "hours": SLOTS, "slot_minutes": 60},
        "supply": supply,
        "home": homes,
        "aggregator": aggregators,
        "mechanism": {"max_rounds": 60},
        "faults": _faults(seed, ids + [each["id"] for each in aggregators], draw),
    }


def _limit(homes, draw):
    """Mostly one that binds or none; now and then one that cannot be kept."""
    per_home_kw = draw.choice([None, None, None, 2.5, 2.5, 3.0, 0.9])
    return {"import_limit_kw": per_home_kw * homes} if per_home_kw else {}


def _home(name, draw):
    opens = draw.randint(0, 2)
    ev = {"kind": "ev", "energy_kwh": draw.randint(3, 10), "max_kw": draw.choice([3.7, 7])}
    ev |= {"from": f"0{opens}:00", "by": f"0{draw.randint(opens + 4, 7)}:00"}
    battery = {"kind": "battery", "capacity_kwh": 6, "max_kw": 2, "initial_kwh": 3}
    battery |= {"efficiency": 0.95, "wear_per_kwh": 0.01}
    return {
        "id": name,
        "base_load_kw": [round(draw.uniform(0.2, 1), 2) for _ in range(SLOTS)],
        "device": draw.choice([[ev], [ev], [battery], [ev, battery]]),
    }


def _faults(seed, members, draw):
    def moment():
        return "commitment" if draw.random() < 0.25 else draw.randint(1, 8)

    def some(make):
        return [make() for _ in range(draw.choice([0, 0, 0, 1, 1, 2]))]

    def one():
        return {"homes": [draw.choice(members)]}

    nodes = ["broker", "utility"] * 2 + members
    return {
        "seed": seed,
        "drop": draw.choice([0, 0.1, 0.2, 0.4, 0.6]),
        "duplicate": draw.choice([0, 0.1, 0.5]),
        "reorder": draw.choice([0, 0.1, 0.3]),
        "delay_ms": draw.choice([0, 20, 300]),
        "round_timeout_s": draw.choice([None, None, 1.5]),
        "quorum": draw.choice([0.3, 0.5, 0.5, 0.8]),
        "slow": some(lambda: one() | {"delay_ms": draw.choice([100, 1000, 8000])}),
        "leave": some(lambda: one() | {"round": moment()}),
        "join": some(lambda: one() | {"round": draw.randint(2, 8)}),
        "partition": some(lambda: one() | {"round": moment(), "rounds": draw.randint(1, 6)}),
        "restart": [
            {"node": draw.choice(nodes), "round": moment(), "down_s": draw.choice([0, 0.5, 6])}
            for _ in range(draw.randint(0, 3))
        ],
    }


def audited_run(tables, connection="home"):
    """The result, or an AssertionError that says which promise it breaks."""
    scenario = build_scenario(tables)
    run = prepare(scenario, broker="memory", connection=connection)
    fleet = run.state.wiring.fleet(0)
    result = run.result(run_over_memory(run.state, fleet), 0)
    assert run.state.is_over, "hang: nothing was left to happen"
    below = {tier.id: set(tier.home_ids) for tier in scenario.tiers}
    _audit_totals(result, tables)
    for home in tables["home"]:
        if home["id"] in result.homes:
            _audit_plan(result.homes[home["id"]], home)
    _audit_commitments(result, fleet.controllers, _homes_in(result.unacknowledged, below))
    if result.status != "no_quorum":
        _audit_certificate(result, tables, below)
    return result


def _homes_in(names, below):
    return {home for name in names for home in below.get(name, [name])}


def _audit_totals(result, tables):
    load_kw = sum(home.load_kw for home in result.homes.values())
    supply = tables["supply"]
    cost = (supply["price_per_kwh"] + supply["slope"] * load_kw / 2) @ load_kw
    cost += sum(home.own_cost for home in result.homes.values())
    assert np.allclose(result.load_kw, load_kw, atol=TOLERANCE), "the load is not the homes' sum"
    assert abs(result.objective - cost) < TOLERANCE, "the objective is not that of the plan"
    assert sorted([*result.homes, *result.absent]) == [home["id"] for home in tables["home"]]


def _audit_plan(plan, home):
    total_kw = np.array(home["base_load_kw"])
    for device, table in zip(plan.devices, home["device"], strict=True):
        power_kw = device.power_kw
        total_kw = total_kw + power_kw
        assert np.abs(power_kw).max() <= table["max_kw"] + TOLERANCE, "impossible: too much power"
        if table["kind"] == "ev":
            charged_kwh = power_kw[int(table["from"][:2]) : int(table["by"][:2])].sum()
            assert power_kw.min() > -TOLERANCE, "impossible: the car discharges"
            for kwh in (charged_kwh, power_kw.sum()):
                assert abs(kwh - table["energy_kwh"]) < TOLERANCE, "impossible: the car's energy"
        else:
            stored_kwh = 3 + np.cumsum(np.where(power_kw > 0, power_kw * 0.95, power_kw / 0.95))
            assert -TOLERANCE < stored_kwh.min() <= stored_kwh.max() < 6 + TOLERANCE, "impossible"
            assert stored_kwh[-1] > 3 - TOLERANCE, "impossible: the battery ends too low"
    assert np.allclose(plan.load_kw, total_kw, atol=TOLERANCE), (
        "impossible: load and devices differ"
    )


def _audit_commitments(result, controllers, unacknowledged):
    for controller in controllers:
        name, held = controller.name, controller.memory.committed
        if result.status == "no_quorum" or name in result.absent:
            assert held is None, f"{name} holds a commitment that the utility did not make"
        elif held is None:
            assert name in unacknowledged, f"lost commitment: {name} counts as acknowledged"
        else:
            assert held.plan.load_kw == result.homes[name].load_kw.tolist(), f"{name} disagrees"


def _audit_certificate(result, tables, below):
    """The claim is about the homes that are present, with those left out held at their plans."""
    held = _homes_in(result.left_out, below)
    own_cost = sum(result.homes[name].own_cost for name in held & result.homes.keys())
    described = {home["id"]: home for home in tables["home"]}
    homes = [
        {"id": name, "base_load_kw": plan.load_kw.tolist()} if name in held else described[name]
        for name, plan in result.homes.items()
    ]
    aggregators = [
        each | {"homes": [name for name in each["homes"] if name in result.homes]}
        for each in tables["aggregator"]
        if below[each["id"]] & result.homes.keys()
    ]
    claimed = {"home": homes, "aggregator": aggregators, "faults": None}
    central = solve_central(build_scenario(tables | claimed))
    if result.reason.startswith("proven"):
        assert central.status is CentralStatus.INFEASIBLE, "false certificate of infeasibility"
    if result.converged:
        assert central.objective is not None, "false certificate: no such plan exists"
        assert result.gap <= result.gap_target
        assert result.objective > central.objective + own_cost - TOLERANCE, "below the optimum"
        _audit_limits(result, tables, below)
    if result.lower_bound is not None and central.objective is not None:
        assert result.lower_bound < central.objective + own_cost + TOLERANCE, "false certificate"


def _audit_limits(result, tables, below):
    groups = [(tables["supply"], result.homes.keys())]
    groups += [(each, below[each["id"]] & result.homes.keys()) for each in tables["aggregator"]]
    for table, names in groups:
        load_kw = sum(result.homes[name].load_kw for name in names)
        assert np.max(load_kw) < table.get("import_limit_kw", np.inf) + TOLERANCE, "over a limit"

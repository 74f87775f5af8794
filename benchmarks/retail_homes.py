"""Drawn homes with retail tariffs and real devices, against an independent CVXPY model.

python -m benchmarks.retail_homes [FIRST_SEED] [COUNT]
"""

import sys
from collections import Counter

import gridparley as gp
from tests.support.retail_homes import drawn_tables, least_bill

SLACK = 2e-4  # of money; the plans are compared within 1e-5 kW
CENTRAL_GAP = 2e-4  # at which the central solve calls a plan optimal


def verdict(seed):
    """What became of one draw, and the rounds that it took. A verdict in capitals is a fault."""
    tables = drawn_tables(seed)
    scenario, optimum = gp.build_scenario(tables), least_bill(tables)
    result = gp.run(scenario, broker="memory")
    home = result.homes["a"]
    owns_up = any(device.shortfall_kwh for device in home.devices) or home.over_limit_kwh
    owns_up = owns_up or any("inverter_kw" not in note for note in result.notes)
    if optimum is None:
        return ("impossible, and said so" if owns_up else "IMPOSSIBLE IN SILENCE"), result.rounds
    bill = least_bill(tables, [device.power_kw for device in home.devices])
    central = gp.solve_central(scenario)
    if bill is None or abs(bill - result.objective) > SLACK:
        return "THE PLAN BREAKS A RULE OR MISSTATES ITS COST", result.rounds
    if result.lower_bound > optimum + SLACK:
        return "THE BOUND IS WRONG", result.rounds
    if abs(central.objective - optimum) > SLACK + CENTRAL_GAP * central.scale:
        return "THE CENTRAL SOLVE IS WRONG", result.rounds
    return ("certified" if result.converged else "right, but not certified"), result.rounds


def main(first=0, count=300):
    verdicts = Counter()
    for seed in range(first, first + count):
        found, rounds = verdict(seed)
        verdicts[found] += 1
        if found not in ("certified", "impossible, and said so"):
            print(f"seed {seed}: {found}, after {rounds} rounds", flush=True)
    print(dict(verdicts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""London's days on the IEEE feeder: the share of home-slots outside the voltage band.

Example: python -m benchmarks.network_days --case feeder --band 0.05 --days 2 --judged 4
"""

import argparse
import time
from pathlib import Path

import numpy as np

from gridparley import build_scenario
from gridparley.report.days import write_days
from gridparley.runtime.links import collect_garbage_seldom
from gridparley.services.simulation.days import prepare_days
from gridparley.testbed.days.forecasts import BaseLoadForecasts
from gridparley.testbed.days.realise import carry_out, lone_plan, resumed, uncontrolled_plan
from gridparley.testbed.days.span import checked_days
from gridparley.toml_files import read_toml
from tests.support.pandapower_judge import judge
from utility_node.network.power_flow import power_flow

FOLDER = Path(__file__).parents[2] / "shared" / "scenarios"
CASES = {"feeder": "feeder.toml", "london": "london.toml", "sessions": "london-live.toml"}
BASELINES = {
    "no control": lambda home, horizon, _: uncontrolled_plan(home, horizon),
    "price alone": lone_plan,
}


def scenario_of(case, band, seed, with_network=True):
    """Each case has the network of feeder.toml. London's own files keep their limits in kW."""
    tables = read_toml(FOLDER / CASES[case])
    tables["network"] = read_toml(FOLDER / "feeder.toml")["network"] | {"voltage_band": band}
    if case != "feeder":
        tables["network"]["other_loads"] = 0
    if not with_network:
        del tables["network"]
    return build_scenario(tables, seed=seed, folder=FOLDER)


def without_negotiation(scenario, days, plan_of):
    """The metered load by home and slot, when each home plans its day by itself."""
    scenario, horizons = checked_days(scenario, days)
    forecasts, lived, load_kw = BaseLoadForecasts(scenario), {}, []
    for horizon in horizons:
        day = scenario.over(horizon)
        prices = day.supply.price_per_kwh
        for real, expected in zip(day.homes, forecasts.expected(day), strict=True):
            before = lived.get(real.id)
            plan = plan_of(resumed(expected, before), horizon, prices)
            lived[real.id] = carry_out(resumed(real, before), plan, horizon, prices, before)
        load_kw.append([lived[home.id].metered.load_kw for home in day.homes])
    return np.hstack(load_kw)


def report(label, scenario, load_kw, judged):
    flow, table = power_flow(scenario.network, load_kw), scenario.tables.network
    outside, deviation = flow.homes_outside, np.abs(flow.home_voltage_pu - 1).max(axis=(0, 1))
    over = np.nanmax(flow.loading[flow.solved], axis=1)
    print(
        f"{label}: {outside.mean():.3%} of home-slots outside ({outside.sum()} of {outside.size}, "
        f"in {outside.any(axis=0).sum()} slots, {(~flow.solved).sum()} with no solution); "
        f"{np.nanmin(flow.home_voltage_pu):.4f} to {np.nanmax(flow.home_voltage_pu):.4f} pu; "
        f"{(over > 1).sum()} slots over a rating, at most {over.max():.0%}",
        flush=True,
    )
    if judged:
        worst = np.argsort(-np.nan_to_num(deviation))[:judged]
        keys = {"source_pu": table.source_pu, "line_limit_a": table.line_limit_a}
        # The loads that no home takes are off.
        rows = np.vstack([load_kw[:, worst], np.zeros((55 - len(load_kw), len(worst)))])
        theirs = judge(FOLDER / table.file, rows, **keys).home_voltage_pu[:, : len(load_kw)]
        count = (np.abs(theirs - 1).max(axis=0) > table.voltage_band).sum()
        apart = np.abs(theirs - flow.home_voltage_pu[:, :, worst]).max()
        print(
            f"  pandapower, in the worst {len(worst)} slots: {count} home-slots outside, against "
            f"{outside[:, worst].sum()}; the voltages differ by at most {apart:.1e} pu",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, default="feeder")
    parser.add_argument("--band", type=float, default=0.05)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--days", type=int, default=11)
    parser.add_argument("--controls", default="plan,live")
    parser.add_argument("--judged", type=int, default=30, help="slots for pandapower to solve")
    parser.add_argument("--no-network", action="store_true", help="control ignores the network")
    parser.add_argument("--baselines", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--out", type=Path, help="a folder for the runs' files")
    asked = parser.parse_args()
    collect_garbage_seldom()  # as the command does
    scenario = scenario_of(asked.case, asked.band, asked.seed)
    controlled = scenario_of(asked.case, asked.band, asked.seed, not asked.no_network)

    def show(day):
        label = f"  {day.start:%d %b}, {day.negotiations} negotiations, {day.rounds} rounds"
        report(label, scenario, np.array([x.load_kw for x in day.metered_homes.values()]), 0)

    for control in filter(None, asked.controls.split(",")):
        began_s = time.process_time()
        result = prepare_days(controlled, asked.days, control=control, broker="memory").run(
            on_day=show
        )
        real, homes = result.realised, result.metered_homes.values()
        print(
            f"{control}: cost {real.cost:.2f} (no control {result.no_control.cost:.2f}); missed "
            f"{real.missed_kwh:.1f} kWh ({result.no_control.missed_kwh:.1f}); comfort lost "
            f"{real.comfort_lost_c_hours:.1f} ({result.no_control.comfort_lost_c_hours:.1f}); "
            f"{result.negotiations} negotiations, {result.rounds} rounds, {result.status}; "
            f"{time.process_time() - began_s:.0f} s of CPU"
        )
        report(control, scenario, np.array([home.load_kw for home in homes]), asked.judged)
        if asked.out:
            write_days(asked.out / control, result)
    for label, plan_of in BASELINES.items() if asked.baselines else ():
        load_kw = without_negotiation(scenario, asked.days, plan_of)
        report(label, scenario, load_kw, min(asked.judged, 3))


if __name__ == "__main__":
    main()

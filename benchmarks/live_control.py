"""Hold London's limit at the meter: live control against plan control and no control.

Example: python -m benchmarks.live_control --cases london,sessions --seeds 1,2 --days 3
"""

import argparse
import time
from datetime import datetime, timedelta
from pathlib import Path

from gridparley import build_scenario, run_days
from gridparley.report.days import write_days
from gridparley.runtime.links import collect_garbage_seldom
from gridparley.toml_files import read_toml

FOLDER = Path(__file__).parents[2] / "shared" / "scenarios"
START = datetime(2025, 1, 15, 12)
CASES = ("london", "sessions")
FAULTS = ("none", "drop", "outage")


def tables_of(case, fault, days, event_at):
    tables = read_toml(FOLDER / ("london.toml" if case == "london" else "london-live.toml"))
    tables["supply"]["import_limit_kw"] = 50
    if event_at:
        start = datetime.fromisoformat(event_at)
        times = {"from": start, "until": start + timedelta(hours=2)}
        limit_kw = 25 if start.hour < 6 else 40
        tables["event"] = [
            times | {"announced": start - timedelta(minutes=30), "import_limit_kw": limit_kw}
        ]
    if fault == "drop":
        tables["faults"] = {"drop": 0.2}
    if fault == "outage":
        # It goes down just before a daily negotiation, so the homes' plans run out meanwhile.
        down = START + timedelta(days=min(days // 2, 6), hours=1)
        outage = {"node": "utility", "from": down, "until": down + timedelta(days=1)}
        tables["faults"] = {"outage": [outage]}
    return tables


def report(label, result, cpu_s, plan_cost):
    real, free = result.realised, result.no_control
    feeder = next(each for each in real.over_limits if each.group == "utility")
    events = [
        f"event {'held' if e.is_held else 'BROKEN'} at {e.peak_kw:.1f} kW" for e in result.events
    ]
    print(
        f"{label}: {feeder.slots_beyond_1_percent} of {len(real.load_kw)} slots over by 1% "
        f"({feeder.slots} at all, worst {feeder.worst_kw:.1f} kW, {feeder.energy_kwh:.1f} kWh); "
        + "".join(f"{text}; " for text in events)
        + f"minute peak {real.minute_peak_kw:.1f} kW; "
        f"missed {real.missed_kwh:.1f} kWh (no control {free.missed_kwh:.1f}); "
        f"comfort lost {real.comfort_lost_c_hours:.1f} ({free.comfort_lost_c_hours:.1f}); "
        f"starts {real.relay_starts} ({free.relay_starts}); "
        f"cost {real.cost:.2f} ({free.cost:.2f})"
        + (f", {real.cost / plan_cost - 1:+.2%} against plan" if plan_cost else "")
        + f"; {result.negotiations} negotiations, {result.rounds} rounds; {cpu_s:.0f} s of CPU, "
        f"{len(result.homes) * len(result.days) / cpu_s:.2f} home-days a second",
        flush=True,
    )


def timed(scenario, days, control):
    began_s = time.process_time()
    result = run_days(scenario, days, control=control, broker="memory")
    return result, time.process_time() - began_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", default=",".join(CASES), help=f"of {CASES}")
    parser.add_argument("--faults", default=",".join(FAULTS), help=f"of {FAULTS}")
    parser.add_argument("--seeds", default="1")
    parser.add_argument("--days", type=int, default=11)
    parser.add_argument("--event", help="the start of another event, such as 2025-01-16T18:00")
    parser.add_argument("--no-plan", action="store_true", help="skip the run under plan control")
    parser.add_argument("--out", type=Path, help="a folder for each live run's files")
    asked = parser.parse_args()
    collect_garbage_seldom()  # as the command does
    for case in asked.cases.split(","):
        for seed in map(int, asked.seeds.split(",")):

            def scenario(fault, case=case, seed=seed):
                tables = tables_of(case, fault, asked.days, asked.event)
                return build_scenario(tables, seed=seed, folder=FOLDER)

            plan_cost = None
            if case == "london" and not asked.no_plan:
                plan, cpu_s = timed(scenario("none"), asked.days, "plan")
                report(f"{case}, seed {seed}, plan", plan, cpu_s, None)
                plan_cost = plan.realised.cost
            for fault in asked.faults.split(","):
                live, cpu_s = timed(scenario(fault), asked.days, "live")
                report(f"{case}, seed {seed}, live, faults {fault}", live, cpu_s, plan_cost)
                if asked.out:
                    write_days(asked.out / f"{case}-{seed}-{fault}", live)


if __name__ == "__main__":
    main()

"""Roll a scenario over every day that its files cover, starting warm and then cold.

Example: python -m benchmarks.rolling_days ../shared/scenarios/london.toml

With --year, it times the whole command for 365 days of 100 synthetic homes instead.
"""

import argparse
import os
import tempfile
import time
from datetime import timedelta
from pathlib import Path
from statistics import mean

from benchmarks.measured import measure
from gridparley.report import terminal
from gridparley.scenario.resolve import load_scenario
from gridparley.services.simulation.days import run_days

YEAR = """
horizon = {start = 2025-01-01T12:00:00, timezone = "Europe/Berlin"}
supply = {synthetic_prices = true, slope = 0.0005}
population = {count = 100, seed = 1, ev = 0.6, battery = 0.4, pv = 0.4}
"""


def year(broker):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "year.toml").write_text(YEAR)
        run = measure("-m", "gridparley", "run", path, "--days", 365, "--json", "--broker", broker)
    result = run.printed
    print(
        f"{len(result['days'])} days of {len(result['homes'])} homes: {run}; {result['status']} "
        f"after {result['rounds']:,} rounds, connection {result['layout']['connection']}; "
        f"{365 * 100 / run.seconds:,.0f} home-days a second"
    )


def covered_days(scenario):
    ends = [scenario.prices.end, scenario.loads.table.end - scenario.loads.shift]
    return (min(ends) - scenario.horizon.start) // timedelta(days=1)


def timed_roll(scenario, days, warm, options):
    began, cpu_s = time.perf_counter(), sum(os.times()[:4])
    result = run_days(scenario, days, warm=warm, **options)
    print(
        f"{'warm' if warm else 'cold'}: {result.status}, {days} days in "
        f"{time.perf_counter() - began:.1f} s ({sum(os.times()[:4]) - cpu_s:.1f} s of CPU), "
        f"{mean(day.rounds for day in result.days[1:]):.1f} rounds a day after the first"
    )
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="../shared/scenarios/london.toml")
    parser.add_argument("--broker", default="embedded")
    parser.add_argument("--gap", type=float)
    parser.add_argument("--year", action="store_true")
    options = vars(parser.parse_args())
    if options.pop("year"):
        return year(options["broker"])
    scenario = load_scenario(options.pop("scenario"))
    warm, cold = (timed_roll(scenario, covered_days(scenario), w, options) for w in (True, False))
    rows = [
        (f"{day.start:%a %m-%d}", day.rounds, other.rounds, day.planned_peak_kw, day)
        for day, other in zip(warm.days, cold.days, strict=True)
    ]
    rows.append(("all", warm.rounds, cold.rounds, warm.peak_kw, warm))
    peaks = [f"{kind}\npeak (kW)" for kind in ("planned", "realised", "no control")]
    terminal.show_table(
        ["day", "warm\nrounds", "cold\nrounds", *peaks],
        [
            [*map(str, labels), *(f"{kw:.1f}" for kw in (planned_kw, *metered_peaks_kw(lived)))]
            for *labels, planned_kw, lived in rows
        ],
    )
    print(
        f"cost: planned {warm.objective:.2f}, realised {warm.realised.cost:.2f}, "
        f"no control {warm.no_control.cost:.2f} {warm.currency}"
    )
    return None


def metered_peaks_kw(lived):
    return lived.realised.peak_kw, lived.no_control.peak_kw


if __name__ == "__main__":
    main()

"""How right the load shifted is, and what a year's record costs.

python -m benchmarks.measurement placebo LOAD_FILE: real homes, of which none was controlled
python -m benchmarks.measurement truth SCENARIO DAYS [plan|live]: against the true no-control load
python -m benchmarks.measurement year: 50 homes' quarter-hours for 365 days
"""

import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np

import gridparley as gp
from gridparley.data.options import ReadOptions
from gridparley.data.read import read_loads
from gridparley.services.simulation import live_run
from gridparley.services.utility.records.export import export
from gridparley.services.utility.records.opening import reading_record
from gridparley.testbed.days import roll
from tests.support.field_utility import berlin
from tests.support.pilot_record import archive_at, findings_of, meter

CONTROL_HOMES, DRAWS = 10, 40


def write_pilot(path, start, minutes, timezone, load_kw):
    path.unlink(missing_ok=True)
    with archive_at(path, "2000-01-01", timezone=timezone, slot_minutes=minutes) as archive:
        for number, home_kw in enumerate(load_kw):
            for first in range(0, len(home_kw), 2000):
                if np.isfinite(part := home_kw[first : first + 2000]).any():
                    meter(
                        archive,
                        f"h{number}",
                        start + first * timedelta(minutes=minutes),
                        part,
                        minutes,
                    )


def score(label, found):
    """Each of `found` is a reduction and its true value."""
    error = np.mean([abs(each.reduction_kwh - true) / each.baseline_kwh for each, true in found])
    margin = np.mean([(each.high_kwh - each.low_kwh) / 2 / each.baseline_kwh for each, _ in found])
    held = sum(each.low_kwh <= true <= each.high_kwh for each, true in found)
    estimate, truth = np.mean([(each.reduction_kwh, true) for each, true in found], axis=0)
    print(
        f"{label}: {estimate:.0f} kWh for a true {truth:.0f}; error {error:.0%} and margin "
        f"{margin:.0%} of the baseline; {held} of {len(found)} intervals hold the truth"
    )


def control_groups(homes):
    draw = np.random.default_rng(0)
    return [draw.choice(homes, CONTROL_HOMES, replace=False) for _ in range(DRAWS)]


def placebo(path, load_file):
    table = read_loads(load_file, ReadOptions(timezone="UTC", unit="kWh"))
    write_pilot(path, table.start, table.step_seconds // 60, "Europe/London", table.values)
    days = [table.start.date() + timedelta(n) for n in range((table.end - table.start).days)]

    def peak(before, span, **flags):
        baseline = [f"{before[0]}..{before[-1]}"] if before else []
        found = findings_of(path, start=str(span[0]), end=str(span[-1]), baseline=baseline, **flags)
        return found.shift.peak, 0

    for before, span in ((7, 1), (7, 7), (14, 1), (14, 7)):
        firsts = range(before, len(days) - span + 1)
        found = [peak(days[n - before : n], days[n : n + span]) for n in firsts]
        score(f"{before} comparable days, then {span}", found)
    groups = [[f"h{n}" for n in group] for group in control_groups(len(table.values))]
    score("control group, 7 days", [peak([], days[:7], control=group) for group in groups])
    score("both, 7 and 7", [peak(days[:7], days[7:14], control=group) for group in groups])


def simulated(scenario, days, control):
    """Each home's load under control, and that of its uncontrolled twin."""
    module = live_run if control == "live" else roll
    with mock.patch.object(module, "metered_day", wraps=module.metered_day) as metered:
        gp.run_days(scenario, days, control=control, broker="memory", workers=1)
    return (
        np.hstack([[home.load_kw for home in call.args[n].values()] for call in metered.mock_calls])
        for n in (2, 3)
    )


def truth(path, scenario_file, days, kind="plan"):
    """The pilot meters the uncontrolled twins for the first half, and then the controlled homes."""
    scenario = gp.load_scenario(scenario_file)
    controlled_kw, free_kw = simulated(scenario, int(days), kind)
    horizon = scenario.horizon.model_copy(update={"slots": free_kw.shape[1]})
    starts = horizon.local_starts()
    first_day = starts[len(starts) // 2].date()
    in_span = np.array([at.date() >= first_day for at in starts])
    is_peak = in_span & np.array([17 <= at.hour < 21 for at in starts])

    def peak(control=(), *, has_days=True):
        load_kw = np.where(in_span, controlled_kw, free_kw)
        load_kw[list(control)] = free_kw[list(control)]
        true_kwh = horizon.slot_hours * (free_kw - load_kw)[:, is_peak].sum()
        load_kw[:, ~in_span & (not has_days)] = np.nan
        write_pilot(path, horizon.start, horizon.slot_minutes, horizon.timezone, load_kw)
        found = findings_of(path, start=str(first_day), control=[f"h{n}" for n in control])
        return found.shift.peak, true_kwh

    score("comparable days", [peak()])
    groups = control_groups(len(free_kw))
    score("control group", [peak(group, has_days=False) for group in groups])
    score("both", [peak(group) for group in groups])


def year(path):
    load_kw = np.random.default_rng(0).gamma(2, 0.3, (50, 365 * 96)).round(3)
    write_pilot(path, berlin("2026-01-01"), 15, "Europe/Berlin", load_kw)
    print(f"{load_kw.size:,} readings take {path.stat().st_size / 1e6:.0f} MB")
    began = time.process_time()
    findings_of(path, start="2026-01-29")
    print(f"verify: {time.process_time() - began:.1f} s of CPU")
    began = time.process_time()
    with reading_record(path) as record:
        export(record, path.with_name("export"))
    print(f"export: {time.process_time() - began:.1f} s of CPU")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        part = {"placebo": placebo, "truth": truth, "year": year}[sys.argv[1]]
        part(Path(folder, "utility.db"), *sys.argv[2:])

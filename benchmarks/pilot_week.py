"""A week of a pilot on a fast clock: 20 real homes on Mosquitto with mutual TLS. Linux only.

Half of the cars are on relays and half on OCPP chargers. One home is killed for a night, the
feeder is curtailed for two hours, and the utility is down for a day. It needs a quiet machine.

Example: python -m benchmarks.pilot_week --homes 20 --days 7 --speed 900
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.support.pilot_week import EVENT_KW_PER_HOME, LIMIT_KW_PER_HOME, rehearse

SLOT_MINUTES = 15


def report(outcome, homes):
    findings, true_kw, hours = outcome.findings, outcome.true_kw, SLOT_MINUTES / 60
    short_kwh, slots = outcome.short_kwh, true_kw.shape[1]
    print(
        f"cars: {(short_kwh > 0.1).sum()} of {short_kwh.size} charges short by over 0.1 kWh; "
        f"{short_kwh.sum():.2f} kWh in all, at worst {short_kwh.max():.2f}"
    )
    killed, *others = findings.bills
    print(
        f"readings: {sum(bill.readings for bill in others):,} of {slots * len(others):,} stored; "
        f"of the killed home {killed.readings} of {slots}; it was dead for {outcome.killed_slots}"
    )
    true_kwh = hours * true_kw.sum(axis=1)
    errors = np.array([bill.import_kwh for bill in others]) / true_kwh[1:] - 1
    print(
        f"report: {findings.load.metered_kwh:,.1f} kWh against {true_kwh.sum():,.1f} true; "
        f"the homes that ran throughout differ by at most {np.abs(errors).max():.3%}"
    )
    feeder_kw, limit_kw = true_kw.sum(axis=0), LIMIT_KW_PER_HOME * homes
    print(
        f"limit: peak {feeder_kw.max():.1f} kW (report: {findings.load.peak_kw:.1f}) under "
        f"{limit_kw:g}; {(feeder_kw > 1.01 * limit_kw).sum()} of {slots} slots over it by 1%; "
        f"the report has {findings.limit.minutes} minutes over a limit"
    )
    print(f"curtailment: peak {outcome.event_kw.max():.1f} kW under {EVENT_KW_PER_HOME * homes:g}")
    print(f"exit codes {set(outcome.exit_codes)}; longest stall {outcome.longest_stall_s:.1f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=20)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--speed", type=float, default=900)
    parser.add_argument("--folder", type=Path, help="a new folder, to keep the logs and the state")
    asked = vars(parser.parse_args())
    began_s = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        folder = asked.pop("folder") or Path(scratch)
        folder.mkdir(exist_ok=True)
        report(rehearse(folder.resolve(), slot_minutes=SLOT_MINUTES, **asked), asked["homes"])
    print(f"{time.perf_counter() - began_s:.0f} s, {sum(os.times()[:4]):.0f} s of CPU")


if __name__ == "__main__":
    main()

"""How each mechanism fares on the hard cases, against an independent judge.

python -m benchmarks.convergence [--seeds 2 3] [--match TEXT] [--most-homes N] [MECHANISM ...]
python -m benchmarks.convergence --easy [--seeds 0 1 2 3] [MECHANISM ...]    100 ordinary homes
python -m benchmarks.convergence --relay-cars [--seeds 0 1 2]                200 cars on relays

The judge takes longer than the runs, so its answers are kept in the folder for temporary files.
"""

import argparse
import dataclasses
import hashlib
import itertools
import json
import re
import statistics
import tempfile
import time
from pathlib import Path

import gridparley as gp
from benchmarks.hard_cases import MIXES, TWISTS, drawn_case
from benchmarks.judge import Verdict, judge, limited_tables
from benchmarks.neighbourhoods import drawn_tables, with_limit

CACHE = Path(tempfile.gettempdir()) / "gridparley-verdicts"
NEAR_BEST, SLACK, MOST_SECONDS = 0.015, 1e-5, 15  # two shares of the scale, and for 25 homes
EASY = {"no limit": (None, None), "limit": (None, 0.5), "limit, slope 0": (0.0, 0.5)}


@dataclasses.dataclass(frozen=True)
class Outcome:
    kind: str  # convex, on/off or infeasible
    result: gp.Result
    above: float  # the best known plan, as a share like the gap
    seconds: float
    fault: str


def verdict_on(case, seconds):
    text = json.dumps([dataclasses.asdict(case), seconds], default=str)
    path = CACHE / f"{hashlib.sha256(text.encode()).hexdigest()}.json"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        path.write_text(json.dumps(dataclasses.asdict(judge(case, seconds))))
    return Verdict(**json.loads(path.read_text()))


def outcome_of(case, verdict, mechanism="proximal"):
    """Run a case with the default options, and say what falls short of the aims."""
    scenario = gp.build_scenario(limited_tables(case, verdict.limits_kw))
    began = time.process_time()
    result = gp.run(scenario, mechanism=mechanism, broker="memory")
    seconds = time.process_time() - began
    if verdict.best is None:
        fault = "" if result.status == "limit_infeasible" else "not proven"
        return Outcome(
            "infeasible", result, 0, seconds, fault if result.overloads else "FALSE PLAN"
        )
    scale = scenario.supply.scale(result.objective, result.load_kw)
    above = (result.objective - verdict.best) / scale
    faults = {
        "FALSE PROOF": result.status == "limit_infeasible",
        "over a limit": bool(result.overloads),
        "FALSE BOUND": result.lower_bound > verdict.best + SLACK * scale,
        "FALSE PLAN": result.objective < verdict.bound - SLACK * scale,
        "not certified": verdict.is_convex and not (result.converged and result.gap <= 0.001),
        "too dear": above > NEAR_BEST,
    }
    fault = next((name for name, holds in faults.items() if holds), "")
    return Outcome("convex" if verdict.is_convex else "on/off", result, above, seconds, fault)


def hard(cases, mechanisms, judge_seconds):
    outcomes = {name: [] for name in mechanisms}
    for case, name in itertools.product(cases, mechanisms):
        outcomes[name].append(each := outcome_of(case, verdict_on(case, judge_seconds), name))
        result = each.result
        is_slow = each.seconds > MOST_SECONDS and len(result.homes) <= 25
        print(
            f"{name} {case.name:42}{each.kind:11}{len(result.homes):3} homes"
            f" {result.rounds:3} rounds {result.stopped_by:20} gap {result.gap:7.2%}"
            f" above {each.above:6.2%} {each.seconds:5.1f} s {each.fault} {'too slow' * is_slow}",
            flush=True,
        )
    for name, kind in itertools.product(mechanisms, ("convex", "on/off", "infeasible", "all")):
        if chosen := [each for each in outcomes[name] if kind in (each.kind, "all")]:
            rounds = [each.result.rounds for each in chosen]
            small = [each.seconds for each in chosen if len(each.result.homes) <= 25]
            print(
                f"{name}, {kind}: {len(chosen)} cases, {sum(not e.fault for e in chosen)} meet the "
                f"aim, {sum(e.result.converged for e in chosen)} certified, "
                f"{sum(not e.result.overloads for e in chosen)} within the limits; rounds: median "
                f"{statistics.median(rounds):g}, most {max(rounds)}; "
                f"at most {max(small, default=0):.1f} CPU s for 25 homes or fewer"
            )


def easy(seeds, mechanisms):
    for (label, (slope, looseness)), seed in itertools.product(EASY.items(), seeds):
        tables = drawn_tables(seed, 100, slope=slope)
        scenario = gp.build_scenario(tables if looseness is None else with_limit(tables, looseness))
        for name in mechanisms:
            gap = 0.001 if name == "proximal" else 0.01
            result = gp.run(scenario, mechanism=name, broker="memory", gap=gap)
            print(
                f"{name:13}{label:15} seed {seed}: {result.status} in {result.rounds}", flush=True
            )


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("mechanisms", nargs="*", default=["proximal"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[2])
    parser.add_argument("--match", default="", help="a pattern for MIX/TWIST/SEED")
    parser.add_argument("--most-homes", type=int, default=200)
    parser.add_argument("--judge-seconds", type=float, default=5)
    parser.add_argument("--easy", action="store_true")
    parser.add_argument("--relay-cars", action="store_true")
    asked = parser.parse_args()
    if asked.easy:
        return easy(asked.seeds, asked.mechanisms)
    if asked.relay_cars:
        size = {"homes": 200, "slot_minutes": 60, "margin": 0.1}
        cases = [drawn_case("relay_cars", "plain", seed, **size) for seed in asked.seeds]
    else:
        draws = itertools.product(asked.seeds, TWISTS, MIXES)
        cases = [drawn_case(mix, twist, seed) for seed, twist, mix in draws]
    cases = [case for case in cases if len(case.tables["home"]) <= asked.most_homes]
    cases = [case for case in cases if re.search(asked.match, case.name)]
    return hard(cases, asked.mechanisms, asked.judge_seconds)


if __name__ == "__main__":
    main()

"""Rounds that each mechanism needs on drawn convex homes, against the central optimum.

Run: python -m benchmarks.convergence [--homes 100] [--seeds 4] [MECHANISM ...]
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor

import gridparley as gp
from benchmarks.neighbourhoods import drawn_tables, with_limit

GAPS = {"proximal": 0.001, "optar": 0.01, "iterative-lp": 0.01}
CASES = {  # the slope, or None for a drawn one, and how loose the limit is
    "no limit": (None, None),
    "limit": (None, 0.5),
    "limit, slope 0": (0.0, 0.5),
}


def measure(job):
    mechanisms, homes, case, seed = job
    slope, looseness = CASES[case]
    tables = drawn_tables(seed, homes, slope=slope)
    scenario = gp.build_scenario(tables if looseness is None else with_limit(tables, looseness))
    central, lines = gp.solve_central(scenario), []
    for name in mechanisms:
        result = gp.run(scenario, mechanism=name, broker="memory", gap=GAPS[name])
        lines.append(
            f"{name:13}{case:15} seed {seed}: {result.status:12}{result.rounds:4} rounds, "
            f"gap {result.gap:.3%}, {central.above(result.objective):.3%} above the optimum, "
            f"{result.overload_kw:.3g} kW over"
        )
    return "\n".join(lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mechanisms", nargs="*", default=list(GAPS))
    parser.add_argument("--homes", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=4)
    asked = parser.parse_args()
    jobs = itertools.product([asked.mechanisms], [asked.homes], CASES, range(asked.seeds))
    with ProcessPoolExecutor() as pool:
        for lines in pool.map(measure, jobs):
            print(lines, flush=True)

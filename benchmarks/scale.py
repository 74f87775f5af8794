"""gridparley beside an earlier release, a central solve, HELICS and mosaik.

It needs the extras `bench` and `fast`, and Mosquitto. Run it alone on the machine:

    python -m benchmarks.scale [--only runs|rounds|connections] [--release PATH_OR_REVISION]
"""

import argparse
import io
import re
import subprocess
import tarfile
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.measured import Measured, call, measure

SCENARIO = """
horizon = {{start = 2025-04-09T12:00:00, timezone = "Europe/Berlin"}}
supply = {{synthetic_prices = true, slope = {slope}}}
population = {{count = {homes}, seed = {seed}, ev = 0.6, battery = 0.4, pv = 0.4{more}}}
"""
HEATED = ", heat_pump = 0.5, water_heater = 0.5, import_fee_per_kwh = 0.1, import_limit_kw = 11"
FROM_FOLDER = (
    "import runpy, sys; folder = sys.argv.pop(1); sys.path.insert(0, folder); import gridparley; "
    "assert gridparley.__file__.startswith(folder); "
    "runpy.run_module('gridparley', None, '__main__')"
)


class Negotiated(NamedTuple):
    run: Measured
    objective: float
    bound: float

    def brackets(self, optimum):
        return self.bound - 0.01 <= optimum <= self.objective + 0.01  # they are printed in cents


def scenario_file(folder, homes, more="", seed=1):
    path = Path(folder) / f"{homes}{'-heated' if more else ''}.toml"
    path.write_text(SCENARIO.format(homes=homes, slope=0.05 / homes, more=more, seed=seed))
    return str(path)


def code_of(release, folder):
    """The folder with the release's code, which is unpacked if it is a git revision."""
    if Path(release, "gridparley").is_dir():
        return str(Path(release).resolve())
    archive = subprocess.check_output(["git", "archive", release], cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(Path(folder, "release"), filter="data")
    return str(Path(folder, "release"))


def central(path):
    import gridparley
    from benchmarks.cvxpy_central import central_optimum

    scenario, began = gridparley.load_scenario(path), time.perf_counter()
    return {"objective": central_optimum(scenario)[0], "seconds": time.perf_counter() - began}


def negotiate(path, code=None):
    """A whole `gridparley run`, by this checkout or by the code in another folder."""
    program = ("-c", FROM_FOLDER, code) if code else ("-m", "gridparley")
    run = measure(*program, "run", path, is_json=False)
    objective = re.search(r"negotiated \S+ +([\d,.]+)", run.printed)[1]
    rounds, bound, gap = re.search(
        r"^converged after (\d+) .* under ([\d,.]+): a gap of (\S+%)", run.printed, re.M
    ).groups()
    name = f"{Path(path).stem} homes, {'the release' if code else 'today'}"
    print(f"{name:32}: {run}; {rounds} rounds to {gap}", flush=True)
    return Negotiated(run, *(float(each.replace(",", "")) for each in (objective, bound)))


def whole_runs(folder, url, *, release, seed):
    code, scenario = code_of(release, folder), partial(scenario_file, folder, seed=seed)
    print("The first run compiles the kernel if it is not yet in the cache.")
    for _ in range(2):
        negotiate(scenario(100))
    for path in (scenario(5000), scenario(1000, HEATED)):
        # Before and after the other, as a shared machine's speed drifts.
        ours, theirs, again = negotiate(path), negotiate(path, code=code), negotiate(path)
        assert max(ours.bound, theirs.bound) <= min(ours.objective, theirs.objective)
        times = 2 * theirs.run.cpu_seconds / (ours.run.cpu_seconds + again.run.cpu_seconds)
        print(f"  the release takes {times:.1f} times the CPU", flush=True)
    for homes in (1000, 10_000):
        path = scenario(homes)
        ours, solved = negotiate(path), call("scale", "central", path)
        solve_s = solved.printed["seconds"]
        assert ours.brackets(solved.printed["objective"])
        print(f"  CVXPY: {solved}; of that, {solve_s:.1f} s to solve")
        print(f"  our whole run takes {ours.run.seconds / solve_s:.3f} of that solve", flush=True)
    negotiate(scenario(100_000))


def empty_rounds(folder, url):
    for homes in (1000, 10_000):
        peers = {
            "HELICS, in one process": call("helics_round", "round_seconds", homes),
            "mosaik, the homes in a process": call("mosaik_round", "round_seconds", homes, True),
        }
        others = {
            "mosaik, in one process (no messages)": call(
                "mosaik_round", "round_seconds", homes, False
            ),
            "gridparley, a message per home": call(
                "empty_round", "round_seconds", homes, "shard", url
            ),
            "gridparley, aggregators": call(
                "empty_round", "round_seconds", homes, "aggregator", url
            ),
        }
        fastest = min(each.printed for each in peers.values())
        for name, each in (peers | others).items():
            ratio = f"{each.printed / fastest:5.2f} of the faster peer"
            print(
                f"{homes:6,} homes, {name:37}: {each.printed:6.3f} s a round, {ratio}", flush=True
            )


def own_connections(folder, url):
    flags = ("--broker", url, "--connection", "home", "--json")
    run = measure("-m", "gridparley", "run", scenario_file(folder, 1000), *flags)
    result = run.printed
    print(
        f"1,000 homes, a connection each: {run}; {result['rounds']} rounds to {result['gap']:.3%}; "
        f"{result['messages']:,} messages, {result['bytes'] / 1e6:.1f} MB, "
        f"{result['repeated_requests']} asked again"
    )


def main():
    from tests.support.mosquitto import Mosquitto

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["runs", "rounds", "connections"])
    parser.add_argument("--release", default="cbcc9b8", help="a folder or a git revision")
    parser.add_argument("--seed", type=int, default=1, help="of the homes in `runs`")
    given = parser.parse_args()
    runs, only = partial(whole_runs, release=given.release, seed=given.seed), given.only
    parts = {"runs": runs, "rounds": empty_rounds, "connections": own_connections}
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        for part in [parts[only]] if only else parts.values():
            part(folder, broker.url)


if __name__ == "__main__":
    main()

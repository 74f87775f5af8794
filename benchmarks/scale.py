"""gridparley beside a central solve, HELICS and mosaik. It needs the `bench` extra and Mosquitto.

Run it alone on the machine: python -m benchmarks.scale [--only runs|rounds|connections]
"""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.measured import call, measure

REPEATS = 5
SCENARIO = """
horizon = {{start = 2025-04-09T12:00:00, timezone = "Europe/Berlin"}}
supply = {{synthetic_prices = true, slope = {slope}}}
population = {{count = {homes}, seed = 1, ev = 0.6, battery = 0.4, pv = 0.4}}
"""


def scenario_file(folder, homes):
    path = Path(folder) / f"{homes}.toml"
    path.write_text(SCENARIO.format(homes=homes, slope=0.05 / homes))
    return str(path)


def central(path):
    import gridparley
    from benchmarks.cvxpy_central import central_optimum

    scenario, began = gridparley.load_scenario(path), time.perf_counter()
    return {"objective": central_optimum(scenario)[0], "seconds": time.perf_counter() - began}


def negotiate(path, *flags):
    run = measure("-m", "gridparley", "run", path, "--json", *flags)
    result = run.printed
    print(
        f"{len(result['homes']):6,} homes, connection {result['layout']['connection']:10}: {run}; "
        f"{result['rounds']} rounds to {result['gap']:.3%}; {result['messages']:,} messages, "
        f"{result['bytes'] / 1e6:.1f} MB, {result['repeated_requests']} asked again",
        flush=True,
    )
    return run


def whole_runs(folder, url):
    negotiate(scenario_file(folder, 100))
    path, ours, theirs = scenario_file(folder, 1000), [], []
    for _ in range(REPEATS):  # in turns, as a shared machine's speed drifts
        run, solved = negotiate(path), call("scale", "central", path)
        assert run.printed["lower_bound"] <= solved.printed["objective"] <= run.printed["objective"]
        print(f" 1,000 homes, CVXPY: {solved}; of that, {solved.printed['seconds']:.1f} s to solve")
        ours.append(run.seconds)
        theirs.append(solved.printed["seconds"])
    print(f"our whole run / their solve, medians: {median(ours) / median(theirs):.2f}")
    many = negotiate(scenario_file(folder, 10_000))
    print(f"10,000 homes / 1,000: {many.seconds / median(ours):.1f}")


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
    negotiate(scenario_file(folder, 1000), "--broker", url, "--connection", "home")


def main():
    from tests.support.mosquitto import Mosquitto

    parts = {"runs": whole_runs, "rounds": empty_rounds, "connections": own_connections}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        for part in [parts[only]] if only else parts.values():
            part(folder, broker.url)


if __name__ == "__main__":
    main()

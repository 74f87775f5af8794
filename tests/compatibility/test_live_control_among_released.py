"""Live control must send a released node nothing that it counts as malformed, and the reverse."""

from functools import partial

import pytest

from tests.support.environment import GRIDPARLEY, free_port
from tests.support.field_utility import write_config
from tests.support.node_processes import eventually, scraped
from tests.support.released import start_released


@pytest.mark.parametrize("older", ["utility", "aggregator"])
def test_a_utility_service_and_an_aggregator_of_two_versions_keep_a_limit(
    older, processes, mosquitto, tmp_path
):
    old, new = partial(start_released, processes), partial(processes.start, *GRIDPARLEY)
    start_utility, start_aggregator = (old, new) if older == "utility" else (new, old)
    ports = {role: free_port() for role in ("utility", "aggregator", "home")}
    config = write_config(
        tmp_path,
        broker={"url": mosquitto.url},
        homes=2,
        supply={"price_file": None, "synthetic_prices": True, "import_limit_kw": 6},
        rounds={"quorum": 1, "round_timeout_s": 30, "retry_s": 1},
        http={"port": ports["utility"]},
    )
    broker, scenario = ("--broker", mosquitto.url), processes.scenario
    scenario.write_text(f'{scenario.read_text()}[[aggregator]]\nid = "north"\nhomes = ["b"]\n')
    start_utility("utility", "--config", config)
    start_aggregator("aggregator", "--id", "north", *broker, "--metrics-port", ports["aggregator"])
    old("home", scenario, *broker, "--id", "a", "--metrics-port", ports["home"])
    old("home", scenario, *broker, "--id", "b")

    def has_committed():
        metrics = scraped(ports["utility"])
        return metrics.get("utility_converged") and not metrics["utility_negotiating"] and metrics

    metrics = eventually(has_committed)
    assert (metrics["utility_homes_answering"], metrics["utility_unacknowledged"]) == (2, 0)
    assert metrics["utility_committed_overload_kw"] == 0
    for role, port in ports.items():
        assert scraped(port)[f"{role}_rejected_messages_total.malformed"] == 0

"""A pilot upgrades one node at a time, so released nodes and today's must negotiate together."""

import os
import subprocess
from functools import partial

import pytest

from tests.support.environment import GRIDPARLEY
from tests.support.released import RELEASED_PYTHON, released_tree, start_released


def test_the_released_processes_run_the_released_code():
    script = "import gridparley, home_node, protocol, utility_node as u; print(*u.__path__, "
    script += "*gridparley.__path__, *home_node.__path__, *protocol.__path__, sep='\\n')"
    environment = os.environ | {"PYTHONPATH": str(released_tree())}
    printed = subprocess.check_output([*RELEASED_PYTHON, "-c", script], env=environment, text=True)
    assert [line.startswith(str(released_tree())) for line in printed.splitlines()] == [True] * 4


@pytest.mark.parametrize("older", ["homes", "utility"])
def test_released_nodes_and_new_ones_converge(older, processes, mosquitto):
    old, new = partial(start_released, processes), partial(processes.start, *GRIDPARLEY)
    start_utility, start_homes = (new, old) if older == "homes" else (old, new)
    flags = (processes.scenario, "--broker", mosquitto.url)
    utility = start_utility("utility", *flags, "--json")
    for name in "ab":
        start_homes("home", *flags, "--id", name)

    result = utility.result()
    assert (result["status"], sorted(result["homes"])) == ("converged", ["a", "b"])
    assert result["unacknowledged"] == result["left_out"] == []
    # A reply that crosses a repeated request is late or a duplicate between any two versions.
    assert {reason for reason, count in result["rejected"].items() if count} <= {
        "duplicate",
        "late",
    }
    # By hand: the two cheap hours fill to the limit, and the last kWh takes the next cheapest.
    assert result["load_kw"] == pytest.approx([1, 6, 6, 0], abs=0.05)

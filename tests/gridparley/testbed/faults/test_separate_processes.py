"""`gridparley utility`, `home` and `run` as a user starts and stops them."""

import getpass
import os
import signal
import subprocess
from contextlib import closing

import pytest

from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from gridparley.scenario.resolve import load_scenario
from gridparley.testbed.run import run
from tests.support.environment import GRIDPARLEY, free_port, system_tool
from tests.support.mosquitto import Mosquitto
from tests.support.node_processes import TWO_HOMES, eventually, scraped
from utility_node.store import UtilityStore

USER, PASSWORD = "meter-reader", "correct horse battery"


def test_nodes_that_start_before_the_broker_reach_the_plan_of_memory(processes, tmp_path):
    """With a password, from the environment or a file, that no log or page may show."""
    port, passwords, secret = free_port(), tmp_path / "passwords", tmp_path / "secret"
    tool = system_tool("mosquitto_passwd", "mosquitto")
    subprocess.run([tool, "-c", "-b", passwords, USER, PASSWORD], check=True)
    secret.write_text(f"{PASSWORD}\n")
    config = tmp_path / "passwords.conf"
    config.write_text(
        f"listener {port} 127.0.0.1\npassword_file {passwords}\nuser {getpass.getuser()}\n"
    )
    broker = Mosquitto(tmp_path, config, port)
    by_value = {"GRIDPARLEY_USERNAME": USER, "GRIDPARLEY_PASSWORD": PASSWORD}
    by_file = {"GRIDPARLEY_USERNAME": USER, "GRIDPARLEY_PASSWORD_FILE": str(secret)}
    ports = [free_port(), free_port()]
    utility_flags = ("--broker", broker.url, "--json", "--stay", "--metrics-port", ports[0])
    home_flags = ("--broker", broker.url, "--id", "a", "--metrics-port", ports[1])
    utility = processes.node("utility", *utility_flags, **by_value)
    home = processes.node("home", *home_flags, "--json-logs", **by_file)
    eventually(lambda: all("no link" in each.log.read_text() for each in (utility, home)))
    with broker:
        processes.node("home", "--broker", broker.url, "--id", "b", **by_value)
        wrong = by_value | {"GRIDPARLEY_PASSWORD": f"{PASSWORD}!"}
        refused = processes.node("home", "--broker", broker.url, "--id", "b", **wrong)
        result, expected = utility.result(), run(load_scenario(processes.scenario), broker="memory")
        assert (result["status"], result["rounds"]) == ("converged", expected.rounds)
        assert result["load_kw"] == expected.load_kw.tolist()
        assert result["objective"] == expected.objective
        of_utility, of_home = map(scraped, ports)
        assert of_utility["utility_gap_ratio"] == result["gap"]
        assert of_utility["utility_negotiations_total.converged"] == 1
        assert (of_home["home_round"], of_home["home_committed"]) == (expected.rounds, 1)
        eventually(lambda: "not authorized" in refused.log.read_text().lower())
        for process, number in ((utility, signal.SIGINT), (home, signal.SIGTERM)):
            process.send_signal(number)
            assert process.wait(30) == 0
    for process in processes.started:
        shown = process.log.read_text() + process.out.read_text()
        assert USER not in shown and PASSWORD not in shown


def test_bundles_say_who_is_who_and_a_second_utility_displaces_no_one(processes, tmp_path):
    pilot, port, state = tmp_path / "pilot", free_port(), tmp_path / "utility.db"
    provision(pilot, Request(homes=["b"], port=port))
    bundle = ("--bundle", pilot / "nodes/utility", "--json")
    with Mosquitto(tmp_path, pilot / "broker/mosquitto.conf", port):
        utility = processes.node("utility", *bundle, "--stay", "--state", state)
        processes.node("home", "--bundle", pilot / "nodes/b")
        result = utility.result()
        assert (result["status"], list(result["homes"])) == ("converged", ["b"])
        second = processes.node("utility", *bundle)
        assert second.wait(60) == 2
        assert "a second utility or aggregator is refused" in second.log.read_text()
        assert utility.poll() is None
        assert "no link" not in utility.log.read_text()
    with closing(UtilityStore(state, read_only=True)) as store:
        assert store.load().decision.load_kw.tolist() == result["load_kw"]


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_ends_a_run_with_no_traceback_and_leaves_no_process(processes, workers):
    # A slow home keeps the run going for as long as the test needs.
    slow = 'faults = {round_timeout_s = 900, slow = [{homes = ["a"], delay_ms = 600000}]}'
    processes.scenario.write_text(slow + TWO_HOMES)
    port, flags = free_port(), (processes.scenario, "--workers", workers)
    running = processes.start(*GRIDPARLEY, "run", *flags, "--metrics-port", port)
    eventually(lambda: scraped(port)["utility_homes_online"] == 2)
    os.killpg(running.pid, signal.SIGINT)  # as a terminal does
    assert running.wait(10) == 130
    assert running.log.read_text() == ""
    with pytest.raises(ProcessLookupError):
        os.killpg(running.pid, 0)

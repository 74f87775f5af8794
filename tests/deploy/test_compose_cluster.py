"""One run of the whole cluster, with the district and two replicas of `home`."""

import json
import re
import subprocess
import time

import pytest
import yaml

from tests.support.compose import DEPLOY, SERVICES, Cluster, eventually, fetch
from tests.support.environment import free_port, system_tool
from tests.support.mosquitto import wait_for_port

pytestmark = pytest.mark.slow

MEMBERS = ("home", "home", "aggregator", "fleet-1", "fleet-2")
SELECTOR = re.compile(r'gridparley_\w+|up\{job="\w+"\}')


def start(cluster):
    ports = [free_port() for _ in MEMBERS]
    cluster.start_prometheus(ports)
    assert cluster.start("provision").wait() == 0, cluster.log("provision")
    wait_for_port(int(cluster.ports["8883"]), cluster.start("mosquitto"))
    nodes = [cluster.start(service, port) for service, port in zip(MEMBERS, ports, strict=True)]
    for port in ports:
        eventually(lambda port=port: fetch(f"http://127.0.0.1:{port}/healthz"))
    return [*nodes, cluster.start("utility")]


def history(cluster, query, since):
    series = cluster.prometheus("query_range", query=query, start=since, end=time.time(), step=1)
    return [float(value) for each in series["result"] for _, value in each["values"]]


def queries():
    dashboard = json.loads((DEPLOY / "grafana" / "dashboards" / "convergence.json").read_text())
    yield from (target["expr"] for panel in dashboard["panels"] for target in panel["targets"])
    # An alert has data only while it fires, so what it is made of is asked for.
    (group,) = yaml.safe_load((DEPLOY / "prometheus" / "alerts.yml").read_text())["groups"]
    names = {name for rule in group["rules"] for name in SELECTOR.findall(rule["expr"])}
    yield from sorted(names - {"gridparley_utility_feeder_meter_ok"})  # the cluster has no meter


def check_what_prometheus_saw(cluster, began):
    eventually(lambda: history(cluster, "gridparley_utility_converged", began))
    gaps = list(dict.fromkeys(history(cluster, "gridparley_utility_gap_ratio", began)))
    assert len(gaps) >= 3
    # The two full homes have meters, and never draw exactly what they had planned.
    error = "abs(gridparley_utility_metered_kw - gridparley_utility_planned_kw)"
    assert eventually(
        lambda: history(cluster, f"{error} > 0 and gridparley_utility_planned_kw != 0", began)
    )
    assert gaps[0] > 5 * min(gaps)
    assert [query for query in queries() if not history(cluster, query, began)] == []
    targets = cluster.prometheus("targets")["activeTargets"]
    assert [target["health"] for target in targets] == ["up"] * (len(MEMBERS) + 1)
    (group,) = cluster.prometheus("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
    assert "firing" not in {rule["state"] for rule in group["rules"]}


@pytest.mark.timeout(300)
def test_the_cluster_negotiates_and_every_query_has_data(tmp_path):
    system_tool("flock", "util-linux")
    began = time.time()
    with Cluster(tmp_path) as cluster:
        nodes = start(cluster)

        def status():
            return json.loads(fetch(cluster.url(9470, "/status")))

        last = eventually(lambda: status()["last_negotiation"])
        assert (last["status"], last["homes"]) == ("converged", 152), cluster.log("utility")
        assert status()["homes"]["members_online"] == {
            "district": 150,
            "home-001": 1,
            "home-002": 1,
        }
        check_what_prometheus_saw(cluster, began)

        _, _, *arguments = SERVICES["utility"]["healthcheck"]["test"]
        arguments = [word.replace("9470", cluster.ports["9470"]) for word in arguments]
        subprocess.run([system_tool("python3"), *arguments], check=True)
        for node in nodes:
            node.terminate()
        assert [node.wait(20) for node in nodes] == [0] * len(nodes)

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from tests.support.compose import COMPOSE, DEPLOY, MEMBER_PORT, SERVICES, mounts, words
from tests.support.environment import ROOT, system_tool


def succeed(*command):
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_docker_accepts_the_compose_file():
    probe = ["docker", "compose", "version"]
    if not shutil.which("docker") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("the Docker client has no compose plugin")
    path = DEPLOY / "compose.yaml"
    listed = succeed(
        "docker", "compose", "-f", path, "--profile", "district", "config", "--services"
    )
    assert set(listed.split()) == set(SERVICES)


@pytest.mark.parametrize("name", SERVICES)
def test_a_service_is_confined_and_has_what_it_refers_to(name):
    service = SERVICES[name]
    assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
    assert service["cap_drop"] == ["ALL"]
    assert "build" in service or re.fullmatch(r"(\w+/)?[\w-]+:v?\d[\d.]*", service["image"])
    assert not any("profiles" in SERVICES[other] for other in service.get("depends_on", []))
    for source in mounts(name).values():
        assert (DEPLOY / source).is_dir() if "/" in source else source in COMPOSE["volumes"]


def test_names_and_ports_agree_across_the_files():
    """The run as processes replaces these, and so cannot notice."""
    provision = words(SERVICES["provision"]["command"])
    assert provision[provision.index("--host") + 1] == "mosquitto"
    utility, members = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())[
        "scrape_configs"
    ]
    http = tomllib.loads((DEPLOY / "cluster/utility.toml").read_text())["http"]
    assert http["host"] == "0.0.0.0"
    assert utility["static_configs"] == [{"targets": [f"utility:{http['port']}"]}]
    (discovery,) = members["dns_sd_configs"]
    for name in ("home", "aggregator", "fleet-1", "fleet-2"):
        assert SERVICES[name]["networks"]["default"]["aliases"] == discovery["names"]
        listening = ["--metrics-host", "0.0.0.0", "--metrics-port", str(discovery["port"])]
        assert words(SERVICES[name]["command"])[-4:] == listening
    assert str(discovery["port"]) == MEMBER_PORT
    assert not {"ports", "container_name"} & SERVICES["home"].keys(), "it could not be scaled"


def test_grafana_finds_its_dashboard_and_its_source():
    folder = DEPLOY / "grafana"
    settings = yaml.safe_load((folder / "provisioning/datasources/prometheus.yml").read_text())
    (source,) = settings["datasources"]
    assert source["url"] == "http://prometheus:9090"
    settings = yaml.safe_load((folder / "provisioning/dashboards/gridparley.yml").read_text())
    place = settings["providers"][0]["options"]["path"]
    home = Path(SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    dashboard = DEPLOY / mounts("grafana")[place] / home.relative_to(place)
    panels = json.loads(dashboard.read_text())["panels"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
    boxes = [panel["gridPos"] for panel in panels]
    cells = [
        (box["x"] + x, box["y"] + y)
        for box in boxes
        for x in range(box["w"])
        for y in range(box["h"])
    ]
    assert len(cells) == len(set(cells)), "panels overlap"


def test_the_image_gets_every_package_and_owns_its_volumes():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    let_in = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert {*packages, project["project"]["readme"], "LICENSE"} <= set(let_in)
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert re.findall(r"^USER (.+)", dockerfile, re.MULTILINE) == [SERVICES["mosquitto"]["user"]]
    owned = re.search(r"install -d .*", dockerfile)[0].split()
    assert {target for target, source in mounts("utility").items() if "/" not in source} < {*owned}


def test_promtool_accepts_the_configuration_and_each_alert_fires_when_it_should():
    promtool, cases = (
        system_tool("promtool", "prometheus"),
        Path(__file__).with_name("alert_cases.yml"),
    )
    assert "SUCCESS" in succeed(promtool, "check", "config", DEPLOY / "prometheus/prometheus.yml")
    assert "SUCCESS" in succeed(promtool, "test", "rules", cases)
    alerts = re.findall(r"alert: (\w+)", (DEPLOY / "prometheus/alerts.yml").read_text())
    assert set(re.findall(r"alertname: (\w+)", cases.read_text())) == set(alerts)


@pytest.mark.parametrize("role", ["home", "utility"])
def test_systemd_accepts_the_unit_and_finds_it_hardened(role, tmp_path):
    analyze, unit = system_tool("systemd-analyze", "systemd"), f"gridparley-{role}.service"
    text = (DEPLOY / "systemd" / unit).read_text()
    assert f"/bin/gridparley {role} --config " in text
    (tmp_path / unit).write_text(text.replace("/opt/gridparley/.venv", sys.prefix))
    assert unit not in succeed(analyze, "verify", tmp_path / unit)  # a warning would name it
    succeed(analyze, "security", "--offline=true", "--threshold=25", tmp_path / unit)


def test_replicas_take_different_homes_and_a_dead_one_gives_its_home_up(tmp_path):
    system_tool("flock", "util-linux")
    for name in ("home-001", "home-002"):
        (tmp_path / "nodes" / name).mkdir(parents=True)
    stand_in = tmp_path / "gridparley"
    stand_in.write_text('#!/bin/sh\necho "${4##*/}"\nread -r _\n')
    stand_in.chmod(0o755)
    replicas = []

    def start():
        replica = subprocess.Popen(
            ["sh", DEPLOY / "cluster/first-free-home.sh", tmp_path, "street.toml"],
            env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        replicas.append(replica)
        return replica

    try:
        by_id = {replica.stdout.readline().strip(): replica for replica in [start(), start()]}
        assert by_id.keys() == {"home-001", "home-002"}
        assert "scale down" in start().stdout.readline()
        by_id["home-001"].kill()
        by_id["home-001"].wait()
        assert start().stdout.readline() == "home-001\n"
    finally:
        for replica in replicas:
            replica.communicate()

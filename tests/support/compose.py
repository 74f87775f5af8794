"""Run compose.yaml's services as processes, for want of a container engine.

Commands and configuration are the shipped ones. Only what a container would provide is replaced:
mounts by folders, names by 127.0.0.1, ports by free ones, and DNS discovery by a list.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from collections import defaultdict
from pathlib import Path

import yaml

from tests.support.environment import ROOT, free_port, system_tool

DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]
MEMBER_PORT = "9471"


def words(command):
    return shlex.split(command) if isinstance(command, str) else list(command)


def mounts(service):
    """The source of each mount, by its place in the container."""
    pairs = (volume.split(":")[:2] for volume in SERVICES[service].get("volumes", []))
    return {target: source for source, target in pairs}


def fetch(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=10) as answer:
        return answer.read().decode()


def eventually(condition, seconds=120):
    """The first true value. A server that is not there yet counts as false."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if value := condition():
                return value
        except OSError:
            pass
        assert time.monotonic() < deadline, "it did not come about in time"
        time.sleep(0.1)


class Cluster:
    def __init__(self, folder):
        self.folder = folder
        self.ports = defaultdict(lambda: str(free_port()))  # by the shipped port
        self.processes = []
        shutil.copytree(DEPLOY, folder, dirs_exist_ok=True)
        for volume in COMPOSE["volumes"]:
            (folder / volume).mkdir()
        config = folder / "cluster" / "utility.toml"
        config.write_text(self._local("utility", config.read_text()))

    def start(self, service, member_port=None):
        definition = SERVICES[service]
        entry = definition.get("entrypoint", ["gridparley"] if "build" in definition else [])
        program, *arguments = [*entry, *words(definition["command"])]
        if program.startswith("--"):  # the image's own entry point
            program, arguments = service, [program, *arguments]
        arguments = [
            str(member_port) if word == MEMBER_PORT else self._local(service, word)
            for word in arguments
        ]
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        program = shutil.which(program, path=path) or system_tool(program)
        with (self.folder / f"{service}.log").open("ab") as log:
            process = subprocess.Popen(
                [program, *arguments], stdout=log, stderr=log, env=os.environ | {"PATH": path}
            )
        self.processes.append(process)
        return process

    def start_prometheus(self, member_ports):
        path = self.folder / "prometheus" / "prometheus.yml"
        config = yaml.safe_load(self._local("prometheus", path.read_text()))
        for job in config["scrape_configs"]:
            if job.pop("dns_sd_configs", None):
                job["static_configs"] = [{"targets": [f"127.0.0.1:{n}" for n in member_ports]}]
        path.write_text(yaml.safe_dump(config))
        self.start("prometheus")

    def url(self, shipped_port, path):
        return f"http://127.0.0.1:{self.ports[str(shipped_port)]}{path}"

    def prometheus(self, path, **query):
        url = self.url(9090, f"/api/v1/{path}?{urllib.parse.urlencode(query)}")
        return json.loads(fetch(url))["data"]

    def log(self, service):
        return (self.folder / f"{service}.log").read_text()

    def _local(self, service, text):
        places = {target: str(self.folder / source) for target, source in mounts(service).items()}
        targets = "|".join(map(re.escape, places))
        text = re.sub(r"\b(8883|9470|9090)\b", lambda port: self.ports[port[0]], text)
        text = re.sub(r"0\.0\.0\.0|^mosquitto$|\butility(?=:\d)", "127.0.0.1", text)
        return re.sub(rf"(?<![\w/])({targets})\b", lambda target: places[target[0]], text)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
            process.wait()

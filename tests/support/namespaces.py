"""Network namespaces of a test's own, joined by virtual cables."""

import subprocess
from pathlib import Path

import pytest

from tests.support.environment import system_tool
from tests.support.node_processes import eventually


class Namespace:
    """A process that does nothing keeps it alive."""

    def __init__(self, processes, *making):
        self.pid = processes.start(*making, "sleep", "600").pid
        eventually(lambda: Path(f"/proc/{self.pid}/comm").read_text() == "sleep\n")
        nsenter = system_tool("nsenter", "util-linux")
        self.within = (nsenter, f"--target={self.pid}", "--user", "--net", "--preserve-credentials")

    def ip(self, *commands):
        batch = [*self.within, system_tool("ip", "iproute2"), "-batch", "-"]
        subprocess.run(batch, input="\n".join(commands) + "\n", text=True, check=True)

    def neighbour(self, processes, cable, own_address, its_address):
        """A new namespace at the other end of a cable."""
        far = Namespace(processes, *self.within, system_tool("unshare", "util-linux"), "--net")
        self.ip(f"link add {cable} type veth peer name {cable} netns {far.pid}")
        for side, address in ((self, own_address), (far, its_address)):
            side.ip(f"address add {address}/30 dev {cable}", f"link set {cable} up")
        return far


def first_namespace(processes):
    unshare, ip = system_tool("unshare", "util-linux"), system_tool("ip", "iproute2")
    making = (unshare, "--map-root-user", "--net")
    trial = subprocess.run([*making, ip, "link", "add", "type", "veth"], capture_output=True)
    if trial.returncode:
        pytest.skip(f"network namespaces cannot be made here: {trial.stderr.decode().strip()}")
    first = Namespace(processes, *making)
    first.ip("link set lo up")
    return first

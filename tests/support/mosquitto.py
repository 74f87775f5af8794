"""A real Mosquitto on loopback, started and ended by the test that uses it."""

import getpass
import socket
import subprocess
import time

from tests.support.environment import free_port, system_tool


def wait_for_port(port, process, seconds=20):
    deadline = time.monotonic() + seconds
    while True:
        assert process.poll() is None, f"{process.args} ended with status {process.returncode}"
        try:
            socket.create_connection(("127.0.0.1", port), timeout=1).close()
            return
        except OSError:
            assert time.monotonic() < deadline, f"nothing listens on port {port}"
            time.sleep(0.02)


class Mosquitto:
    """Default settings but for the listener, unless a configuration file and its port are given."""

    def __init__(self, folder, config=None, port=None):
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.log = folder / "mosquitto.log"
        self.config = config or folder / "mosquitto.conf"
        if config is None:
            self.config.write_text(
                f"listener {self.port} 127.0.0.1\nallow_anonymous true\nuser {getpass.getuser()}\n"
            )

    def start(self):
        with self.log.open("ab") as log:
            command = [system_tool("mosquitto"), "-c", str(self.config)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        wait_for_port(self.port, self.process)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

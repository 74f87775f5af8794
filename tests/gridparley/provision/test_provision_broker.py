"""What a real Mosquitto delivers under the generated configuration."""

import itertools
import queue
import re
import signal
import ssl
import time
import tomllib
from contextlib import ExitStack, suppress
from subprocess import run

import paho.mqtt.client as mqtt
import pytest

from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from tests.support.environment import ROOT, free_port, system_tool
from tests.support.mosquitto import Mosquitto

PREFIX = "pilot/east"
GROUP_OF = {"a": "utility", "b": "utility", "north": "utility", "c": "north", "lane": "north"}
GROUP_OF["d"] = "lane"
LEADERS = ["utility", "north", "lane"]
UPWARD = ["plan", "ack", "reading", "presence"]


def strict_context(bundle):
    """With the checks that Python 3.13 makes by default."""
    context = ssl.create_default_context(cafile=bundle / "ca.crt")
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context


class Client:
    """Plain paho, driven by the test, with nothing but the bundle to go by."""

    def __init__(self, bundle, pair="", client_id="same-for-all", password=None):
        connection = tomllib.loads((bundle / "connection.toml").read_text())
        broker, context = connection["broker"], strict_context(bundle)
        self.paho = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, client_id)
        if password:
            self.paho.username_pw_set(connection["id"], password)
        elif pair is not None:
            cert, key = broker[f"{pair}cert_file"], broker[f"{pair}key_file"]
            context.load_cert_chain(bundle / cert, bundle / key)
        self.paho.tls_set_context(context)
        self.paho.max_inflight_messages_set(0)
        self.heard, self.answers = set(), queue.SimpleQueue()
        self.paho.on_message = lambda _c, _u, m: self.heard.add((m.topic, m.payload.decode()))
        self.paho.on_subscribe = lambda *_: self.answers.put(True)
        self.address = re.fullmatch(r"mqtts://(.+):(\d+)", broker["url"]).groups()

    def connect(self):
        with suppress(OSError):
            self.paho.connect(self.address[0], int(self.address[1]))
        return self.is_served()

    def is_served(self):
        """One round trip, after which the broker has dealt with all that was sent before."""
        self.paho.subscribe("#", qos=1)
        deadline = time.monotonic() + 20
        while self.answers.empty():
            assert time.monotonic() < deadline
            if self.paho.loop(0.05) != mqtt.MQTT_ERR_SUCCESS:
                return False
        return self.answers.get()

    def send(self, topics, text):
        for topic in topics:
            self.paho.publish(topic, text)
        assert self.is_served()

    def received(self):
        assert self.is_served()
        heard, self.heard = self.heard, set()
        return heard

    def close(self):
        if sock := self.paho.socket():
            sock.close()


class Pilot(ExitStack):
    def __init__(self, tmp_path):
        super().__init__()
        self.folder, port = tmp_path / "my pilot", free_port()
        self.change(homes=["a", "b"], aggregators=["north"], port=port, prefix=PREFIX)
        self.change(homes=["c"], aggregators=["lane"], group="north")
        self.change(homes=["d"], group="lane")
        self.broker = Mosquitto(tmp_path, self.folder / "broker" / "mosquitto.conf", port)

    def change(self, **request):
        provision(self.folder, Request(**request))

    def client(self, name, **options):
        (bundle,) = self.folder.glob(name if "/" in name else f"nodes/{name}")
        client = Client(bundle, **options)
        self.callback(client.close)
        return client

    def connected(self, name, **options):
        client = self.client(name, **options)
        assert client.connect(), self.broker.log.read_text()
        return client

    def restart(self):
        self.broker.kill()
        self.broker.start()

    def reload(self):
        self.broker.process.send_signal(signal.SIGHUP)
        while "Reloading config" not in self.broker.log.read_text():
            time.sleep(0.02)


@pytest.fixture
def pilot(tmp_path):
    with Pilot(tmp_path) as pilot, pilot.broker:
        yield pilot


def topic(group, rest):
    return f"{PREFIX}/v1/{group}/{rest}"


def test_everyone_publishes_everywhere_and_only_the_protocol_is_delivered(pilot):
    clients = {name: pilot.connected(name) for name in ["utility", *GROUP_OF]}
    clients |= {f"{name} watch": pilot.connected(name, pair="watch_") for name in LEADERS}
    branches = itertools.product(["utility", *GROUP_OF], [*UPWARD, "inbox", "plan/more"])
    ends = ["broadcast", "demand", "status", *(f"homes/{name}/{leaf}" for name, leaf in branches)]
    everywhere = ["other", *(topic(group, end) for group in [*LEADERS, "a"] for end in ends)]
    for name, client in clients.items():
        client.send(everywhere, name)

    expected = {name: set() for name in clients}
    for member, leader in GROUP_OF.items():
        for end in ("broadcast", "status", f"homes/{member}/inbox"):
            expected[member].add((topic(leader, end), leader))
        for leaf in UPWARD:
            expected[leader].add((topic(leader, f"homes/{member}/{leaf}"), member))
    for leader in LEADERS:
        for reader in (leader, f"{leader} watch"):
            expected[reader].add((topic(leader, "status"), leader))
    assert {name: client.received() for name, client in clients.items()} == expected


def test_a_second_leader_can_look_without_displacing_the_first(pilot):
    first = pilot.connected("utility")
    first.paho.publish(topic("utility", "status"), "online", retain=True)
    assert first.is_served()
    watcher = pilot.connected("utility", pair="watch_")
    assert watcher.received() == {(topic("utility", "status"), "online")}
    assert first.is_served()


def test_a_home_displaces_its_own_old_connection_and_no_other(pilot):
    old, other = pilot.connected("a", client_id="a-1"), pilot.connected("b")
    pilot.connected("a", client_id="b")
    assert (old.is_served(), other.is_served()) == (False, True)


def test_a_client_needs_a_certificate_from_this_authority(pilot, tmp_path):
    assert not pilot.client("a", pair=None).connect()
    provision(tmp_path / "other", Request(homes=["a"]))
    for name in ("node.crt", "node.key"):
        (tmp_path / "other/nodes/a" / name).replace(pilot.folder / "nodes/a" / name)
    assert not pilot.client("a").connect()
    assert pilot.client("b").connect()


def test_a_reload_cuts_off_a_connected_home_both_ways_and_admits_a_new_one(pilot):
    utility, a, b = map(pilot.connected, ["utility", "a", "b"])
    plans = [topic("utility", f"homes/{name}/plan") for name in "abe"]
    down = [topic("utility", "broadcast"), topic("utility", "homes/a/inbox")]
    a.send(plans, "before")
    utility.send(down, "before")
    assert (len(utility.received()), len(a.received()), len(b.received())) == (1, 2, 1)

    pilot.change(revoke=["a"], homes=["e"])
    pilot.reload()
    for client in (a, b, pilot.connected("e")):
        client.send(plans, "after")
    utility.send(down, "after")
    assert utility.received() == {(plans[1], "after"), (plans[2], "after")}
    assert (a.received(), b.received()) == (set(), {(down[0], "after")})


def test_after_a_restart_revoked_keys_cannot_connect_and_their_successors_can(pilot):
    pilot.change(revoke=["a", "lane", "d"], replace=["north"])
    pilot.restart()
    for name in ("a", "d", "lane", "north"):
        assert not pilot.client(f"revoked/{name}-*").connect()
    assert not pilot.client("revoked/north-*", pair="watch_").connect()
    north, c = pilot.connected("north"), pilot.connected("c")
    c.send([topic("north", "homes/c/plan")], "up")
    north.send([topic("north", "broadcast")], "down")
    assert north.received() == {(topic("north", "homes/c/plan"), "up")}
    assert c.received() == {(topic("north", "broadcast"), "down")}


def test_a_busy_leader_loses_none_of_3000_replies(pilot):
    utility, a = pilot.connected("utility"), pilot.connected("a")
    sent = [a.paho.publish(topic("utility", "homes/a/plan"), str(n), qos=1) for n in range(3000)]
    while not sent[-1].is_published():
        assert a.paho.loop(0.05) == mqtt.MQTT_ERR_SUCCESS
    deadline = time.monotonic() + 20
    while len(utility.heard) < 3000 and time.monotonic() < deadline:
        utility.paho.loop(0.05)
    assert len(utility.heard) == 3000


def test_the_manuals_password_listener_keeps_the_access_rules(pilot):
    manual = (ROOT / "docs" / "provisioning.md").read_text()
    lines = re.search(r"```\n(listener 8884.*?)```", manual, re.DOTALL)[1]
    port, broker = free_port(), pilot.folder / "broker"
    lines = lines.replace("8884", str(port)).replace("/etc/mosquitto/gridparley", str(broker))
    (broker / "conf.d" / "passwords.conf").write_text(lines)
    tool = system_tool("mosquitto_passwd", "mosquitto")
    run([tool, "-c", "-b", broker / "passwords", "a", "sesame"], check=True)
    pilot.restart()
    utility = pilot.connected("utility")
    wrong, right = pilot.client("a", password="barley"), pilot.client("a", password="sesame")
    wrong.address = right.address = ("127.0.0.1", port)
    assert (wrong.connect(), right.connect()) == (False, True)
    right.send([topic("utility", f"homes/{name}/plan") for name in "ab"], "a")
    assert utility.received() == {(topic("utility", "homes/a/plan"), "a")}

"""A link to a real Mosquitto that is cut, stalls, refuses a certificate, or runs out of files."""

import asyncio
import re
import resource
import signal
import socket
from contextlib import ExitStack, asynccontextmanager
from datetime import UTC, datetime, timedelta

import aiomqtt
import pytest
from cryptography import x509

from gridparley.provision.changes import Request
from gridparley.provision.site import provision
from gridparley.runtime.links import allow_connections, linked
from gridparley.services.bundle import read_bundle
from protocol.node import Node, Packet
from protocol.transport.broker import Broker
from protocol.transport.certificates import expiry_of, expiry_warning
from protocol.transport.client import Client
from tests.support.certificates import reissued
from tests.support.environment import ROOT, free_port
from tests.support.mosquitto import Mosquitto


class Present(Node):
    name, subscriptions = "home", ("open", "closed")
    will = Packet("presence", b"offline", retain=True)

    def connected(self, now):
        return [Packet("presence", b"online", retain=True)]

    def receive(self, packet, now):
        return []


async def until(look):
    async with asyncio.timeout(60):
        while not look():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


async def last_presence(port):
    await asyncio.sleep(0.3)  # for any will that is still to come
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("presence")
        return (await anext(client.messages)).payload


@asynccontextmanager
async def router(port):
    """Gives a URL, and the two ends of each connection. Closing one end leaves the other open."""
    ends = []

    async def copy(reader, writer):
        while data := await reader.read(4096):
            if not writer.is_closing():
                writer.write(data)

    async def forward(from_home, to_home):
        from_broker, to_broker = await asyncio.open_connection("127.0.0.1", port)
        ends.append((to_home, to_broker))
        copies = copy(from_home, to_broker), copy(from_broker, to_home)
        await asyncio.gather(*copies, return_exceptions=True)

    server = await asyncio.start_server(forward, "127.0.0.1", 0)
    yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}", ends
    server.close()
    for end in (end for pair in ends for end in pair):
        end.close()
    await asyncio.sleep(0.05)


@pytest.mark.parametrize("restarts", [False, True])
async def test_the_will_of_a_half_open_connection_does_not_outlast_the_next(mosquitto, restarts):
    async with router(mosquitto.port) as (url, ends), asyncio.timeout(60):
        if restarts:
            async with linked([Present()], Broker(url=url)) as [link]:
                await link.online.wait()
                ends[0][1].write = lambda data: None  # a power cut sends no goodbye
                ends[0][0].transport.abort()
        async with linked([Present()], Broker(url=url)) as [link]:
            await link.online.wait()
            if not restarts:
                ends[0][0].transport.abort()
            await until(lambda: len(ends) > 1 and link.online.is_set())
            assert await last_presence(mosquitto.port) == b"online"
            ends[0][1].transport.abort()  # as when the broker's keep-alive runs out
            assert await last_presence(mosquitto.port) == b"online"


async def test_after_a_stall_of_the_broker_there_is_one_connection(mosquitto, monkeypatch):
    attempts, make = [], Client.__init__

    def impatient(client, *arguments, **options):
        attempts.append(client)
        make(client, *arguments, **options, timeout=0.2 if len(attempts) < 4 else 30)

    monkeypatch.setattr(Client, "__init__", impatient)
    mosquitto.process.send_signal(signal.SIGSTOP)
    async with linked([Present()], Broker(url=mosquitto.url)) as [link]:
        await until(lambda: len(attempts) == 4)
        await until(lambda: all(each._client.socket() is None for each in attempts[:3]))
        mosquitto.process.send_signal(signal.SIGCONT)
        await link.online.wait()
        assert await last_presence(mosquitto.port) == b"online"
        assert sum(each._client.socket() is not None for each in attempts) == 1


async def test_a_refused_subscription_is_reported(caplog):
    async def broker(reader, writer):
        await reader.read(4096)
        writer.write(b"\x20\x02\x00\x00")
        number = (await reader.read(4096))[2:4]
        writer.write(b"\x90\x04" + number + b"\x00\x80")
        while (data := await reader.read(4096)) and data[0] != 0xE0:
            writer.write(b"\x40\x02" + data[12:14])
        writer.close()

    async with await asyncio.start_server(broker, "127.0.0.1", 0) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with linked([Present()], Broker(url=url)) as [link]:
            await until(link.online.is_set)
            assert "refused the subscription to closed;" in link.problem
    assert "refused the subscription to closed;" in caplog.text


async def test_a_revoked_or_expired_certificate_is_named(tmp_path):
    pilot, port = tmp_path / "pilot", free_port()
    provision(pilot, Request(homes=["gone", "old"], port=port))
    provision(pilot, Request(revoke=["gone"]))
    ended = datetime.now(UTC) - timedelta(days=1)
    causes = {
        next((pilot / "revoked").iterdir()): "the broker has revoked this node's certificate",
        reissued(pilot, "old", ended): f"this node's certificate expired on {ended:%Y-%m-%d}",
    }
    with Mosquitto(tmp_path, pilot / "broker/mosquitto.conf", port):
        for bundle, cause in causes.items():
            async with linked([Present()], read_bundle(bundle).broker) as [link]:
                await until(lambda link=link, cause=cause: cause in link.problem)


@pytest.mark.parametrize(("days", "word"), [(-1, "expired"), (29, "expires"), (31, ""), (9999, "")])
def test_expiry_is_read_as_cryptography_reads_it_and_warned_of_a_month_ahead(tmp_path, days, word):
    provision(tmp_path / "pilot", Request(homes=["a"]))
    path = reissued(tmp_path / "pilot", "a", datetime.now(UTC) + timedelta(days=days)) / "node.crt"
    assert expiry_of(path) == x509.load_pem_x509_certificate(path.read_bytes()).not_valid_after_utc
    assert f"certificate {word} on" in expiry_warning(path) if word else not expiry_warning(path)
    assert expiry_of(path.with_name("node.key")) is expiry_of(tmp_path / "absent") is None


def test_the_brokers_unit_allows_enough_files_for_eleven_hundred_homes(mosquitto):
    unit = (ROOT / "deploy/systemd/mosquitto-gridparley.conf").read_text()
    allowed = int(re.search(r"(?m)^LimitNOFILE=(\d+)", unit)[1])
    assert allowed > 20_000  # the most homes that `provision --homes` makes
    allow_connections(300)
    limit = min(allowed, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    resource.prlimit(mosquitto.process.pid, resource.RLIMIT_NOFILE, (limit, limit))
    with ExitStack() as homes:
        for number in range(1100):
            home = homes.enter_context(socket.create_connection(("127.0.0.1", mosquitto.port), 30))
            home.sendall(b"\x10\x10\x00\x04MQTT\x04\x02\x00\x00\x00\x04%04d" % number)
            assert home.recv(4) == b"\x20\x02\x00\x00"

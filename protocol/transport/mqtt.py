"""The thin shell that joins a node's core to a real broker."""

import asyncio
import contextlib
import logging
import random
import secrets
import socket
import ssl
import time
import zlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import aiomqtt

from protocol.node import Claim, Node, Packet
from protocol.transport.broker import Broker
from protocol.transport.certificates import explained
from protocol.transport.client import Client
from protocol.transport.inbox import Change
from protocol.transport.leader_lock import HEARTBEAT_S, give_way_if_due, look_for_second_leader
from protocol.transport.runner import MAX_BATCH, Runner

_log = logging.getLogger("gridparley.link")
_client_log = logging.getLogger("gridparley.link.client")
_client_log.setLevel(logging.CRITICAL)  # the link reports each failure itself, once

_MAX_QUEUED_IN_CLIENT = 20_000
_MAX_PUBLISHING = 100
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.1, 10.0


def ignore_lost_connections(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """A loop's exception handler. The client leaves futures behind that the link has reported."""
    if not isinstance(context.get("exception"), aiomqtt.MqttError):
        loop.default_exception_handler(context)


class Link(Runner):
    """Keeps one node connected, for as long as `run` runs.

    Packets go at QoS 0, as the protocol asks again by itself; retained ones at QoS 1.
    `run` raises SecondLeaderError if the node is a leader and its group has another. With
    `leave_no_trace` the topics are the run's own: no other leader is sought, and they are wiped.
    """

    def __init__(
        self,
        node: Node,
        broker: Broker,
        executor: Executor,
        *,
        clock: Callable[[], float] = time.monotonic,
        environment: str = "GRIDPARLEY",
        leave_no_trace: bool = False,
    ) -> None:
        super().__init__(node, executor, clock=clock)
        self.online = asyncio.Event()
        self.last_error: str | None = None
        self._broker = broker
        self._credentials = broker.credentials(environment)
        self._tls_context = broker.tls_context()
        self._claim = None if leave_no_trace else node.claim
        self._watch_tls_context = broker.as_watcher().tls_context() if self._claim else None
        self._client: Client | None = None
        self._closing = False
        self._refused: list[str] = []
        self._leave_no_trace = leave_no_trace
        self._retained: set[str] = set()

    @property
    def problem(self) -> str | None:
        """What is wrong with the connection, if anything is."""
        if not self.online.is_set():
            return f"no link to the broker: {self.last_error or 'connecting'}"
        return self._refusal if self._refused else None

    async def run(self) -> None:
        """Return when the node has finished. On cancellation, say goodbye first."""
        connection = asyncio.create_task(self._stay_connected(), name=f"link {self.node.name}")
        connection.add_done_callback(lambda _: self._inbox.wake())
        beating = self._claim and asyncio.create_task(self._beat(self._claim), name="heartbeat")
        try:
            while not self.node.finished and not connection.done():
                await self._step()
        finally:
            self._closing = True
            if beating:
                beating.cancel()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2):
                    await self._publish(self._goodbye())
            # Before Python 3.12, the client's time-outs can swallow a cancellation.
            while connection.cancel():
                await asyncio.wait([connection], timeout=2)
        if not connection.cancelled():
            connection.result()

    def _goodbye(self) -> list[Packet]:
        if self._leave_no_trace:
            return [Packet(topic, b"", retain=True) for topic in self._retained]
        last_words = (self._claim and self._claim.offline, self.node.will)
        return [packet for packet in dict.fromkeys(last_words) if packet]

    async def _beat(self, claim: Claim) -> None:
        """Apart from the core, so that a busy leader is not taken for a dead one."""
        while await self.online.wait():
            await self._publish([claim.online])
            await asyncio.sleep(HEARTBEAT_S)

    async def _publish(self, packets: list[Packet]) -> None:
        self._retained.update(packet.topic for packet in packets if packet.retain)
        for first in range(0, len(packets), _MAX_PUBLISHING):
            if self._client is not None:
                await self._client.send(packets[first : first + _MAX_PUBLISHING])

    async def _stay_connected(self) -> None:
        wait_s = _FIRST_RETRY_S
        while not self._closing:
            began = time.monotonic()
            try:
                await self._listen()
            except aiomqtt.MqttError as error:
                # In a run, the leaders speak for the many homes of the same process.
                is_heard = self.node.claim or not self._leave_no_trace
                cause = explained(str(error), self._broker.cert_file)
                if is_heard and cause != self.last_error:
                    _log.warning("%s: no link to %s: %s", self.node.name, self._broker.url, cause)
                self.last_error = cause
            if time.monotonic() - began > 2 * _LONGEST_RETRY_S:
                wait_s = _FIRST_RETRY_S
            # Jitter keeps a street of homes from all knocking at once after an outage.
            await asyncio.sleep(wait_s * random.uniform(0.5, 1.0))
            wait_s = min(2 * wait_s, _LONGEST_RETRY_S)

    async def _listen(self) -> None:
        claim = self._claim
        if claim is not None:
            async with self._new_client(self._watch_tls_context, will=None) as watcher:
                await watcher.subscribe(claim.online.topic)
                await look_for_second_leader(claim, watcher.packets())
        async with self._new_client(self._tls_context, self.node.will) as client:
            early: deque[Packet] = deque(maxlen=_MAX_QUEUED_IN_CLIENT)
            client.divert(partial(self._take, early))
            await self._subscribe(client)
            if self.last_error is not None:
                _log.info("%s: connected to %s", self.node.name, self._broker.url)
            self._client, self.last_error = client, None
            self.online.set()
            self._inbox.put(Change.CONNECTED)
            while early:
                self._inbox.put(early.popleft())
            try:
                async for packet in client.packets():
                    assert claim is not None
                    give_way_if_due(claim, packet)
            finally:
                self._client = None
                self.online.clear()
                self._inbox.put(Change.DISCONNECTED)

    async def _subscribe(self, client: Client) -> None:
        patterns = [*self.node.subscriptions, *([self._claim.online.topic] if self._claim else [])]
        refused: list[str] = []
        for first in range(0, len(patterns), MAX_BATCH):
            refused += await client.subscribe_to(patterns[first : first + MAX_BATCH])
        was_refused, self._refused = self._refused, refused
        if refused and refused != was_refused:
            _log.warning("%s: %s", self.node.name, self._refusal)

    @property
    def _refusal(self) -> str:
        more = f" and {len(self._refused) - 1} more" if len(self._refused) > 1 else ""
        return (
            f"the broker refused the subscription to {self._refused[0]}{more}; "
            "let this user read it in the broker's access rules"
        )

    def _take(self, early: deque[Packet], packet: Packet) -> bool:
        """All but a leader's own status is for the core, once that knows of the connection."""
        if self._claim and packet.topic == self._claim.online.topic:
            return False
        (self._inbox.put if self.online.is_set() else early.append)(packet)
        return True

    def _new_client(self, tls: ssl.SSLContext | None, will: Packet | None) -> Client:
        """A client that has failed once may be unusable, so each attempt gets its own.

        One with a last will has the same id every time, after a restart too. The broker then ends
        an old connection as the new one comes, so no old will can follow the node's next word.
        """
        suffix = f"{zlib.crc32(will.topic.encode()):08x}" if will else secrets.token_hex(4)
        return Client(
            self._broker.host,
            self._broker.port,
            identifier=f"{self.node.name}-{suffix}",
            username=self._credentials[0],
            password=self._credentials[1],
            tls_context=tls,
            will=will and aiomqtt.Will(will.topic, will.payload, qos=1, retain=will.retain),
            keepalive=self._broker.keepalive_s,
            logger=_client_log,
            max_inflight_messages=_MAX_PUBLISHING,
            max_queued_incoming_messages=_MAX_QUEUED_IN_CLIENT,
            max_queued_outgoing_messages=_MAX_QUEUED_IN_CLIENT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

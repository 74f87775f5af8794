"""aiomqtt's client, with a short way to paho for packets.

aiomqtt makes a task and several objects for each message, which cost more than all the rest of a
round among thousands of homes. It still connects, subscribes and notices a lost connection.
"""

import asyncio
import socket
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, Self

import aiomqtt
from paho.mqtt.client import MQTT_ERR_SUCCESS, MQTT_LOG_ERR, MQTTMessage

from protocol.messages import MAX_PAYLOAD_BYTES
from protocol.node import Packet

_LONGEST_PAUSE_S = 0.05
_BLOCK_BYTES = 100_000
_GOODBYE_S = 1.0
_REFUSED = 0x80


class _ReadAhead:
    """A socket that reads in blocks, where paho would make four system calls for each packet.

    After each call the reader waits for the core's thread, and so falls behind until the broker
    drops packets. aiomqtt goes on reading for as long as `pending` is above zero.
    """

    def __init__(self, connected: Any) -> None:
        self._socket, self._block, self._start = connected, b"", 0

    def recv(self, most_bytes: int) -> bytes:
        if self._start >= len(self._block):
            self._block, self._start = self._socket.recv(_BLOCK_BYTES), 0
            if sys.platform == "linux":
                # By default Mosquitto holds a small packet until the last is acknowledged: 40 ms.
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        start, self._start = self._start, self._start + most_bytes
        return self._block[start : self._start]

    def pending(self) -> int:
        left = len(self._block) - self._start
        return left if left > 0 else int(getattr(self._socket, "pending", int)())

    def __getattr__(self, name: str) -> Any:
        return getattr(self._socket, name)


class Client(aiomqtt.Client):
    """An MQTT client that hands packets over without aiomqtt's queue and tasks."""

    _socket_error = "the broker closed the connection without an answer"

    async def __aenter__(self) -> Self:
        """Connect. An attempt that is given up is also closed, or it might come true later."""
        self._client.on_log = self._note_error
        try:
            return await super().__aenter__()
        except BaseException:
            if self._client.socket() is not None:
                self._client.disconnect()  # which takes back its last will
                self._loop.call_later(_GOODBYE_S, self._client._sock_close)
            raise
        finally:
            self._client.on_log = None

    def _note_error(self, client: Any, userdata: Any, level: int, text: str) -> None:
        if level == MQTT_LOG_ERR:
            self._socket_error = text.removeprefix("failed to receive on socket: ")

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        # With TLS 1.3 a certificate is refused after the handshake, which aiomqtt does not notice.
        if self._client.on_log is not None and not self._connected.done():
            self._connected.set_exception(aiomqtt.MqttError(self._socket_error))
        elif not self._connected.cancelled():
            super()._on_disconnect(*arguments, **options)

    async def subscribe_to(self, patterns: Sequence[str]) -> list[str]:
        """Subscribe at QoS 0, and return the patterns that the broker refused."""
        codes = await self.subscribe([(pattern, 0) for pattern in patterns])
        return [pattern for pattern, code in zip(patterns, codes, strict=False) if code == _REFUSED]

    def divert(self, takes: Callable[[Packet], bool]) -> None:
        """Offer each packet to `takes` as it comes. Only those it declines reach `packets`."""
        queue = self._client.on_message
        assert queue is not None

        def on_message(client: Any, userdata: Any, message: MQTTMessage) -> None:
            if not takes(_packet(message.topic, message.payload, message.retain)):
                queue(client, userdata, message)

        self._client.on_message = on_message
        self._client.on_publish = None  # `send` looks for itself
        if (connected := self._client.socket()) is not None:
            self._client._sock = _ReadAhead(connected)

    async def packets(self) -> AsyncIterator[Packet]:
        """Yield the packets that were not diverted. Raises MqttError if the link is lost."""
        async for message in self.messages:
            yield _packet(message.topic.value, message.payload, message.retain)

    async def send(self, packets: Sequence[Packet]) -> None:
        """Publish packets, and wait until they have gone or the connection is lost.

        Retained ones go at QoS 1, and the others at QoS 0.
        """
        sent = [
            self._client.publish(packet.topic, packet.payload, int(packet.retain), packet.retain)
            for packet in packets
        ]
        pause_s = 0.0005
        while sent and self._client.is_connected() and not self._disconnected.done():
            await asyncio.sleep(pause_s)
            sent = [
                each for each in sent if each.rc == MQTT_ERR_SUCCESS and not each.is_published()
            ]
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)


def _packet(topic: str, payload: bytes | bytearray, retain: bool) -> Packet:
    # One byte past the limit is enough for the core to refuse and count it.
    return Packet(topic, bytes(payload[: MAX_PAYLOAD_BYTES + 1]), bool(retain))
